"""Keeping the policy that did best in training, where no model can compare two."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kqjax.learners.parts.rows import Rows

_BEFORE = 0.4  # of a gain over the trial before, which is put down to luck
_FADING = 0.03  # of its lead over the worst, lost in each round: its trial may have been luck


class Champion(NamedTuple):
    best: Array  # the kept policy's score
    worst: Array  # of any
    last: Array  # the last trial's return
    judged_at: Array  # the step

    @classmethod
    def none(cls) -> "Champion":
        return cls(jnp.full((), -jnp.inf), jnp.full((), jnp.inf), jnp.zeros(()), jnp.int32(0))

    def after(self, rows: Rows, step: Array) -> tuple["Champion", Array, Array]:
        """Judge the policy that has acted since the last call.

        Also gives whether its steps were enough to judge it by, and whether it is the best so far.
        """
        count, length = jnp.minimum(step - self.judged_at, rows.used), rows.longest_episode
        fresh = rows.filled & (rows.times >= rows.used - count)
        earned = expected_return(rows, fresh, length)
        found = earned - _BEFORE * jnp.maximum(earned - self.last, 0) * (self.judged_at > 0)
        is_tested = (self.judged_at > 0) & (count >= length)
        lead = jnp.where(jnp.isfinite(self.best), self.best - self.worst, 0)
        to_beat = self.best - _FADING * lead
        best = jnp.where(is_tested, jnp.maximum(found, to_beat), -jnp.inf)
        worst = jnp.minimum(self.worst, found)
        return Champion(best, worst, earned, step), is_tested, found >= to_beat


def expected_return(rows: Rows, chosen: Array, length: Array) -> Array:
    """Of an episode of at most ``length`` steps, which pay and end as the ``chosen`` rows do."""
    ends = length * jnp.mean(rows.steps.terminal, where=chosen)
    lasts = jnp.where(ends > 0, -jnp.expm1(-ends) / ends, 1)
    return jnp.mean(rows.steps.reward, where=chosen) * length * lasts
