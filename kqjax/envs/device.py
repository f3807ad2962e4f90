"""Stepping a gymnax environment inside compiled code."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from kqjax.core.errors import InputError
from kqjax.core.lanes import when
from kqjax.envs.memory import Memory
from kqjax.envs.spaces import Numbers
from kqjax.envs.task import DeviceTask, Task

P = ParamSpec("P")
T = TypeVar("T")


class Outcome(NamedTuple):
    """What one step gave."""

    reward: Array
    final_obs: Array  # where the step led
    terminated: Array
    truncated: Array
    obs: Array  # the same, or the start of the next episode


def _precisely(function: Callable[P, T]) -> Callable[P, T]:
    """By default a GPU would take an environment's products in TF32, with three digits."""

    @functools.wraps(function)
    def precise(*args: P.args, **options: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **options)

    return precise


@_precisely
def reset(task: DeviceTask, params: Any, key: Array) -> tuple[Array, Any]:
    """An observation's code, and the environment's state with firm dtypes.

    Where the task has a memory, that state is a pair, whose second part is the last observation.
    """
    if task.memory:
        reading, state = reset(task.bare, params, key)
        return (first := task.memory.begin(reading, jnp)), (state, first)
    obs, state = task.env.reset(key, params)
    # Environments reset with Python's 0 where a step gives an array, and loops need one type.
    action = task.actions.decode(jnp.zeros(task.actions.domain.width))
    stepped = jax.eval_shape(lambda s: _raw_step(task, params, key, s, action)[1], state)
    return observe(task, obs), _like(state, stepped)


@_precisely
def move(task: DeviceTask, params: Any, key: Array, state: Any, code: Array) -> tuple[Any, Outcome]:
    """Take the action ``code``. If the episode ends, the state is of no further use."""
    if task.memory:
        return _remembered(
            task.memory, state[1], code, *move(task.bare, params, key, state[0], code)
        )
    raw = _raw_step(task, params, key, state, task.actions.decode(code))
    obs, after, reward, terminated, truncated, final_obs = raw
    terminated, truncated = (jnp.reshape(x, ()).astype(bool) for x in (terminated, truncated))
    reward = jnp.reshape(reward, ()).astype(float)
    final_obs, obs = observe(task, final_obs), observe(task, obs)
    return _like(after, state), Outcome(reward, final_obs, terminated, truncated, obs)


def step(
    task: DeviceTask, params: Any, keys: Array, state: Any, code: Array, branch: Any = when
) -> tuple[Any, Outcome]:
    """``move``, and start a new episode if this one ends. ``keys`` holds two."""
    if task.memory:
        stepped = step(task.bare, params, keys, state[0], code, branch)
        return _remembered(task.memory, state[1], code, *stepped)
    state, outcome = move(task, params, keys[0], state, code)
    if not _is_plain(task.env):
        return state, outcome

    @_precisely
    def restart(_: Any) -> tuple[Array, Any]:
        obs, fresh = task.env.reset_env(keys[1], params)
        return observe(task, obs), _like(fresh, state)

    # A physics engine's reset takes as long as its step, which is worth a wait for the host.
    branch = when if getattr(task.env, "has_a_costly_reset", False) else branch
    obs, state = branch(outcome.terminated | outcome.truncated, restart, (outcome.obs, state))
    return state, outcome._replace(obs=obs)


def _remembered(
    memory: Memory, last: Array, code: Array, state: Any, outcome: Outcome
) -> tuple[Any, Outcome]:
    final = memory.advance(last, code, outcome.final_obs, jnp)
    obs = jnp.where(outcome.terminated | outcome.truncated, memory.begin(outcome.obs, jnp), final)
    return (state, obs), outcome._replace(final_obs=final, obs=obs)


def _is_plain(env: Any) -> bool:
    """gymnax's ``step`` computes a reset every time. Unless it is overridden, we can skip that."""
    from gymnax.environments.environment import Environment

    return all(
        getattr(type(env), name, None) is getattr(Environment, name) for name in ("step", "reset")
    )


def _raw_step(task: DeviceTask, params: Any, key: Array, state: Any, action: Array) -> tuple:
    if _is_plain(task.env):
        obs, state, reward, terminated, _ = task.env.step_env(key, state, action, params)
        return obs, state, reward, terminated, task.env.is_truncated(state, params), obs
    obs, state, reward, *flags, info = task.env.step(key, state, action, params)
    if len(flags) == 1 and {"terminated", "truncated"} <= info.keys():  # LegacyStepAPIWrapper
        flags = [info["terminated"], info["truncated"]]
    if len(flags) != 2 or "final_observation" not in info:
        raise InputError(
            f"{task.name}'s step must give obs, state, reward, terminated, truncated and an info "
            "with final_observation. Define step_env and reset_env, and gymnax does that for you"
        )
    return obs, state, reward, *flags, info["final_observation"]


def observe(task: Task, obs: Any, xp: Any = jnp) -> Any:
    """The code of one observation."""
    space = task.observations
    try:
        if isinstance(space, Numbers) and xp.size(obs := xp.asarray(obs)) == len(space.low):
            obs = obs.reshape(space.shape)  # a stray axis of length 1 is common, and harmless
        code = space.encode(obs, xp)
    except InputError as error:
        raise InputError(f"{task.name}'s observations {error}") from error
    if code.ndim != 1:
        raise InputError(f"{task.name} observes {code.size} numbers, not {task.obs_size}")
    return code


def _like(tree: Any, model: Any) -> Any:
    def cast(x: Any, m: Any) -> Array:
        is_key = jnp.issubdtype(m.dtype, jax.dtypes.prng_key)
        return x if is_key else jnp.asarray(x, m.dtype).reshape(m.shape)

    return jax.tree.map(cast, tree, model)
