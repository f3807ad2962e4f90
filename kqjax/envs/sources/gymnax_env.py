"""gymnax environments, and the (environment, params) pair that ``gymnax.make`` gives."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from kqjax.core.errors import InputError, first_line, suggest
from kqjax.core.settings import number
from kqjax.envs import device
from kqjax.envs.read_spaces import read_spaces
from kqjax.envs.sources.origin import Origin
from kqjax.envs.task import DeviceTask, Task

_ENDLESS = 100_000  # a longer limit is a way of saying that there is none


def adapt(env: Any, origin: Origin) -> Task | None:
    if isinstance(env, tuple) and len(env) == 2:
        env, defaults = env
    elif hasattr(env, "default_params"):
        defaults = env.default_params
    else:
        return None
    name, description = origin.name, origin.description
    changes = {
        key: value
        for key, value in description["env_params"].items()
        if key not in origin.used or hasattr(defaults, key)
    }
    params = _with(defaults, changes, name)
    train_params = _with(params, description["train_env_params"], name)
    limit, length = description["action_limit"], getattr(params, "max_steps_in_episode", 0)
    task = DeviceTask(
        description,
        *read_spaces(name, env.observation_space(params), env.action_space(params), limit),
        time_limit=int(length) if 1 < length <= _ENDLESS else None,  # 1 is gymnax's placeholder
        given=origin.given,
        env=env,
        params=params,
        train_params=train_params,
    )
    _try_a_step(task)
    return task


def _with(params: Any, changes: dict[str, Any], name: str) -> Any:
    known = [field.name for field in dataclasses.fields(params)]
    converted = {}
    for key, value in changes.items():
        if key not in known:
            raise InputError(f"{name} has no parameter '{key}'.{suggest(key, known)}")
        if value is None:
            continue
        default = getattr(params, key)
        if isinstance(value, dict):
            value = _with(default, value, name) if dataclasses.is_dataclass(default) else value
        elif isinstance(value, list):
            value = tuple(value) if isinstance(default, tuple) else jnp.asarray(value)
        elif isinstance(default, int | float) and not isinstance(default, bool):
            whole = isinstance(default, int) and isinstance(value, int | float) and value % 1 == 0
            value = number(f"env_params.{key}", value, int if whole else float, "[-inf, inf]")
        converted[key] = value
    return dataclasses.replace(params, **converted)


def _try_a_step(task: DeviceTask) -> None:
    """Trace a reset and a step, so that a broken environment is named before training starts."""

    def once(key: jax.Array) -> jax.Array:
        _, state = device.reset(task, task.train_params, key)
        code = jnp.zeros(task.actions.domain.width)
        return device.step(task, task.train_params, jax.random.split(key), state, code)[1].final_obs

    try:
        jax.eval_shape(once, jax.ShapeDtypeStruct((2,), jnp.uint32))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{task.name} cannot be stepped under jit: {first_line(error)}") from error
