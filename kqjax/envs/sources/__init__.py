"""The table of environment sources. Each is one file, which turns an object into a ``Task``."""

from collections.abc import Callable
from typing import Any

from kqjax.envs.sources import brax_env, gymnasium_env, gymnax_env, vector_env
from kqjax.envs.sources.origin import Origin
from kqjax.envs.task import Task

# Each gives None for an object that is not of its kind.
SOURCES: list[Callable[[Any, Origin], Task | None]] = [
    gymnasium_env.adapt,
    vector_env.adapt,
    gymnax_env.adapt,
    brax_env.adapt,
]
