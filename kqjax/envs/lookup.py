"""From a name, a factory or an object to a ``Task``."""

import contextlib
import copy
import dataclasses
import functools
import importlib
import inspect
import json
from collections.abc import Callable
from typing import Any

import gymnasium
import jax.numpy as jnp
import numpy as np

from kqjax.core.errors import InputError, first_line, suggest
from kqjax.core.settings import number
from kqjax.envs import registered
from kqjax.envs.memory import Memory
from kqjax.envs.ode import Plant
from kqjax.envs.sources import SOURCES, brax_env
from kqjax.envs.sources.origin import Origin
from kqjax.envs.task import MOST_OBSERVATIONS, Task

KEYS = ("env", "env_params", "train_env_params", "action_limit", "memory", "track")
GYMNASIUM = "gymnasium:"
OBJECT = "<object> "  # stands in a saved config for an environment that has no name to find it by
_NAMED: dict[Any, tuple[Any, Task]] = {}


def make_task(
    env: Any,
    env_params: Any = None,
    train_env_params: Any = None,
    action_limit: Any = 1.0,
    memory: Any = 0,
    track: Any = None,
) -> Task:
    """The task for an id, a ``module:Name``, a factory, an environment, or gymnax's pair."""
    if isinstance(env, tuple) and len(env) == 2:
        env, params = env
        env_params = {**_as_table("env_params", params), **_as_table("env_params", env_params)}
    options = {
        "env_params": _as_table("env_params", env_params),
        "train_env_params": _as_table("train_env_params", train_env_params),
        "action_limit": number("action_limit", action_limit, float, "(0, inf)"),
        "memory": number("memory", memory, int, f"[0, {MOST_OBSERVATIONS}]"),
    }
    if track is not None:
        options["track"] = _tracked(track)
    if not isinstance(env, str):
        kind = env if _is_factory(env) else type(getattr(env, "unwrapped", env))
        name = getattr(kind, "__name__", "factory")
        return _from_object(env, Origin({"env": OBJECT + name, **options}, given=env))
    if env.startswith(OBJECT):
        raise InputError(
            f"this run was trained on a {env.removeprefix(OBJECT)} object. Pass it again: "
            "env=... in Python, or --env module:Name on the command line"
        )
    found, description = _find(env), {"env": env, **options}
    # Equal configs share a task, and so compiled code. A name may come to mean something else.
    key = (json.dumps(description, sort_keys=True), id(found), jnp.result_type(float))
    if key not in _NAMED:
        if len(_NAMED) >= 64:
            del _NAMED[next(iter(_NAMED))]
        _NAMED[key] = found, _from_found(found, Origin(description))
    return _NAMED[key][1]


def _tracked(track: Any) -> dict[str, int]:
    """With text for keys, as a file has them."""
    if not isinstance(track, dict) or not all(str(x).isdecimal() for x in track):
        raise InputError(
            "track must give the number of a set point for the number of each observation that "
            f"follows one, such as {{0: 1}}, not {track!r}"
        )
    return {str(k): number(f"track[{k}]", x, int, "[0, inf)") for k, x in track.items()}


def known_ids() -> list[str]:
    return [*_gymnax().registered_envs, *gymnasium.registry]


def _gymnax() -> Any:
    import gymnax  # which starts JAX, and takes a second

    return gymnax


def _as_table(name: str, params: Any) -> dict[str, Any]:
    """Parameters as plain data, which can be saved."""
    if params is None:
        return {}
    if dataclasses.is_dataclass(params) and not isinstance(params, type):
        fields = {field.name: getattr(params, field.name) for field in dataclasses.fields(params)}
        params = {key: value for key, value in fields.items() if value is not None}
    if not isinstance(params, dict):
        raise InputError(f"{name} must be a table of names and values, not {params!r}")
    table: dict[str, Any] = {}
    for key, value in params.items():
        if isinstance(value, dict) or dataclasses.is_dataclass(value):
            table[key] = _as_table(name, value)
        elif value is None:
            table[key] = None
        else:
            plain = np.asarray(value)
            if plain.dtype.kind not in "biufU":
                raise InputError(f"{name}.{key} must be a number, an array or text, not {value!r}")
            table[key] = plain.tolist()
    return table


