"""Algorithm 1, KQ-Learning: a stochastic quasi-gradient step on the squared Bellman error."""

import jax.numpy as jnp
from jax import Array

from kqjax.learners.temporal import Backup, Rates, Update, running_mean
from kqjax.replay import Transition


def update(z: Array, batch: Transition, backup: Backup, rates: Rates) -> Update:
    """Q̃ = (1 − αλ) Q − αz (γ κ((s′, a′), ·) − κ((s, a), ·)).

    ``temporal.back_up`` has found a′ and δ. ``online.Online`` then shrinks Q, averages the
    batch's steps, and compresses with KOMP.
    """
    zs = running_mean(z, backup.error, rates.averaging_rate)
    step = rates.step_size * zs
    return Update(
        points=jnp.concatenate([batch.point, backup.next_point]),
        weights=jnp.concatenate([step, -backup.discount * step]),
        z=zs[-1],
    )
