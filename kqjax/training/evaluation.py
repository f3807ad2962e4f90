"""Greedy returns and the held-out Bellman error, on the device."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.core.lanes import lane_max, select
from kqjax.core.settings import COUNT, Settings, setting
from kqjax.envs import device
from kqjax.envs.task import DeviceTask, Task
from kqjax.learners.agent import Agent
from kqjax.learners.paper import temporal
from kqjax.learners.replay import Transition
from kqjax.learners.values import Values
from kqjax.policies.policy import Policy, greedy, table_of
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


def episode_returns(
    task: DeviceTask, policy: Policy, keys: Array, horizon: int
) -> tuple[Array, Array]:
    """The undiscounted return of one greedy episode for each key, and whether it was cut."""
    table = table_of(policy)

    def episode(key: Array) -> tuple[Array, Array]:
        def one_step(carry: tuple) -> tuple:
            t, obs, env, total, running = carry
            action = greedy(policy, obs, table)[0]
            env, outcome = device.move(task, task.params, jax.random.fold_in(key, t), env, action)
            total += jnp.where(running, outcome.reward, 0)
            running &= ~(outcome.terminated | outcome.truncated)
            return t + 1, outcome.obs, env, total, running

        # Far from the small numbers that `split` uses, so that no step shares a key with the reset.
        first = 2**30
        start = (first, *device.reset(task, task.params, key), jnp.zeros(()), jnp.array(True))
        return lax.while_loop(lambda c: lane_max(c[4]) & (c[0] - first < horizon), one_step, start)[
            3:
        ]

    return jax.vmap(episode)(keys)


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
            seen = Transition(
                obs, action, outcome.reward, outcome.final_obs, outcome.terminated, jnp.array(True)
            )
            return select(outcome.terminated | outcome.truncated, start, (outcome.obs, env)), seen

        uniform = jax.random.uniform(keys[1], (length, actions.dimension))
        return lax.scan(one_step, start, (keys[2:], actions.from_uniform(uniform)))[1]

    walks = jax.vmap(trajectory)(jax.random.split(key, (runs, length + 2)))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), walks)


def bellman_error(values: Values, agent: Agent, batch: Transition) -> tuple[Array, Array]:
    """The mean of ½δ² over ``batch``, and that divided by the Hilbert norm of Q − q₀."""
    backups = jax.vmap(lambda t: temporal.back_up(values, agent, t, None, jnp.zeros(())))
    error, norm = 0.5 * jnp.mean(backups(batch).error ** 2), agent.policy.expansion.norm()
    return error, jnp.where(norm > 0, error / norm, jnp.nan)


def score(task: DeviceTask, values: Values, how: Evaluation, state: State) -> dict[str, Array]:
    """Always on the same starts and transitions for one seed, so that its curves are smooth."""
    keys, horizon = streams(state.key), how.horizon(task)
    returns, cut = jnp.full(1, jnp.nan), jnp.zeros(1, bool)
    errors = (returns[0], returns[0])
    if how.eval_episodes:
        starts = jax.random.split(keys.evaluation, how.eval_episodes)
        returns, cut = episode_returns(task, state.policy, starts, horizon)
    if how.held_out_steps:
        batch = held_out(task, *how.held_out_shape, keys.held_out)
        errors = bellman_error(values, state.agent, batch)
    return {
        "eval_return": returns.mean(),
        "bellman_error": errors[0],
        "normalized_bellman_error": errors[1],
        "eval_horizon": jnp.int32(horizon),
        "cut_episodes": cut.sum(),
    }
