"""Algorithm 1, KQ-Learning: a stochastic quasi-gradient step on the squared Bellman error."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from kqjax.learners.paper.online import OnlineRule
from kqjax.learners.paper.temporal import Backup, Rates, Update, running_mean
from kqjax.learners.replay import Transition


class KQ(OnlineRule):
    atoms_per_sample: ClassVar[int] = 2

    def gradient_step(self, z: Array, batch: Transition, backup: Backup, rates: Rates) -> Update:
        """Q̃ = (1 − αλ) Q − αz (γ κ((s′, a′), ·) − κ((s, a), ·)).

        ``temporal.back_up`` has found a′ and δ. ``online.OnlineRule`` then shrinks Q, averages the
        batch's steps, and compresses with KOMP.
        """
        zs = running_mean(z, backup.error, rates.averaging_rate)
        step = rates.step_size * zs
        return Update(
            points=jnp.concatenate([batch.point, backup.next_point]),
            weights=jnp.concatenate([step, -backup.discount * step]),
            z=zs[-1],
        )
