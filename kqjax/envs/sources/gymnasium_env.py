"""Gymnasium environments."""

from collections.abc import Iterator
from typing import Any

import gymnasium

from kqjax.core.errors import InputError
from kqjax.envs.read_spaces import read_spaces
from kqjax.envs.sources.origin import Origin
from kqjax.envs.task import HostTask, Task


def adapt(env: Any, origin: Origin) -> Task | None:
    if not isinstance(env, gymnasium.Env):
        return None
    description, make = origin.description, origin.make
    if description["train_env_params"]:
        raise InputError("train_env_params works with gymnax environments only")
    if unused := sorted(description["env_params"].keys() - origin.used):
        raise InputError(
            f"{origin.name} takes no argument '{unused[0]}'"
            if make
            else "env_params cannot change a Gymnasium object; pass them when making it"
        )
    for space in ("observation_space", "action_space"):
        if getattr(env, space, None) is None:
            raise InputError(f"{origin.name} has no {space}")
    limit = description["action_limit"]
    spaces = read_spaces(origin.name, env.observation_space, env.action_space, limit)
    limits = [x._max_episode_steps for x in layers(env) if hasattr(x, "_max_episode_steps")]
    return HostTask(
        description, *spaces, min(limits, default=None), origin.given, env=env, make=make
    )


def layers(env: Any) -> Iterator[Any]:
    """Each wrapper from the outside in, then the environment itself."""
    yield env
    if isinstance(env, gymnasium.Wrapper | gymnasium.vector.VectorWrapper):
        yield from layers(env.env)
    for inner in getattr(env, "inner_envs", ()):
        yield from layers(inner)
    if isinstance(env, gymnasium.vector.SyncVectorEnv):
        for inner in env.envs:
            yield from layers(inner)
