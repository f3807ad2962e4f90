"""How an environment object came to be."""

import dataclasses
from collections.abc import Callable
from typing import Any


@dataclasses.dataclass(frozen=True)
class Origin:
    description: dict[str, Any]  # the settings that name a task: env, env_params, ...
    given: Any = None  # the user's object or factory, if it has no name
    make: Callable[[], Any] | None = None  # gives another such object
    used: frozenset[str] = frozenset()  # the env_params that ``make`` takes as arguments

    @property
    def name(self) -> str:
        return str(self.description["env"])
