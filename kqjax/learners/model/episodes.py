"""Episodes of any policy in a log's own model, and in samples of that model's posterior."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kqjax.learners.model.regression import SAMPLES
from kqjax.learners.model.world import State, World
from kqjax.rkhs.domain import Domain

_MOST_LEVERAGE = 1.0  # beyond it, the log tells less of a step than one sample of it would
_NEIGHBOURS = 4  # logged steps, among which a residual is drawn


class Episodes(NamedTuple):
    """Each array is [models, starts]: the fit, then samples of its posterior."""

    returns: np.ndarray  # discounted
    covered: np.ndarray  # the part of that which was earned before the episode left the log
    steps_left: np.ndarray  # of the horizon, if it left the log, and else 0


@jax.jit
def _step(
    world: World, noise: Array, state: State, action: Array
) -> tuple[State, Array, Array, Array]:
    """The next state, the reward, the chance to last, and the leverage."""
    model, t, near = world.model, world.rows.steps, state.row
    after, variance = world.step(state, action, jnp.zeros(()))
    samples = model.step(state.obs, action, state.history)[1] * jnp.sqrt(model.dynamics.leverage)
    errors = jnp.einsum("iji->ij", samples[1:])[..., None] * noise
    obs = jnp.clip(after.obs.at[1:].add(errors), model.states.low, model.states.high)
    misfit = t.reward[near] - model.lasting_reward(t.obs[near], t.action[near], t.next_obs[near])
    reward = model.lasting_reward(state.obs, action, obs) + misfit * ~t.terminal[near]
    reward = jnp.clip(reward, model.rewards.low[0], model.rewards.high[0])
    reward, lasts = model.ending(reward, state.obs, action, obs)
    return after._replace(obs=obs), reward, lasts, variance * model.dynamics.leverage


def run(
    world: World,
    domains: tuple[Domain, Domain],
    act: Callable[[np.ndarray, np.ndarray], np.ndarray],
    starts: np.ndarray,
    discount: float,
    horizon: int,
) -> Episodes:
    """One episode for each model and each of ``starts``.

    ``act`` takes the codes of all observations and a mask, and gives the masked ones' actions. It
    may be any Python function, so the steps are taken one by one. Each takes the residuals of a
    logged step close by, which carry the system's noise and mend the model's misfit.
    """
    from scipy.spatial import KDTree  # slow to import

    (domain, actions), rng, rows = domains, np.random.default_rng(0), world.rows
    t, (middle, half), shape = rows.steps, actions.unit_scale, (1 + SAMPLES, len(starts))
    known = np.flatnonzero(rows.has_next_state if rows.has_next_state.any() else rows.filled)
    noise = world.residuals[known].std(axis=0)
    scaling = np.asarray(world.model.dynamics.network.transform)[: domain.width + actions.width]
    logged, count = KDTree(np.c_[t.obs, t.action][known] @ scaling), min(_NEIGHBOURS, len(known))

    obs, codes = np.tile(starts, (shape[0], 1, 1)), np.zeros((*shape, actions.width))
    history, running = np.tile(world.histories[0], (*shape, 1)), np.ones(shape, bool)
    returns, covered, steps_left = np.zeros(shape), np.zeros(shape), np.zeros(shape, int)
    for step in range(horizon):
        if not running.any():
            break
        codes[running] = act(obs, running)
        obs, action = (x.astype(t.obs.dtype) for x in (obs, (codes - middle) / half))
        near = logged.query(np.c_[obs, action] @ scaling, [*range(1, count + 1)], eps=1)[1]
        near = np.take_along_axis(near, rng.integers(count, size=(*shape, 1)), -1)[..., 0]
        state = State(obs, history, known[near])  # type: ignore[arg-type]
        after, reward, lasts, leverage = jax.device_get(_step(world, noise, state, action))
        steps_left[running & (steps_left == 0) & (leverage > _MOST_LEVERAGE)] = horizon - step
        returns += discount**step * running * reward
        covered = np.where(steps_left == 0, returns, covered)
        obs, history = domain.encode(domain.decode(after.obs)), after.history
        running &= rng.random(shape) < lasts
    return Episodes(returns, covered, steps_left)
