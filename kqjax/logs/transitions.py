"""From a time series to transitions, with rewards by the goal that was stated."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kqjax.core.errors import InputError
from kqjax.core.settings import number
from kqjax.envs.goal import MOVES, Goal, Tracked
from kqjax.envs.spaces import Numbers
from kqjax.logs import screening, series
from kqjax.logs.cells import tidy
from kqjax.logs.formula import parse
from kqjax.logs.log import Log, from_rows, refuse_if_large
from kqjax.logs.tables import Table


def read(
    tables: Sequence[Table],
    observations: list[str],
    actions: list[str],
    formula: str | None,
    track: Mapping[str, float | str],
    effort: float,
    moves: float | None,
    marks: list[Any],
    space: Any,
) -> Log:
    """The arguments are those of ``read_log``. Each table holds one or more episodes."""
    if not (observations and actions):
        raise InputError("name the table's columns: observations, actions, and a reward or a goal")
    if not isinstance(track, Mapping) or (formula is None and not track):
        raise InputError(
            "say what the controller is for: name a reward column, give the reward as a formula "
            'over the columns, or track a set point, such as {"T": 45}'
        )
    first = tables[0]
    reward = None if formula is None else parse(str(formula), first.header)
    pairs = [_tracked(str(name), x, observations, first) for name, x in track.items()]
    size, logged = len(observations), [first.title(x) for x in (*observations, *actions)]
    if both := set(logged[:size]) & set(logged[size:]):
        raise InputError(f"'{both.pop()}' cannot be both an observation and an action")
    titles = [*logged, *(x for x in (reward.columns if reward else []) if x not in logged)]
    parts = [series.of_table(x, titles, size, marks) for x in tables]
    refuse_if_large("the log", sum(len(part.values) for part in parts))
    rows, sample_time = series.joined(parts)

    is_column, columns = reward is not None and len(reward.program) == 1, {}
    for i, (title, values) in enumerate(zip(titles, rows.values.T, strict=True)):
        if np.isnan(values).all():
            raise InputError(f"the column '{title}' holds no numbers")
        if is_column and i >= len(logged):
            columns[title] = screening.screened_rewards(values, title, rows.terminal)
        else:
            columns[title] = screening.screened(values, title, not size <= i < len(logged))
    obs, action = (np.array([columns[x] for x in y]).T for y in (logged[:size], logged[size:]))
    next_obs, tracked = screening.screened_table(rows.next_obs, "next state"), []
    for reading, target in pairs:
        if isinstance(target, float):  # an input of the controller all the same
            observations.append(f"set point of {observations[reading]}")
            obs = np.c_[obs, np.full(len(obs), target)]
            next_obs = None if next_obs is None else np.c_[next_obs, np.full(len(obs), target)]
            logged.insert(target := len(observations) - 1, "")
        tracked.append(Tracked(reading, target, float(np.nanstd(obs[:, reading])) or 1.0))
    others = {x: columns[x] for x in reward.columns} if reward else {}
    goal = Goal(
        reward,
        tuple((name, logged.index(name)) for name in others if name in logged),
        tuple(tracked),
        number("effort", effort, float, "[0, inf)"),
        MOVES * bool(tracked) if moves is None else number("moves", moves, float, "[0, inf)"),
        tuple(float(x) or 1.0 for x in (np.nanmax(action, 0) - np.nanmin(action, 0)) / 2),
    )
    rewards = _rewards(goal, obs, action, others, rows.breaks["episode ends"])

    names = (Numbers.unbounded((obs.shape[1],), tuple(observations)), tuple(actions))
    spaces = names if space is None else (names[0], space)
    log = from_rows(obs, action, rewards, rows.terminal, rows.breaks, spaces, next_obs)
    named = dataclasses.replace(log.task.actions, names=tuple(actions))  # type: ignore[call-arg]
    return dataclasses.replace(
        log,
        left_out=log.left_out | {cause: n for cause, n in rows.skipped.items() if n},
        sample_time=sample_time,
        task=dataclasses.replace(log.task, actions=named),
        goal=None if is_column and not (tracked or goal.effort or goal.moves) else goal,
    )


def _tracked(
    name: str, target: float | str, observations: list[str], table: Table
) -> tuple[int, int | float]:
    """The number of the observation, and its set point's or that value. Columns may be added."""

    def place(column: str) -> int:
        if table.title(column) not in map(table.title, observations):
            observations.append(column)
        return list(map(table.title, observations)).index(table.title(column))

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
    known = np.all([np.isfinite(x) for x in (*obs.T, *action.T, *others.values())], axis=0)
    if goal.formula and len(bad := np.flatnonzero(known & ~np.isfinite(rewards))):
        raise InputError(
            f"the formula '{goal.formula.text}' is not finite in {len(bad)} row(s), first in row "
            f"{bad[0] + 1} of the data"
        )
    return np.where(known, rewards, np.nan)  # a comparison or a minimum would hide a missing cell
