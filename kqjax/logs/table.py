"""A log with named columns: a CSV file or a data frame."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kqjax.core.errors import InputError
from kqjax.envs.spaces import Numbers
from kqjax.logs import cells, csv_file
from kqjax.logs.log import Log, from_rows, refuse_if_large

_JUMP = 1.5  # times the usual step in time


@dataclasses.dataclass(frozen=True)
class Columns:
    """The names of the columns that matter."""

    observations: tuple[str, ...]
    actions: tuple[str, ...]
    reward: str
    episode: str | None
    time: str | None
    terminal: str | None

    @property
    def numeric(self) -> list[str]:
        return [*self.observations, *self.actions, self.reward]

    @property
    def all(self) -> list[str]:
        return self.numeric + [x for x in (self.episode, self.time, self.terminal) if x is not None]


def read_csv(
    path: Path, columns: Columns, encoding: str | None, decimal: str | None, space: Any
) -> Log:
    table = csv_file.read_columns(path, columns.all, encoding)
    return _from_text(path, "line", table, columns, decimal, space)


def from_frame(frame: Any, columns: Columns, decimal: str | None, space: Any) -> Log:
    """By way of text, so that a frame and a file are read by the same rules."""
    refuse_if_large("the data frame", len(frame))
    titles = list(frame.columns)
    header = [str(title) for title in titles]
    texts = []
    for name in columns.all:
        values = list(frame[titles[csv_file.find_column(name, header, "the data frame")]])
        texts.append("\n".join(str(x).replace("\n", " ").replace("0 days ", "") for x in values))
    table = csv_file.Cells(texts, np.arange(len(frame)), np.zeros(len(frame), bool))
    return _from_text("the data frame", "row", table, columns, decimal, space)


def _from_text(
    source: object,
    unit: str,
    table: csv_file.Cells,
    columns: Columns,
    decimal: str | None,
    space: Any,
) -> Log:
    texts = dict(zip(columns.all, table.columns, strict=True))
    mark = decimal or cells.decimal_mark((texts[name] for name in columns.numeric), source)
    parsed = [cells.numbers(texts[name].split("\n"), mark) for name in columns.numeric]
    values, wordy = (np.stack(x, axis=1) for x in zip(*parsed, strict=True))
    # Units, a repeated header or a remark: such a row is no sample, and may stand for a pause.
    remark = wordy.any(1) & ~np.isfinite(values).any(1)
    rows = np.flatnonzero(~remark)

    def place(name: str) -> cells.Place:
        return lambda row: f"{source}, {unit} {table.lines[rows[row]]}, column '{name}'"

    def column(name: str) -> list[str]:
        everything = texts[name].split("\n")
        return [everything[row] for row in rows]

    if len(bad := np.argwhere(wordy[rows])):
        row, name = bad[0, 0], columns.numeric[bad[0, 1]]
        raise InputError(f"{place(name)(row)}: '{column(name)[row]}' is not a number")
    if len(rows) < 2:
        raise InputError(f"{source} has fewer than two rows of numbers")
    breaks = {}
    if columns.episode is not None:
        breaks["episode ends"] = _changes(column(columns.episode))
    if columns.time is not None:
        ends = breaks.get("episode ends", np.zeros(len(rows), bool))
        jumps, restarts = _jumps(column(columns.time), mark, ends, place(columns.time))
        breaks = {"episode ends": ends | restarts, "time jumps": jumps}
    else:
        breaks["text between rows"] = np.append(np.diff(rows) > 1, False)
        blank = np.append(table.after_blank[rows][1:], False)
        if columns.episode is None and not blank[:-1].all():  # unless the file is double-spaced
            breaks["empty row follows"] = blank
    terminal = np.zeros(len(rows))
    if columns.terminal is not None:
        terminal = cells.flags(column(columns.terminal), place(columns.terminal))

    seen, done = len(columns.observations), len(columns.actions)
    obs, action, reward = np.split(values[rows], [seen, seen + done], axis=1)
    spaces = (
        Numbers.unbounded((seen,), columns.observations),
        columns.actions if space is None else space,
    )
    log = from_rows(obs, action, reward[:, 0], terminal, breaks, spaces)
    actions = dataclasses.replace(log.task.actions, names=columns.actions)  # type: ignore[call-arg]
    left_out = log.left_out | ({"not numbers": int(remark.sum())} if remark.any() else {})
    return dataclasses.replace(
        log, left_out=left_out, task=dataclasses.replace(log.task, actions=actions)
    )


def _changes(labels: Sequence[str]) -> np.ndarray:
    """Where the next row is of another episode. A row with no label is joined to none."""
    spelled = {label: cells.tidy(label).casefold() for label in set(labels)}
    keys = {
        x: None if cells.is_missing(y.lstrip("#")) else y.removesuffix(".0")
        for x, y in spelled.items()
    }
    ids = [keys[label] for label in labels]
    return np.array([a is None or a != b for a, b in zip(ids, [*ids[1:], None], strict=True)])


def _jumps(
    texts: list[str], mark: str, ends: np.ndarray, place: cells.Place
) -> tuple[np.ndarray, np.ndarray]:
    """Where the next row is not one step later, and where the clock starts again."""
    for own_mark in (mark, "," if mark == "." else "."):  # the other columns may hold no fractions
        seconds, wordy = cells.numbers(texts, own_mark)
        if not wordy.any():
            break
    if wordy.any() and np.isfinite(seconds).any():
        raise InputError(f"{place(int(wordy.argmax()))}: '{texts[wordy.argmax()]}' is not a number")
    found = []
    for reading in cells.times(texts, place) if wordy.any() else [seconds]:
        steps = np.append(np.diff(reading), np.nan)
        known = steps[~ends & np.isfinite(steps)]
        if not len(known) or (usual := np.median(known)) <= 0:
            raise InputError(
                f"{place(0)}: time does not advance from row to row. Put the rows in order, and "
                "write the time with more digits, or leave this column out"
            )
        found.append((~((steps < _JUMP * usual) & (steps > 0)), steps < 0))
    if len(differ := np.flatnonzero(found[0][0] != found[-1][0])):
        row = differ[0] + 1
        raise InputError(
            f"{place(row)}: in '{texts[row]}', day and month may be either way. Use ISO 8601"
        )
    return found[0]
