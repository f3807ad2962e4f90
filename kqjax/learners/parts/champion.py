"""Keeping a policy until one does about as well in training, where no model can compare two.

A trial is a few noisy episodes, so the highest score is mostly luck, and later policies tend to be
better. A newcomer therefore wins unless it falls clearly short.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kqjax.learners.parts.rows import Rows

_BEFORE = 0.4  # of a gain over the trial before, which is put down to luck
_FADING = 0.03  # of the best score's lead over the worst, lost in each round
_CLEAR = 0.3  # of that lead: a score that falls short by more is no bad luck


class Champion(NamedTuple):
    best: Array  # the highest score
    worst: Array  # of any
    last: Array  # the last trial's return
    judged_at: Array  # the step

    @classmethod
    def none(cls) -> "Champion":
        return cls(jnp.full((), -jnp.inf), jnp.full((), jnp.inf), jnp.zeros(()), jnp.int32(0))

    def after(self, rows: Rows, step: Array) -> tuple["Champion", Array, Array]:
        """Judge the policy that has acted since the last call.

        Also gives whether its steps were enough to judge it by, and whether it is to be kept.
        """
        count, length = jnp.minimum(step - self.judged_at, rows.used), rows.longest_episode
        fresh = rows.filled & (rows.times >= rows.used - count)
        earned = expected_return(rows, fresh, length)
        found = earned - _BEFORE * jnp.maximum(earned - self.last, 0) * (self.judged_at > 0)
        is_tested = (self.judged_at > 0) & (count >= length)
        lead = jnp.where(jnp.isfinite(self.best), self.best - self.worst, 0)
        faded = self.best - _FADING * lead
        best = jnp.where(is_tested, jnp.maximum(found, faded), -jnp.inf)
        worst = jnp.minimum(self.worst, found)
        return Champion(best, worst, earned, step), is_tested, found >= self.best - _CLEAR * lead


def expected_return(rows: Rows, chosen: Array, length: Array) -> Array:
    """Of an episode of at most ``length`` steps, which pay and end as the ``chosen`` rows do."""
    ends = length * jnp.mean(rows.steps.terminal, where=chosen)
    lasts = jnp.where(ends > 0, -jnp.expm1(-ends) / ends, 1)
    return jnp.mean(rows.steps.reward, where=chosen) * length * lasts
