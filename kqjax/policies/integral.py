"""Integral action: a controller that tracks is told a set point that is moved until it holds.

With a linear actor that is a PI controller: u = b + K (r + s − y), where s sums ``rate`` (r − y).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array


class Loops(struct.PyTreeNode):
    """Each field has an entry for each set point."""

    readings: tuple[int, ...] = struct.field(pytree_node=False)  # coordinates of an observation
    set_points: tuple[int, ...] = struct.field(pytree_node=False)
    low: Any  # a set point beyond these is taken for the nearer one
    high: Any
    rate: Any  # the share of the error that each decision adds to the sum
    largest_error: Any  # that is summed, so that a step of the set point does not wind the sum up
    largest_sum: Any

    def shifted(self, sums: Array, obs: Array) -> Array:
        """``obs`` as the actor gets it."""
        places = np.array(self.set_points)
        wanted = jnp.clip(obs[..., places], self.low, self.high)
        return jnp.asarray(obs).at[..., places].set(wanted + sums)

    def summed(self, sums: Array, obs: Array, is_stuck: Array) -> Array:
        """After the ``shifted`` observation. With all actions at limits, a sum only shrinks."""
        error = obs[..., np.array(self.set_points)] - sums - obs[..., np.array(self.readings)]
        step = self.rate * jnp.clip(error, -self.largest_error, self.largest_error)
        step = jnp.where(is_stuck[..., None] & (step * sums >= 0), 0, step)
        return jnp.clip(sums + step, -self.largest_sum, self.largest_sum)


def count(loops: Loops | None) -> int:
    return len(loops.readings) if loops else 0


def is_stuck(code: Array, low: np.ndarray, high: np.ndarray) -> Array:
    """Within a thousandth of the range, so that rounding does not decide."""
    near = (high - low) / 1000
    return jnp.all((code <= low + near) | (code >= high - near), axis=-1)
