"""What a controller is for, where that is stated: set points, or a formula over a log's columns."""

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from kqjax.logs.formula import Formula

MOVES = 0.01  # the default weight; about what keeps a sensor's noise out of the actuator


def wrapped(angle: Any, turn: Any = 2 * math.pi) -> Any:
    """The same angle, within half a turn of 0."""
    return (angle + turn / 2) % turn - turn / 2


class Tracked(NamedTuple):
    reading: int
    set_point: int  # its number among the readings too
    scale: float  # the reading's standard deviation in the log
    turn: float = 0.0  # if it is an angle


@dataclasses.dataclass(frozen=True)
class Goal:
    """The reward is the formula, less the squares of the tracking errors, efforts and moves.

    Errors are in standard deviations of their column, and actions in half their logged range.
    """

    formula: "Formula | None"
    places: tuple[tuple[str, int], ...]  # of its columns, among the readings and then the actions
    tracked: tuple[Tracked, ...]
    effort: float
    moves: float
    half_ranges: tuple[float, ...]  # of the actions

    @property
    def is_known(self) -> bool:
        """Whether the reward of any step follows from its readings and action, with a gradient."""
        return self.formula is None or (
            self.formula.is_smooth and len(self.places) == len(self.formula.columns)
        )

    def __call__(
        self, reading: Any, action: Any, move: Any, xp: Any, others: Mapping[str, Any] | None = None
    ) -> Any:
        """``move`` is the action less the one before. ``others`` are the formula's columns."""
        reward = -sum((x**2).sum(-1) for x in self.terms(reading, action, move))
        if self.formula:
            both = xp.concatenate([reading, action], -1)
            named = {name: both[..., place] for name, place in self.places}
            reward += self.formula({**(others or {}), **named}, xp)
        return reward

    def terms(self, reading: Any, action: Any, move: Any) -> list[Any]:
        """Those that are squared, along the last axis."""
        half = np.array(self.half_ranges)
        found = [self.effort**0.5 / half * action, self.moves**0.5 / half * move]
        for x in self.tracked:
            error = (reading[..., x.reading] - reading[..., x.set_point])[..., None]
            found.append((wrapped(error, x.turn) if x.turn else error) / x.scale)
        return found

    def with_angles(self, turns: Mapping[int, float]) -> "Goal":
        """The error of an angle is taken the short way round, and in radians."""
        tracked = (
            x._replace(turn=turns[x.reading], scale=turns[x.reading] / (2 * np.pi))
            if x.reading in turns
            else x
            for x in self.tracked
        )
        return dataclasses.replace(self, tracked=tuple(tracked))
