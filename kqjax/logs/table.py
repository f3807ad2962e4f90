"""A log with named columns, from one table or several."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kqjax.core.errors import InputError
from kqjax.envs.spaces import Numbers
from kqjax.logs import formula, screening
from kqjax.logs.cells import folded, tidy
from kqjax.logs.goal import MOVES, Goal, Tracked
from kqjax.logs.log import Log, from_rows, refuse_if_large
from kqjax.logs.samples import Marks, Samples, samples_of
from kqjax.logs.sheets import Sheet, find_column


@dataclasses.dataclass(frozen=True)
class Request:
    """The columns that matter, and what the controller is for."""

    observations: tuple[str, ...]
    actions: tuple[str, ...]
    reward: str | None  # a column, or a formula
    track: Mapping[str, float | str]
    effort: float
    moves: float | None
    marks: Marks

    @property
    def names(self) -> list[str]:
        """By which a header is recognized."""
        others = (self.reward, *self.marks)
        return [*self.observations, *self.actions, *(x for x in others if x is not None)]


def read(sheets: Sequence[Sheet], request: Request, decimal: str | None, space: Any) -> Log:
    """Each sheet holds one or more episodes."""
    header, observations = sheets[0].header, list(request.observations)
    reward = None if request.reward is None else _reward(request.reward, sheets[0])
    pairs = [_tracked(name, x, observations, sheets[0]) for name, x in request.track.items()]
    numeric = [*observations, *request.actions, *(reward.columns if reward else [])]
    parts = [samples_of(x, numeric, len(observations), request.marks, decimal) for x in sheets]
    refuse_if_large("the log", sum(len(part.values) for part in parts))
    rows = Samples.joined(parts)
    obs, action, rest = np.split(
        rows.values, np.cumsum([len(observations), len(request.actions)]), 1
    )
    obs, next_obs = screening.without_error_codes(obs, observations), rows.next_obs

    numbers = [find_column(x, header, sheets[0].name) for x in numeric]
    logged, tracked = numbers[: len(observations) + len(request.actions)], []
    for reading, target in pairs:
        if isinstance(target, float):  # an input of the controller all the same
            observations.append(f"set point of {observations[reading]}")
            obs = np.c_[obs, np.full(len(obs), target)]
            next_obs = None if next_obs is None else np.c_[next_obs, np.full(len(obs), target)]
            logged.insert(target := len(observations) - 1, -1)
        tracked.append(Tracked(reading, target, float(np.nanstd(obs[:, reading])) or 1.0))
    others = dict(zip(reward.columns, rest.T, strict=True)) if reward else {}
    places = zip(others, numbers[len(numbers) - len(others) :], strict=True)
    goal = Goal(
        reward,
        tuple((name, logged.index(number)) for name, number in places if number in logged),
        tuple(tracked),
        request.effort,
        MOVES * bool(tracked) if request.moves is None else request.moves,
        tuple(float(x) or 1.0 for x in (np.nanmax(action, 0) - np.nanmin(action, 0)) / 2),
    )
    rewards = _rewards(goal, obs, action, others, rows.breaks["episode ends"])

    names = (Numbers.unbounded((obs.shape[1],), tuple(observations)), request.actions)
    spaces = names if space is None else (names[0], space)
    log = from_rows(obs, action, rewards, rows.terminal, rows.breaks, spaces, next_obs)
    actions = dataclasses.replace(log.task.actions, names=request.actions)  # type: ignore[call-arg]
    is_column = reward is not None and len(reward.program) == 1
    return dataclasses.replace(
        log,
        left_out=log.left_out | ({"not numbers": rows.remarks} if rows.remarks else {}),
        task=dataclasses.replace(log.task, actions=actions),
        goal=None if is_column and not (tracked or goal.effort or goal.moves) else goal,
    )


def _reward(text: str, sheet: Sheet) -> formula.Formula:
    if any(folded(title) == folded(text) for title in sheet.header):
        return formula.Formula(text, (("column", text),))
    return formula.parse(text, sheet.header)


def _tracked(
    name: str, target: float | str, observations: list[str], sheet: Sheet
) -> tuple[int, int | float]:
    """The number of the observation, and its set point's or that value. Columns may be added."""

    def place(column: str) -> int:
        known = [find_column(x, sheet.header, sheet.name) for x in observations]
        if (number := find_column(column, sheet.header, sheet.name)) not in known:
            observations.append(column)
        return [*known, number].index(number)

    reading, text = place(name), tidy(str(target))
    try:
        value = float(text if isinstance(target, str) else target)
    except ValueError:
        if (set_point := place(text.strip("`"))) == reading:
            raise InputError(f"'{name}' cannot be its own set point") from None
        return reading, set_point
    if not np.isfinite(value):
        raise InputError(f"the set point of '{name}' must be finite, not {target}")
    return reading, value


def _rewards(
    goal: Goal, obs: np.ndarray, action: np.ndarray, others: dict[str, np.ndarray], ends: np.ndarray
) -> np.ndarray:
    move = np.where(np.roll(ends, 1)[:, None], 0, np.nan_to_num(action - np.roll(action, 1, 0)))
    with np.errstate(all="ignore"):
        rewards = goal(obs, action, move, np, others)
    known = np.isfinite(np.column_stack([obs, action, *others.values()])).all(1)
    if goal.formula and len(bad := np.flatnonzero(known & ~np.isfinite(rewards))):
        raise InputError(
            f"the formula '{goal.formula.text}' is not finite in {len(bad)} row(s), first in row "
            f"{bad[0] + 1} of the data"
        )
    return rewards
