"""Greedy returns and the held-out Bellman error, on the device."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.envs import device
from kqjax.envs.task import Task
from kqjax.lanes import lane_max, select
from kqjax.learners import temporal
from kqjax.learners.agent import Agent, Draws
from kqjax.policy import Policy, greedy, grid_table
from kqjax.replay import Transition
from kqjax.settings import Config
from kqjax.training.state import State, streams

HELD_OUT_RUNS, HELD_OUT_LENGTH = 8, 64
LONGEST_EPISODE = 100_000  # so that an environment with no time limit cannot hang evaluation


class Scores(NamedTuple):
    eval_return: Array
    bellman_error: Array
    normalized_bellman_error: Array


def episode_returns(task: Task, policy: Policy, keys: Array) -> Array:
    """The undiscounted return of one greedy episode for each key."""
    table = grid_table(policy)

    def episode(key: Array) -> Array:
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
        return lax.while_loop(
            lambda c: lane_max(c[4]) & (c[0] < first + LONGEST_EPISODE), one_step, start
        )[3]

    return jax.vmap(episode)(keys)


def held_out(config: Config, key: Array) -> Transition:
    """Short trajectories of random actions, which training never sees.

    One that ends goes on from its own start, which spares compiling a second reset.
    """
    task = config.task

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

        uniform = jax.random.uniform(keys[1], (HELD_OUT_LENGTH, task.actions.dimension))
        return lax.scan(one_step, start, (keys[2:], task.actions.from_uniform(uniform)))[1]

    runs = jax.vmap(trajectory)(jax.random.split(key, (HELD_OUT_RUNS, HELD_OUT_LENGTH + 2)))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), runs)


def bellman_error(config: Config, agent: Agent, batch: Transition) -> tuple[Array, Array]:
    """The mean of ½δ² over ``batch``, and that divided by the Hilbert norm of Q − q₀."""
    from_grid = Draws(*[jnp.zeros(0)] * 3)
    backups = jax.vmap(lambda t: temporal.back_up(config, agent, t, from_grid, jnp.zeros(())))
    error, norm = 0.5 * jnp.mean(backups(batch).error ** 2), agent.policy.expansion.norm()
    return error, jnp.where(norm > 0, error / norm, jnp.nan)


def score(config: Config, state: State) -> Scores:
    """Always on the same starts and transitions for one seed, so that its curves are smooth."""
    keys = streams(state.key)
    starts = jax.random.split(keys.evaluation, config.eval_episodes)
    returns = episode_returns(config.task, state.policy, starts)
    errors = bellman_error(config, state.agent, held_out(config, keys.held_out))
    return Scores(returns.mean(), *errors)
