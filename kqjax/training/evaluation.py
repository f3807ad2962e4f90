"""Greedy returns and the held-out Bellman error, on the device."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kqjax.core.lanes import lane_max, select
from kqjax.core.settings import COUNT, Settings, setting
from kqjax.envs import device
from kqjax.envs.task import DeviceTask, Task
from kqjax.learners.agent import Agent
from kqjax.learners.learner import Learner
from kqjax.learners.replay import Transition
from kqjax.policies import acting
from kqjax.policies.policy import Policy
from kqjax.training import baselines
from kqjax.training.state import State, streams

LONGEST_EPISODE = 100_000
_HELD_OUT_RUNS, _SHORTEST_HORIZON = 8, 1000


class Evaluation(Settings):
    eval_episodes: int = setting(10, int, "[0, 65536]")
    eval_horizon: int | None = setting(None, int, COUNT, unset="auto")
    held_out_steps: int = setting(512, int, "[0, 65536]")

    def horizon(self, task: Task, longest: int = 0) -> int:
        """Where an episode is cut, given the ``longest`` one that training has seen end."""
        return self.eval_horizon or max(task.time_limit or 0, longest, _SHORTEST_HORIZON)

    @property
    def held_out_shape(self) -> tuple[int, int]:
        """The number of held-out trajectories, and their length."""
        runs = min(_HELD_OUT_RUNS, self.held_out_steps)
        return runs, self.held_out_steps // max(runs, 1)


class Episodes(NamedTuple):
    """Each array has a number for each episode."""

    returns: Any  # undiscounted
    cut: Any  # at the horizon
    travel: Any  # the sum of the action's changes, in its ranges, and averaged over its coordinates
    changes: Any  # their number
    readings: Any = None  # the first few, where they were asked for; past the end, the very first

    def scores(self) -> dict[str, Any]:
        return {
            "eval_return": self.returns.mean(),
            "eval_error": self.returns.std() / max(len(self.returns) - 1, 1) ** 0.5,
            "cut_episodes": self.cut.sum(),
            "action_change": self.travel.sum() / self.changes.sum().clip(1),
        }


def _episodes(
    task: DeviceTask,
    act: Callable[..., tuple[Array, Array]],
    memory: Any,
    keys: Array,
    horizon: int,
    kept: int = 0,
) -> Episodes:
    """One for each key. ``act`` takes a memory, a reading and a key, to an action and a memory."""
    domain = task.actions.domain
    first = 2**30  # far from the small numbers that `split` uses, so no step has the reset's key

    def episode(key: Array) -> Episodes:
        def one_step(carry: tuple) -> tuple:
            t, obs, env, memory, last, so_far = carry
            step_key, running = jax.random.fold_in(key, t), so_far.cut
            action, memory = act(memory, obs, step_key)
            env, outcome = device.move(task, task.params, step_key, env, action)
            moved = running & (t > first)
            so_far = Episodes(
                so_far.returns + jnp.where(running, outcome.reward, 0),
                running & ~(outcome.terminated | outcome.truncated),
                so_far.travel + moved * jnp.mean(jnp.abs(action - last) / domain.extent),
                so_far.changes + moved,
                so_far.readings.at[jnp.where(running, t - first, kept)].set(obs, mode="drop")
                if kept
                else None,
            )
            return t + 1, outcome.obs, env, memory, action, so_far

        obs, env = device.reset(task, task.params, key)
        readings = jnp.tile(obs, (kept, 1)) if kept else None
        nothing = Episodes(jnp.zeros(()), jnp.array(True), jnp.zeros(()), jnp.int32(0), readings)
        start = (first, obs, env, memory, jnp.zeros(domain.width), nothing)
        return lax.while_loop(
            lambda c: lane_max(c[-1].cut) & (c[0] - first < horizon), one_step, start
        )[-1]

    return jax.vmap(episode)(keys)


def greedy_episodes(
    task: DeviceTask, policy: Policy, keys: Array, horizon: int, kept: int = 0
) -> Episodes:
    prepared = acting.prepare(policy)

    def act(memory: Array, reading: Array, _: Array) -> tuple[Array, Array]:
        return acting.act(policy, prepared, memory, reading)

    return _episodes(task.bare, act, acting.at_rest(policy), keys, horizon, kept)


def baseline_returns(task: DeviceTask, how: Evaluation, state: State) -> dict[str, Array]:
    domain = task.actions.domain
    starts = jax.random.split(streams(state.key).evaluation, how.eval_episodes)

    def act(code: Array, _: Array, key: Array) -> tuple[Array, Array]:
        uniform = jax.random.uniform(jax.random.fold_in(key, 1), (domain.dimension,))
        return jnp.where(jnp.isnan(code), domain.from_uniform(uniform), code), code

    # All in one loop: steps cost less here than compiling a second round would.
    codes = np.vstack([np.full(domain.width, np.nan), baselines.constants(task.actions)])
    played = jax.vmap(lambda x: _episodes(task.bare, act, x, starts, how.horizon(task)))
    found = played(jnp.asarray(codes, float)).returns.mean(axis=1)
    return {"random_return": found[0], "constant_return": jnp.nanmax(found[1:])}


def held_out(task: DeviceTask, runs: int, length: int, key: Array) -> Transition:
    """Short trajectories of random actions, which training never sees.

    One that ends goes on from its own start, which spares compiling a second reset.
    """
    actions = task.actions.domain

    def trajectory(keys: Array) -> Transition:
        start = device.reset(task, task.train_params, keys[0])

        def one_step(
            carry: tuple[Array, Any], inputs: tuple[Array, Array]
        ) -> tuple[Any, Transition]:
            (obs, env), (key, action) = carry, inputs
            env, outcome = device.move(task, task.train_params, key, env, action)
            flags = outcome.terminated, jnp.array(True), outcome.truncated
            seen = Transition(obs, action, outcome.reward, outcome.final_obs, *flags)
            return select(outcome.terminated | outcome.truncated, start, (outcome.obs, env)), seen

        uniform = jax.random.uniform(keys[1], (length, actions.dimension))
        return lax.scan(one_step, start, (keys[2:], actions.from_uniform(uniform)))[1]

    walks = jax.vmap(trajectory)(jax.random.split(key, (runs, length + 2)))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), walks)


def bellman_error(rule: Learner, agent: Agent, batch: Transition) -> tuple[Array, Array]:
    """The mean of ½δ² over ``batch``, and that divided by the Hilbert norm of Q − q₀."""
    error, norm = 0.5 * jnp.mean(rule.bellman_errors(agent, batch) ** 2), agent.policy.norm()
    return error, jnp.where(norm > 0, error / norm, jnp.nan)


def score(task: DeviceTask, rule: Learner, how: Evaluation, state: State) -> dict[str, Array]:
    """Always on the same starts and transitions for one seed, so that its curves are smooth."""
    keys, horizon = streams(state.key), how.horizon(task)
    unknown = jnp.full(1, jnp.nan)
    found, errors = Episodes(unknown, jnp.zeros(1, bool), unknown, jnp.ones(1)), (unknown[0],) * 2
    if how.eval_episodes:
        starts = jax.random.split(keys.evaluation, how.eval_episodes)
        found = greedy_episodes(task, state.policy, starts, horizon)
    if how.held_out_steps:
        batch = held_out(task, *how.held_out_shape, keys.held_out)
        errors = bellman_error(rule, state.agent, batch)
    return found.scores() | {
        "bellman_error": errors[0],
        "normalized_bellman_error": errors[1],
        "eval_horizon": jnp.int32(horizon),
    }
