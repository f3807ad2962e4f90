"""What is known of a problem: its spaces, and how to step it if there is an environment."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

from kqjax.core.errors import InputError, suggest
from kqjax.envs.memory import Memory
from kqjax.envs.spaces import Space
from kqjax.rkhs.domain import REAL

MOST_OBSERVATIONS, MOST_ACTIONS = 64, 12  # dimensions; a category counts as one
_WIDEST_OBSERVATION, _MOST_CHOICES = 256, 32


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Task:
    """Compared by identity, so that it can be a static argument whatever the environment holds."""

    description: dict[str, Any]  # the settings that name it: env, env_params, ...
    observations: Space
    actions: Space
    time_limit: int | None = None  # the steps of an episode, where the environment declares them
    given: Any = None  # the user's object or factory, where ``description`` cannot name it
    memory: Memory | None = None  # from the environment's own observations to ``observations``
    copies: int = 1  # the members of a vector environment

    def __post_init__(self) -> None:
        seen, done = self.observations.domain, self.actions.domain
        if seen.dimension > MOST_OBSERVATIONS or done.dimension > MOST_ACTIONS:
            raise InputError(
                f"kernels cannot serve {self.name}: it has {seen.dimension} observation and "
                f"{done.dimension} action dimensions. The limit is {MOST_OBSERVATIONS} and "
                f"{MOST_ACTIONS}"
            )
        if seen.width > _WIDEST_OBSERVATION:
            raise InputError(
                f"{self.name}'s observations take {seen.width} numbers once each discrete one is "
                f"one-hot. The limit is {_WIDEST_OBSERVATION}. If they have an order, use a Box"
            )
        if max(done.counts) > _MOST_CHOICES:
            raise InputError(
                f"{self.name} has a choice of {max(done.counts)} actions. The limit is "
                f"{_MOST_CHOICES}. If they have an order, use an integer Box"
            )

        if self.tracked and not self.memory:
            places = [i for pair in self.tracked.items() for i in pair]
            if max(places) >= seen.dimension or len(set(places)) < len(places):
                raise InputError(
                    f"track must name each observation at most once, by a number from 0 to "
                    f"{seen.dimension - 1}, not {self.tracked}"
                )
            if {*seen.kinds, *done.kinds} != {REAL}:
                raise InputError("track needs observations and actions that are all real numbers")

    @property
    def tracked(self) -> dict[int, int]:
        """The set point that each of these readings is to follow."""
        return {int(k): x for k, x in self.description.get("track", {}).items()}

    def __repr__(self) -> str:
        return f"Task({self.name})"

    @property
    def name(self) -> str:
        return str(self.description["env"])

    def remembering(self, memory: Memory) -> Self:
        return dataclasses.replace(self, observations=memory.space, memory=memory)

    @cached_property
    def bare(self) -> Self:
        """With the environment's own observations."""
        if self.memory is None:
            return self
        return dataclasses.replace(self, observations=self.memory.readings, memory=None)

    @property
    def obs_size(self) -> int:
        """The length of an observation's code."""
        return self.observations.domain.width


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DeviceTask(Task):
    """Steps inside compiled code, through gymnax's interface."""

    env: Any
    params: Any  # for evaluation
    train_params: Any

    def varied(self, changes: dict[str, Any]) -> Self:
        """With other parameters, which may be traced. Its spaces and its time limit stay."""
        if not changes:
            return self
        own = {k: x for k, x in changes.items() if k not in self.description["train_env_params"]}
        both = {"params": self._with(self.params, changes)}
        return dataclasses.replace(self, **both, train_params=self._with(self.train_params, own))

    def _with(self, params: Any, changes: dict[str, Any]) -> Any:
        known = [field.name for field in dataclasses.fields(params)]
        for name in changes.keys() - set(known):
            raise InputError(f"{self.name} has no parameter '{name}'.{suggest(name, known)}")
        inner = {
            k: self._with(getattr(params, k), x) for k, x in changes.items() if type(x) is dict
        }
        return dataclasses.replace(params, **changes | inner)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HostTask(Task):
    """Steps in Python, through Gymnasium's interface. An environment is never copied."""

    env: Any
    make: Callable[[], Any] | None  # gives another; without it, ``env`` is the only one
