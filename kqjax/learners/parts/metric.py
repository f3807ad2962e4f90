"""Moments of rows, and a metric from the outer products of a function's gradients."""

import jax.numpy as jnp
from jax import Array

from kqjax.rkhs.products import dot
from kqjax.rkhs.ridge import eigen

_LEAST_WEIGHT = 0.02  # of a direction, so that one which has not yet mattered can still be found
_TIE = 1e-9  # makes all directions equal while the function is flat


def moments(x: Array, filled: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of each column. A constant one gets a unit above 0."""
    shares, gaps = filled / filled.sum(), jnp.where(filled[:, None], x - x[jnp.argmax(filled)], 0)
    shift = dot(shares, gaps)
    mean, spread = x[jnp.argmax(filled)] + shift, jnp.sqrt(dot(shares, (gaps - shift) ** 2))
    return mean, jnp.where(spread > 0, spread, jnp.where(mean == 0, 1, jnp.abs(mean)))


def median(x: Array) -> Array:
    """Along the first axis: the upper one, which takes far less to compile than ``jnp.median``."""
    return jnp.sort(x, axis=0)[len(x) // 2]


def from_gradients(gradients: Array, exponent: float) -> Array:
    """Their principal directions, each as long as their mean square along it to this power.

    Long gradients are shortened first, or one cliff would decide everything.
    """
    tiny, lengths = jnp.finfo(gradients.dtype).tiny, jnp.linalg.norm(gradients, axis=1)
    shortened = gradients / (lengths + median(lengths) + tiny)[:, None]
    weights, directions = eigen(dot(shortened.T, shortened) + _TIE * jnp.eye(gradients.shape[1]))
    return directions * ((weights / weights[-1]) ** exponent + _LEAST_WEIGHT)
