"""Exact laws that the observed states obey, and that imagined ones are held to.

A model's small errors carry a state off the set where the data lie. Nothing that was seen tells
what happens out there, so errors can grow, and an actor learns to live on states that cannot be.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kqjax.learners.parts.metric import median
from kqjax.learners.parts.rows import Rows

_ROUND = 1e-3  # a sum of two squares is constant if it varies by less than this share of either
_DEAD_ZONE = 0.25  # of the mean step by which an observation leaves its rest
_SAMPLE = 255  # rows; an odd number, so that the median is one of them


class Constraints(NamedTuple):
    """Each has a number for each observation."""

    partner: Array  # with which it lies on a circle, as an angle's sine and cosine do
    radius: Array  # 0 if there is none
    rest: Array  # the value that it has at most steps, as a contact force has 0
    dead_zone: Array  # around that; 0 if there is none

    @classmethod
    def none(cls, size: int) -> "Constraints":
        return cls(jnp.arange(size, dtype=jnp.int32), *(jnp.zeros(size) for _ in range(3)))

    @classmethod
    def of(cls, rows: Rows) -> "Constraints":
        sample = rows.steps.obs[jnp.arange(_SAMPLE) * rows.used // _SAMPLE]
        return cls(*_circles(sample**2), *_rests(sample, rows))

    def enforced(self, obs: Array) -> Array:
        scale = self.radius * lax.rsqrt(obs**2 + obs[..., self.partner] ** 2 + 1e-12)
        obs = jnp.where(self.radius > 0, scale * obs, obs)
        return jnp.where(jnp.abs(obs - self.rest) < self.dead_zone, self.rest, obs)


def _circles(squares: Array) -> tuple[Array, Array]:
    sums, alone = squares[:, :, None] + squares[:, None], squares.std(axis=0)
    least = jnp.minimum(alone[:, None], alone)
    wobble = jnp.where(least > 0, sums.std(axis=0) / least, jnp.inf)
    partner, index = wobble.argmin(axis=1).astype(jnp.int32), jnp.arange(len(alone))
    radius = jnp.sqrt(sums.mean(axis=0))[index, partner]
    return partner, jnp.where(wobble[index, partner] < _ROUND, radius, 0)


def _rests(sample: Array, rows: Rows) -> tuple[Array, Array]:
    t, rest = rows.steps, median(sample)
    leaves = rows.filled[:, None] & (t.obs == rest) & (t.next_obs != rest)
    step = jnp.sum(jnp.abs(t.next_obs - rest), axis=0, where=leaves) / leaves.sum(axis=0).clip(1)
    return rest, jnp.where(jnp.mean(sample == rest, axis=0) > 0.5, _DEAD_ZONE * step, 0)
