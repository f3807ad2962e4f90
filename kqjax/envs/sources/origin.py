"""How an environment object came to be."""

import dataclasses
from collections.abc import Callable
from typing import Any


@dataclasses.dataclass(frozen=True)
class Origin:
    description: dict[str, Any]  # env, env_params, train_env_params and action_limit
    given: Any = None  # the user's object or factory, if it has no name
    make: Callable[[], Any] | None = None  # gives another such object
    used: frozenset[str] = frozenset()  # the env_params that ``make`` takes as arguments

    @property
    def name(self) -> str:
        return str(self.description["env"])
