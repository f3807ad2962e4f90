"""Integral action: a controller that tracks is told a set point that is moved until it holds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# In spans of the set points that were rehearsed.
LARGEST_ERROR = 0.05  # that is summed, so that a step of the set point does not wind the sum up
LARGEST_SUM = 0.3  # so that the actor is asked for little beyond what it knows


class Loop(NamedTuple):
    reading: int  # coordinates of an observation
    set_point: int
    low: float  # a set point beyond these is taken for the nearer one
    high: float
    rate: float  # the share of the error that each decision adds to the sum


def columns(loops: tuple[Loop, ...]) -> dict[str, np.ndarray]:
    """Each field for all loops, and their limits."""
    found = dict(zip(Loop._fields, map(np.array, zip(*loops, strict=True)), strict=True))
    span = found["high"] - found["low"]
    return found | {"error": LARGEST_ERROR * span, "sum": LARGEST_SUM * span}


def shifted(loops: tuple[Loop, ...], sums: Array, obs: Array) -> Array:
    """``obs`` as the actor gets it."""
    if not loops:
        return obs
    c = columns(loops)
    wanted = jnp.clip(obs[..., c["set_point"]], c["low"], c["high"])
    return jnp.asarray(obs).at[..., c["set_point"]].set(wanted + sums)


def summed(
    loops: tuple[Loop, ...], sums: Array, obs: Array, is_stuck: Array, gain: Any = 1
) -> Array:
    """After the ``shifted`` observation. While all actions are at limits, a sum only shrinks."""
    if not loops:
        return sums
    c = columns(loops)
    error = obs[..., c["set_point"]] - sums - obs[..., c["reading"]]
    step = gain * c["rate"] * jnp.clip(error, -c["error"], c["error"])
    step = jnp.where(is_stuck[..., None] & (step * sums >= 0), 0, step)
    return jnp.clip(sums + step, -c["sum"], c["sum"])


def is_stuck(code: Array, low: np.ndarray, high: np.ndarray) -> Array:
    """Within a thousandth of the range, so that rounding does not decide."""
    near = (high - low) / 1000
    return jnp.all((code <= low + near) | (code >= high - near), axis=-1)
