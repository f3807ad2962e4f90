"""Stepping a gymnax environment inside compiled code."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kqjax.envs.task import Task
from kqjax.lanes import when


class Outcome(NamedTuple):
    """What one step gave."""

    reward: Array
    final_obs: Array  # where the step led
    terminated: Array
    truncated: Array
    obs: Array  # the same, or the start of the next episode


def reset(task: Task, params: Any, key: Array) -> tuple[Array, Any]:
    """A flat observation, and the environment's state with firm dtypes."""
    obs, state = task.env.reset(key, params)
    # Environments reset with Python's 0 where a step gives an array, and loops need one type.
    action = task.actions.decode(jnp.zeros(task.actions.width))
    stepped = jax.eval_shape(lambda s: _raw_step(task, params, key, s, action)[1], state)
    return _flat(obs), _like(state, stepped)


def move(task: Task, params: Any, key: Array, state: Any, code: Array) -> tuple[Any, Outcome]:
    """Take the action ``code``. If the episode ends, the state is of no further use."""
    raw = _raw_step(task, params, key, state, task.actions.decode(code))
    obs, after, reward, terminated, truncated, final_obs = raw
    terminated, truncated = (jnp.reshape(x, ()).astype(bool) for x in (terminated, truncated))
    reward = jnp.reshape(reward, ()).astype(float)
    return _like(after, state), Outcome(reward, _flat(final_obs), terminated, truncated, _flat(obs))


def step(task: Task, params: Any, keys: Array, state: Any, code: Array) -> tuple[Any, Outcome]:
    """``move``, and start a new episode if this one ends. ``keys`` holds two."""
    state, outcome = move(task, params, keys[0], state, code)
    if not _is_plain(task.env):
        return state, outcome

    def restart(_: Any) -> tuple[Array, Any]:
        obs, fresh = task.env.reset_env(keys[1], params)
        return _flat(obs), _like(fresh, state)

    obs, state = when(outcome.terminated | outcome.truncated, restart, (outcome.obs, state))
    return state, outcome._replace(obs=obs)


def _is_plain(env: Any) -> bool:
    """gymnax's ``step`` computes a reset every time. Unless it is overridden, we can skip that."""
    from gymnax.environments.environment import Environment

    return all(
        getattr(type(env), name, None) is getattr(Environment, name) for name in ("step", "reset")
    )


def _raw_step(task: Task, params: Any, key: Array, state: Any, action: Array) -> tuple:
    if _is_plain(task.env):
        obs, state, reward, terminated, _ = task.env.step_env(key, state, action, params)
        return obs, state, reward, terminated, task.env.is_truncated(state, params), obs
    obs, state, reward, terminated, truncated, info = task.env.step(key, state, action, params)
    return obs, state, reward, terminated, truncated, info["final_observation"]


def _flat(obs: Array) -> Array:
    return jnp.ravel(obs).astype(float)


def _like(tree: Any, model: Any) -> Any:
    return jax.tree.map(lambda x, m: jnp.asarray(x, m.dtype).reshape(m.shape), tree, model)