def _find(name: str) -> Any:
    """What ``name`` stands for: a factory, an object, Gymnasium's spec, or gymnax's id."""
    module, colon, attribute = name.partition(":")
    if name.startswith(GYMNASIUM):
        return _spec(name.removeprefix(GYMNASIUM))
    if colon and module in ("playground", "brax"):
        return _in_a_suite(module, attribute)
    if colon:
        try:
            imported = importlib.import_module(module)
        except Exception as error:
            raise InputError(f"cannot load {name}: {first_line(error)}") from error
        if hasattr(imported, attribute):
            return getattr(imported, attribute)
        return _spec(attribute, f"{module} has no attribute '{attribute}', and ")
    gymnax = _gymnax()
    if name == "MountainCarContinuous-v0":
        from kqjax.envs.sources.mountain_car import MountainCar

        return MountainCar
    if name == "MNISTBandit-bsuite":  # making it would download its images first
        raise InputError(
            f"kernels cannot serve {name}: it shows images. The limit is {MOST_OBSERVATIONS} "
            "dimensions"
        )
    if name in gymnax.registered_envs:
        return _gymnax_factory(name)
    if name in gymnasium.registry:
        return _spec(name)
    raise InputError(f"no environment is called '{name}'.{suggest(name, known_ids())}")


def _in_a_suite(suite: str, name: str) -> Any:
    """A module of the user's that has the suite's name comes first."""
    with contextlib.suppress(ImportError, AttributeError):
        return getattr(importlib.import_module(suite), name)
    return brax_env.factory(suite, name)


@functools.cache
def _gymnax_factory(name: str) -> Callable[[], Any]:
    return lambda: _gymnax().make(name)[0]


def _spec(name: str, context: str = "") -> Any:
    module, _, name = name.rpartition(":")
    try:
        if module:
            importlib.import_module(module)
        versions = [x for x in gymnasium.registry.values() if x.id == f"{name}-v{x.version}"]
        if versions and name not in gymnasium.registry:  # as `gymnasium.make` does
            return max(versions, key=lambda spec: spec.version or 0)
        return gymnasium.spec(name)
    except Exception as error:
        raise InputError(f"{context}Gymnasium cannot make {name}: {first_line(error)}") from error


def _from_found(found: Any, origin: Origin) -> Task:
    if not isinstance(found, gymnasium.envs.registration.EnvSpec):
        return _from_object(found, origin)
    return _from_object(functools.partial(registered.make, found), origin)


def _is_factory(thing: Any) -> bool:
    return isinstance(thing, type) or (callable(thing) and not hasattr(thing, "step"))


def _from_object(env: Any, origin: Origin) -> Task:
    if _is_factory(env):
        arguments = _arguments(env, origin.description["env_params"])
        make = functools.partial(env, **arguments)
        origin = dataclasses.replace(origin, make=make, used=frozenset(arguments))
        try:
            env = make()
        except Exception as error:
            raise InputError(f"cannot make {origin.name}: {first_line(error)}") from error
    if isinstance(env, Plant):
        own = {"track": _tracked(env.track)} if env.track else {}
        another = origin.make or functools.partial(copy.deepcopy, env)
        origin = dataclasses.replace(origin, description=own | origin.description, make=another)
    for adapt in SOURCES:
        if task := adapt(env, origin):
            past = origin.description["memory"]
            return (
                task.remembering(Memory(task.observations, task.actions, past, past))
                if past
                else task
            )
    cure = ""
    if hasattr(env, "step") and hasattr(env, "reset"):
        cure = ". Subclass gymnasium.Env, or wrap an old Gym environment with Shimmy"
    raise InputError(
        f"a {type(env).__name__} is neither a gymnax nor a Gymnasium environment, nor one of "
        f"Brax or Playground{cure}"
    )


def _arguments(factory: Callable[..., Any], params: dict[str, Any]) -> dict[str, Any]:
    """Those of ``params`` that ``factory`` takes. The rest may be fields of gymnax's params."""
    try:
        taken = inspect.signature(factory).parameters
    except ValueError:  # a compiled class may have no signature
        return params
    takes_any = any(p.kind is p.VAR_KEYWORD for p in taken.values())
    if takes_any and not hasattr(factory, "default_params"):
        return params
    return {name: value for name, value in params.items() if name in taken}
