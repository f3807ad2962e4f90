"""What a controller makes of its readings, where they are not the plant's whole state.

Its observation is then the readings, with each angle as a cosine and a sine; their changes over the
last few steps; and its own last few actions.
"""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from kqjax.core.errors import InputError
from kqjax.envs.spaces import Numbers, Space, first_numbers, from_description
from kqjax.rkhs.domain import CATEGORY, Domain


@dataclasses.dataclass(frozen=True)
class Memory:
    """``xp`` is ``numpy`` or ``jax.numpy``. Readings and actions are codes, and may be batches."""

    readings: Space
    actions: Space
    changes: int = 0  # of the readings, that are kept
    past_actions: int = 0
    angles: tuple[int, ...] = ()  # which readings are angles
    turns: tuple[float, ...] = ()  # a full turn of each, in its own unit
    hold: int = 1  # an action lasts for this many readings, and only the first of them is used
    usual: tuple[float, ...] = ()  # the action that is assumed before an episode, if not the least

    def __post_init__(self) -> None:
        if CATEGORY in self.readings.domain.kinds:
            raise InputError("memory needs observations that are all numbers, and none discrete")

    @property
    def is_stateful(self) -> bool:
        return bool(self.changes or self.past_actions or self.hold > 1)

    @cached_property
    def plain(self) -> np.ndarray:
        """The readings that are not angles."""
        return np.setdiff1d(np.arange(self.readings.domain.width), self.angles)

    @property
    def rest(self) -> np.ndarray:
        return np.array(self.usual) if self.usual else least_effort(self.actions)

    @property
    def radians(self) -> np.ndarray:
        """In one unit of each angle."""
        return 2 * np.pi / np.array(self.turns, float)

    @property
    def present_size(self) -> int:
        return self.readings.domain.width + len(self.angles)

    @cached_property
    def space(self) -> Numbers:
        """Of the observation."""
        raw, actions = self.readings.labels("observation"), self.actions.labels("action")
        now = [raw[i] for i in self.plain]
        now += [f"{wave}({raw[i]})" for wave in ("cos", "sin") for i in self.angles]
        names = now + [f"Δ{x}[t−{k}]".replace("−0", "") for k in range(self.changes) for x in now]
        source = self.actions.domain.source
        names += [f"{actions[i]}[t−{k + 1}]" for k in range(self.past_actions) for i in source]
        return Numbers.unbounded((len(names),), tuple(names))

    def present(self, reading: Any, xp: Any) -> Any:
        angles = reading[..., np.array(self.angles, int)] * self.radians.astype(reading.dtype)
        return xp.concatenate([reading[..., self.plain], xp.cos(angles), xp.sin(angles)], -1)

    def reading(self, obs: Any, xp: Any) -> Any:
        """The newest one in ``obs``, with its angles within half a turn of 0."""
        count, size = len(self.plain), self.present_size
        cos, sin = (
            obs[..., count : count + len(self.angles)],
            obs[..., size - len(self.angles) : size],
        )
        both = xp.concatenate([obs[..., :count], xp.arctan2(sin, cos) / self.radians], -1)
        return both[..., np.argsort([*self.plain, *self.angles])]

    def begin(self, reading: Any, xp: Any, action: Any = None) -> Any:
        """An episode's first observation: as if the plant had been at rest, under ``action``."""
        now = self.present(reading, xp)
        action = self.rest if action is None else action
        held = xp.broadcast_to(action, now.shape[:-1] + action.shape[-1:]).astype(now.dtype)
        return xp.concatenate(
            [now, *[xp.zeros_like(now)] * self.changes, *[held] * self.past_actions], -1
        )

    def advance(self, obs: Any, action: Any, reading: Any, xp: Any) -> Any:
        """The observation after ``obs``, when ``action`` has led to ``reading``."""
        now, size = self.present(reading, xp), self.present_size
        edge = size * (1 + self.changes)
        changes = xp.concatenate([now - obs[..., :size], obs[..., size:edge]], -1)
        actions = xp.concatenate([action, obs[..., edge:]], -1)
        kept = (changes[..., : edge - size], actions[..., : obs.shape[-1] - edge])
        return xp.concatenate([now, *kept], -1)

    def describe(self) -> dict[str, Any]:
        """Plain data for JSON."""
        spaces = {"readings": self.readings.describe(), "actions": self.actions.describe()}
        return {x.name: getattr(self, x.name) for x in dataclasses.fields(self)} | spaces

    @classmethod
    def from_description(cls, described: Mapping[str, Any] | None) -> "Memory | None":
        if described is None:
            return None
        spaces = {name: from_description(described[name]) for name in ("readings", "actions")}
        lists = {x: tuple(described.get(x, ())) for x in ("angles", "turns", "usual")}
        return cls(**{**described, **spaces, **lists})


def least_effort(actions: Space) -> np.ndarray:
    """The code of the action that is nearest to zero."""
    domain: Domain = actions.domain
    return domain.encode(np.clip(-first_numbers(actions), domain.least, domain.greatest) + 0.0)
