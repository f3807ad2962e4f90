"""Batches of n-step transitions from the buffer, and the units that they are learned in."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kqjax.learners.parts.metric import moments
from kqjax.learners.replay import Buffer
from kqjax.learners.values import RewardRange
from kqjax.rkhs.domain import Domain

_RECENCY = 1.5  # a row's age is a uniform number to this power, so that new rows come more often
_SPREAD_OF_VALUES = 0.4  # in mean rewards over a horizon


class Windows(NamedTuple):
    """Up to n steps in a row. A window ends early with its episode, or at the newest row."""

    obs: Array
    action: Array
    reward: Array  # the discounted sum
    duration: Array  # the sum of those discounts
    next_obs: Array
    discount: Array  # of the value there; 0 if the episode has terminated

    @classmethod
    def of(cls, buffer: Buffer, uniform: Array, n: int, spacing: int, discount: float) -> "Windows":
        """One for each number in [0, 1). An environment's next step is ``spacing`` rows on."""
        age = jnp.minimum((uniform**_RECENCY * buffer.count).astype(jnp.int32), buffer.count - 1)
        ages = age[..., None] - spacing * jnp.arange(n)
        rows = (buffer.added - 1 - ages) % buffer.size
        t = buffer.unpack(buffer.rows[rows])
        follows = ~(t.terminal | t.truncated)[..., :-1] & (ages[..., 1:] >= 0)
        if buffer.sources is not None:  # an environment skips its turn while it resets
            follows &= jnp.diff(buffer.sources[rows]) == 0
        last = jnp.argmin(jnp.concatenate([follows, jnp.zeros((*age.shape, 1), bool)], -1), -1)
        steps = jnp.arange(n)
        weights = jnp.where(steps <= last[..., None], discount**steps, 0)
        end = buffer.unpack(buffer.rows[(buffer.added - 1 - age + spacing * last) % buffer.size])
        return cls(
            t.obs[..., 0, :],
            t.action[..., 0, :],
            jnp.sum(jnp.where(weights > 0, weights * t.reward, 0), -1),
            weights.sum(-1),
            end.next_obs,
            jnp.where(end.terminal, 0, discount ** (last + 1)),
        )


class Units(NamedTuple):
    """Moments of the buffer, which make one set of defaults serve all tasks."""

    mean: Array  # of the observations
    spread: Array
    reward: Array  # is taken off each one, unless that would change whether to end an episode
    value: Array
    can_end: Array

    @classmethod
    def none(cls, size: int) -> "Units":
        return cls(jnp.zeros(size), jnp.ones(size), jnp.zeros(()), jnp.ones(()), jnp.array(False))

    @classmethod
    def of(cls, buffer: Buffer, seen: RewardRange, discount: float) -> "Units":
        t, filled = buffer.unpack(buffer.rows), jnp.arange(buffer.size) < buffer.count
        ending = jnp.mean(t.terminal.astype(float), where=filled)
        center = jnp.where(ending > 0, 0, jnp.mean(t.reward, where=filled))
        size = jnp.mean(jnp.abs(t.reward - center), where=filled)
        value = _SPREAD_OF_VALUES * size / (1 - discount + ending)
        value = jnp.maximum(value, jnp.max(seen.high - seen.low) / 2)
        return cls(*moments(t.obs, filled), center, jnp.where(value > 0, value, 1), ending > 0)

    def standard(self, obs: Array) -> Array:
        """With the batch along the last axis."""
        return ((obs - self.mean) / self.spread).T

    def of_value(self, value: Array, discount: float) -> Array:
        return (value - self.reward / (1 - discount)) / self.value

    def of_windows(self, windows: Windows, actions: Domain) -> Windows:
        middle, half = actions.unit_scale
        return windows._replace(
            obs=self.standard(windows.obs),
            action=((windows.action - middle) / half).T,
            reward=(windows.reward - self.reward * windows.duration) / self.value,
            next_obs=self.standard(windows.next_obs),
        )
