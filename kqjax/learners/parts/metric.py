"""Learning which combinations of observations Q varies along, from Q's own gradients.

This is the average gradient outer product. Everything is relative to the data's own spread, so
the result does not depend on units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.learners.parts.rows import Rows
from kqjax.rkhs.expansion import KernelExpansion
from kqjax.rkhs.kernels import Kernel
from kqjax.rkhs.products import dot
from kqjax.rkhs.ridge import eigen

_SAMPLES = 1536  # enough points to average the gradients over
_LEAST_WEIGHT = 0.02  # of a direction, so that one which Q has not yet needed can still be found
_TIE = 1e-9  # makes all directions equal while Q is flat


class Shape(NamedTuple):
    exponent: float  # a direction counts by the gradients' mean square along it, to this power
    radius: float  # the root mean square of the embedded observations
    floor: float = 0.01  # added to the variances of standardized observations, before whitening


def learn(f: KernelExpansion, rows: Rows, shape: Shape, key: Array) -> Kernel:
    """``f``'s kernel, with the metric that its gradients on ``rows`` call for."""
    obs, filled, size = rows.steps.obs, rows.filled, rows.steps.obs.shape[1]
    mean, spread = moments(obs, filled)
    standard = jnp.where(filled[:, None], obs - mean, 0) / spread
    covariance = dot(standard.T, standard) / filled.sum()
    variances, axes = eigen(covariance)
    scales = jnp.sqrt(variances + shape.floor)

    # From gradients in the old embedding to gradients in whitened coordinates.
    chain = dot(f.kernel.metric(size).T * spread, axes * scales)
    products = _outer_products(f, rows.sample(jax.random.fold_in(key, 0), _SAMPLES), chain)
    transform = dot(axes / scales, stretch(products, shape.exponent))
    radius = jnp.sqrt(jnp.sum(transform * dot(covariance, transform)))
    transform *= shape.radius / jnp.where(radius > 0, radius, 1)
    return f.kernel.with_metric(transform / spread[:, None], mean)


def moments(x: Array, filled: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of each column. A constant one gets a unit above 0."""
    mean = x[0] + jnp.mean(x - x[0], axis=0, where=filled[:, None])
    spread = jnp.sqrt(jnp.sum(jnp.where(filled[:, None], x - mean, 0) ** 2, axis=0) / filled.sum())
    return mean, jnp.where(spread > 0, spread, jnp.where(mean == 0, 1, jnp.abs(mean)))


def stretch(products: Array, exponent: float) -> Array:
    """The eigendirections of the gradients' outer ``products``, each as long as it matters."""
    weights, directions = eigen(products + _TIE * jnp.eye(len(products)))
    return directions * ((weights / weights[-1]) ** exponent + _LEAST_WEIGHT)


def _outer_products(f: KernelExpansion, points: Array, chain: Array) -> Array:
    """Half from the gradients of Q, and half from those of its slopes in the actions."""
    size, kernel, domain = len(chain), f.kernel, f.kernel.actions
    centers, features = kernel.embedded_atoms(f.centers)
    z = kernel.embed(points[:, :size])
    falloff = kernel.radial(z, centers)[1]

    def gradients(falloff: Array, weights: Array) -> Array:
        return dot(kernel.gradient(falloff, weights, z, centers), chain)

    slopes = features[1 : 1 + domain.width]
    # Among categories, only differences matter.
    together = (domain.source[:, None] == domain.source) & domain.hot
    slopes -= dot(jnp.asarray(together / together.sum(1, keepdims=True).clip(1), float), slopes)
    of_q = gradients(falloff * dot(kernel.features(points[:, size:]), features), f.weights)
    of_slopes = lax.map(lambda slope: gradients(falloff, f.weights * slope), slopes)
    return mean_outer_product(of_q) + mean_outer_product(of_slopes)


def mean_outer_product(gradients: Array) -> Array:
    """With trace 1. Long gradients are shortened first, or one cliff would decide everything."""
    tiny = jnp.finfo(gradients.dtype).tiny
    lengths = jnp.linalg.norm(gradients, axis=-1, keepdims=True)
    shortened = (gradients / (lengths + jnp.median(lengths) + tiny)).reshape(
        -1, gradients.shape[-1]
    )
    product = dot(shortened.T, shortened)
    return product / (jnp.trace(product) + tiny)
