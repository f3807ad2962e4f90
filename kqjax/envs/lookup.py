"""From a name or an object to a ``Task``."""

import dataclasses
import functools
import importlib
import json
from typing import Any

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np

from kqjax.envs import device
from kqjax.envs.task import Task, read_spaces
from kqjax.errors import InputError, first_line, suggest
from kqjax.settings import number

KEYS = ("env", "env_params", "train_env_params", "action_limit")
GYMNASIUM = "gymnasium:"
OBJECT = "<object> "  # stands in a saved config for an environment that has no name to find it by


def make_task(
    env: Any, env_params: Any = None, train_env_params: Any = None, action_limit: Any = 1.0
) -> Task:
    """The task for an id, a ``module:Name``, an environment, or gymnax's (environment, params)."""
    if isinstance(env, tuple) and len(env) == 2:
        env, params = env
        env_params = {**_as_table("env_params", params), **_as_table("env_params", env_params)}
    options = {
        "env_params": _as_table("env_params", env_params),
        "train_env_params": _as_table("train_env_params", train_env_params),
        "action_limit": number("action_limit", action_limit, float, "(0, inf)"),
    }
    if isinstance(env, str):
        return _named(env, json.dumps(options, sort_keys=True), jnp.result_type(float))
    name = type(getattr(env, "unwrapped", env)).__name__
    return _from_object(env, {"env": OBJECT + name, **options})


def known_ids() -> list[str]:
    import gymnax  # two seconds, which those who only load a policy should not pay

    return [*gymnax.registered_envs, *gymnasium.registry]


def _as_table(name: str, params: Any) -> dict[str, Any]:
    """Parameters as plain data, which can be saved."""
    if params is None:
        return {}
    if dataclasses.is_dataclass(params) and not isinstance(params, type):
        params = {field.name: getattr(params, field.name) for field in dataclasses.fields(params)}
    if not isinstance(params, dict):
        raise InputError(f"{name} must be a table of names and values, not {params!r}")
    table = {}
    for key, value in params.items():
        if isinstance(value, dict) or dataclasses.is_dataclass(value):
            table[key] = _as_table(name, value)
        elif value is not None:
            plain = np.asarray(value)
            if plain.dtype.kind not in "biufU":
                raise InputError(f"{name}.{key} must be a number, an array or text, not {value!r}")
            table[key] = plain.tolist()
    return table


@functools.lru_cache(maxsize=64)
def _named(name: str, options: str, dtype: Any) -> Task:
    """Cached, so that equal configs share compiled code. Arrays in the params have ``dtype``."""
    description = {"env": name, **json.loads(options)}
    if name.startswith(OBJECT):
        raise InputError(
            f"this run was trained on a {name.removeprefix(OBJECT)} object. Pass it again: "
            "env=... in Python, or --env module:Name on the command line"
        )
    if name.startswith(GYMNASIUM):
        return _from_gymnasium_id(name.removeprefix(GYMNASIUM), description)
    if ":" in name:
        return _from_object(_imported(name), description)
    import gymnax

    if name == "MountainCarContinuous-v0":
        from kqjax.envs.mountain_car import MountainCar

        return _from_object(MountainCar(), description)
    if name == "MNISTBandit-bsuite":  # making it would download its images first
        raise InputError(
            f"kernels cannot serve {name}: it shows images. The limit is 16 dimensions"
        )
    if name in gymnax.registered_envs:
        return _from_object(gymnax.make(name)[0], description)
    if name in gymnasium.registry:
        return _from_gymnasium_id(name, description)
    raise InputError(f"no environment is called '{name}'.{suggest(name, known_ids())}")


def _imported(name: str) -> Any:
    module, _, attribute = name.partition(":")
    try:
        found = getattr(importlib.import_module(module), attribute)
        return found() if callable(found) else found
    except Exception as error:
        raise InputError(f"cannot load {name}: {first_line(error)}") from error


def _from_gymnasium_id(name: str, description: dict[str, Any]) -> Task:
    try:
        env = gymnasium.make(name, **description["env_params"])
    except Exception as error:
        raise InputError(f"Gymnasium cannot make {name}: {first_line(error)}") from error
    return _from_gymnasium(env, description)


def _from_gymnasium(env: gymnasium.Env, description: dict[str, Any]) -> Task:
    if description["train_env_params"]:
        raise InputError("train_env_params works with gymnax environments only")
    limit = description["action_limit"]
    spaces = read_spaces(description["env"], env.observation_space, env.action_space, limit)
    return Task(description, **spaces, kind="gymnasium", env=env)


def _from_object(env: Any, description: dict[str, Any]) -> Task:
    name = description["env"]
    if isinstance(env, gymnasium.Env):
        if description["env_params"]:
            raise InputError(
                "env_params cannot change a Gymnasium object; pass them when making it"
            )
        return _from_gymnasium(env, description)
    if isinstance(env, tuple) and len(env) == 2:
        env, defaults = env
    elif isinstance(env, type):
        raise InputError(f"{env.__name__} is a class; pass an instance, {env.__name__}()")
    elif hasattr(env, "default_params"):
        defaults = env.default_params
    else:
        raise InputError(f"a {type(env).__name__} is neither a gymnax nor a Gymnasium environment")
    params = _with(defaults, description["env_params"], name)
    train_params = _with(params, description["train_env_params"], name)
    limit = description["action_limit"]
    spaces = read_spaces(name, env.observation_space(params), env.action_space(params), limit)
    task = Task(
        description, **spaces, kind="gymnax", env=env, params=params, train_params=train_params
    )
    _try_a_step(task)
    return task


def _with(params: Any, changes: dict[str, Any], name: str) -> Any:
    known = [field.name for field in dataclasses.fields(params)]
    converted = {}
    for key, value in changes.items():
        if key not in known:
            raise InputError(f"{name} has no parameter '{key}'.{suggest(key, known)}")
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


def _try_a_step(task: Task) -> None:
    """Trace a reset and a step, so that a broken environment is named before training starts."""

    def once(key: jax.Array) -> jax.Array:
        _, state = device.reset(task, task.train_params, key)
        code = jnp.zeros(task.actions.width)
        return device.step(task, task.train_params, jax.random.split(key), state, code)[1].final_obs

    try:
        size = jax.eval_shape(once, jax.ShapeDtypeStruct((2,), jnp.uint32)).size
    except Exception as error:
        raise InputError(f"{task.name} cannot be stepped under jit: {first_line(error)}") from error
    if size != task.obs_size:
        raise InputError(
            f"{task.name} observes {size} numbers, but its space says {task.obs_shape}"
        )
