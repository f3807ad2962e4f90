"""Episodes of a policy in a log's own model, for as long as the log covers them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kqjax.learners.model.model import Model
from kqjax.learners.model.regression import SAMPLES
from kqjax.learners.parts.rows import Rows
from kqjax.rkhs.domain import Domain

_MOST_LEVERAGE = 1.0  # beyond it, the log tells less of a step than one sample of it would
_NEIGHBOURS = 4  # logged steps, among which a residual is drawn


class Episodes(NamedTuple):
    """Each array starts with [models, starts]: the fit, then samples of its posterior."""

    returns: np.ndarray  # discounted, up to where the episode ended or left the log
    steps_left: np.ndarray  # of the horizon, if it left the log, and else 0
    points: np.ndarray  # (s, a) where it did


@jax.jit
def _outcomes(model: Model, obs: Array, action: Array, history: Array) -> tuple[Array, ...]:
    """s′ − s, samples of its error in units of the noise, and the leverage."""
    move, samples = model.step(obs, action, history)
    samples *= jnp.sqrt(model.dynamics.leverage)
    return move, samples, jnp.mean(samples**2, axis=-1)


_rewards, _ending = jax.jit(Model.lasting_reward), jax.jit(Model.ending)
_history, _histories = jax.jit(Model.history), jax.jit(Model.histories)


def run(
    model: Model,
    rows: Rows,
    domains: tuple[Domain, Domain],
    act: Callable[[np.ndarray, np.ndarray], np.ndarray],
    starts: np.ndarray,
    discount: float,
    horizon: int,
) -> Episodes:
    """One episode for each model and each of ``starts``. The ``rows``' actions are in unit form.

    ``act`` takes the codes of all observations and a mask, and gives the masked ones' actions.
    A step takes the residuals of a logged step close by, which carry the system's noise and mend
    the model's misfit.
    """
    from scipy.spatial import KDTree  # slow to import

    (domain, actions), rng, t = domains, np.random.default_rng(0), rows.steps
    histories, (middle, half) = _histories(model, rows), actions.unit_scale
    known = np.flatnonzero(rows.has_next_state if rows.has_next_state.any() else rows.filled)
    moves = np.asarray(t.next_obs - t.obs - _outcomes(model, t.obs, t.action, histories)[0])[known]
    misfits = np.asarray((t.reward - _rewards(model, t.obs, t.action, t.next_obs)) * ~t.terminal)[
        known
    ]
    scaling = np.asarray(model.dynamics.network.transform)[: domain.width + actions.width]
    steps, noise = KDTree(np.c_[t.obs, t.action][known] @ scaling), moves.std(axis=0)
    low, high = np.asarray(model.states.low), np.asarray(model.states.high)

    shape = (1 + SAMPLES, len(starts))
    obs, codes = (
        np.tile(starts, (shape[0], 1, 1)).astype(t.obs.dtype),
        np.zeros((*shape, actions.width)),
    )
    history = np.tile(histories[0], (*shape, 1))
    returns, steps_left, running = np.zeros(shape), np.zeros(shape, int), np.ones(shape, bool)
    for step in range(horizon):
        if not running.any():
            break
        codes[running] = act(obs, running)
        action = ((codes - middle) / half).astype(obs.dtype)
        move, samples, leverage = map(np.array, _outcomes(model, obs, action, history))
        steps_left[running & (leverage > _MOST_LEVERAGE)] = horizon - step
        running &= steps_left == 0
        move[1:] += np.einsum("iji->ij", samples[1:])[..., None] * noise
        count = min(_NEIGHBOURS, steps.n)
        near = steps.query(np.c_[obs, action] @ scaling, [*range(1, count + 1)], eps=1)[1]
        near = np.take_along_axis(near, rng.integers(count, size=(*shape, 1)), -1)[..., 0]
        after = domain.encode(domain.decode(np.clip(obs + move + moves[near], low, high)))
        reward = np.asarray(_rewards(model, obs, action, after)) + misfits[near]
        reward = reward.clip(model.rewards.low[0], model.rewards.high[0])
        reward, lasts = map(np.asarray, _ending(model, reward, obs, action, after))
        returns += discount**step * running * reward
        history = _history(model, after - obs, action)
        obs = np.where(running[..., None], after, obs)
        running &= rng.random(shape) < lasts
    return Episodes(returns, steps_left, np.concatenate([obs, codes], -1))
