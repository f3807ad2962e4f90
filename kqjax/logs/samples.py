"""One table's rows as numbers, with the places where a row does not follow from the one before."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kqjax.core.errors import InputError
from kqjax.logs import cells, screening
from kqjax.logs.sheets import Sheet, find_column

_JUMP = 1.5  # times the usual step in time


class Marks(NamedTuple):
    """The names of the columns that say how rows belong together."""

    episode: str | None
    time: str | None
    terminal: str | None


class Samples(NamedTuple):
    values: np.ndarray
    terminal: np.ndarray
    breaks: dict[str, np.ndarray]  # by cause; "episode ends" is always there
    next_obs: np.ndarray | None  # where the rows are in no order
    remarks: int  # rows that held text

    @classmethod
    def joined(cls, parts: Sequence["Samples"]) -> "Samples":
        if len({part.next_obs is None for part in parts}) > 1:
            raise InputError("some of the files have their rows in order of time, and some do not")
        causes = dict.fromkeys(cause for part in parts for cause in part.breaks)
        return cls(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.terminal for part in parts]),
            {x: np.hstack([p.breaks.get(x, p.terminal < 0) for p in parts]) for x in causes},
            None if parts[0].next_obs is None else np.vstack([p.next_obs for p in parts]),  # type: ignore[misc]
            sum(part.remarks for part in parts),
        )


def samples_of(
    sheet: Sheet, numeric: list[str], observed: int, marks: Marks, decimal: str | None
) -> Samples:
    """``numeric`` starts with the ``observed`` observations, and then the first action."""
    named = [*numeric, *(x for x in marks if x is not None)]
    taken = {find_column(name, sheet.header, sheet.name) for name in named}
    spare = [x for i, x in enumerate(sheet.header) if i not in taken and sheet.header.count(x) == 1]
    successors = _successors(numeric[:observed], spare)
    hints = [x for x in spare if any(kind.fullmatch(screening.key(x)) for kind in _HINTS)]
    table = sheet.cells(names := list(dict.fromkeys([*named, *successors, *hints])))
    texts = dict(zip(names, table.columns, strict=True))
    mark = decimal or cells.decimal_mark((texts[name] for name in numeric), sheet.name)
    parsed = [cells.numbers(texts[name].split("\n"), mark) for name in numeric]
    values, wordy = (np.stack(x, axis=1) for x in zip(*parsed, strict=True))
    # Units, a repeated header or a remark: such a row is no sample, and may stand for a pause.
    remark = wordy.any(1) & ~np.isfinite(values).any(1)
    rows = np.flatnonzero(~remark)

    def place(name: str) -> cells.Place:
        return lambda row: f"{sheet.name}, {sheet.unit} {table.lines[rows[row]]}, column '{name}'"

    def column(name: str) -> list[str]:
        everything = texts[name].split("\n")
        return [everything[row] for row in rows]

    if len(bad := np.argwhere(wordy[rows])):
        row, name = bad[0, 0], numeric[bad[0, 1]]
        raise InputError(f"{place(name)(row)}: '{column(name)[row]}' is not a number")
    if len(rows) < 2:
        raise InputError(f"{sheet.name} has fewer than two rows of numbers")
    adjacent, ends = np.append(np.diff(rows) == 1, True), np.arange(len(rows)) == len(rows) - 1
    if marks.episode is not None:
        labels = _labels(column(marks.episode))
        order = _untangled(labels)
        rows, labels, adjacent = rows[order], labels[order], adjacent | np.any(np.diff(order) != 1)
        ends |= (labels < 0) | (labels != np.roll(labels, -1))
    breaks = {"episode ends": ends}
    if marks.time is not None:
        jumps, restarts = _jumps(column(marks.time), mark, ends, place(marks.time))
        breaks = {"episode ends": ends | restarts, "time jumps": jumps}
    else:
        breaks["text between rows"] = ~adjacent
        blank = np.append(table.after_blank[rows][1:], False)
        if marks.episode is None and not blank[:-1].all():  # unless the file is double-spaced
            breaks["empty row follows"] = blank
    values, terminal = values[rows], np.zeros(len(rows))
    if marks.terminal is not None:
        terminal = cells.flags(column(marks.terminal), place(marks.terminal))
        terminal = _on_the_last_action(terminal, values[:, observed], breaks["episode ends"])
    joined = ~np.any([*breaks.values(), terminal == 1], axis=0)
    for name in hints:
        _tell_if_it_matters(name, column(name), joined, terminal)
    next_obs = None
    if successors:
        stated = np.stack([cells.numbers(column(x), mark)[0] for x in successors], axis=1)
        next_obs = _stated_successors(
            successors[0], stated, values[:, :observed], joined, marks, breaks
        )
    return Samples(values, terminal, breaks, next_obs, int(remark.sum()))


_HINTS = (screening.EPISODE, screening.TERMINAL, screening.TIMEOUT)


def _successors(observations: list[str], spare: list[str]) -> list[str]:
    """The columns that hold each observation's next value, if all have one."""
    by_key = {re.sub(r"^next|next$", "", screening.key(x)): x for x in spare if "next" in x.lower()}
    found = [by_key[x] for x in map(screening.key, observations) if x in by_key]
    if 0 < len(found) < len(observations):
        screening.say(
            f"'{found[0]}' looks like a next state, but not every observation has one. So it is "
            "not used, and the next row is taken to hold the next state"
        )
    return found if len(found) == len(observations) else []


def _stated_successors(
    name: str,
    stated: np.ndarray,
    obs: np.ndarray,
    joined: np.ndarray,
    marks: Marks,
    breaks: dict[str, np.ndarray],
) -> np.ndarray | None:
    """``stated``, if the rows are in no order. Else a break is added wherever it shows one."""
    following = np.roll(obs, -1, axis=0)
    differ = joined & np.any(np.abs(stated - following) > 1e-5 * np.abs(following), axis=1)
    if differ.sum() <= joined.sum() / 2:
        breaks["episode ends"] = breaks["episode ends"] | differ
        return None
    trusted = marks.episode is None and marks.time is None
    screening.say(
        f"'{name}' is not what the next row holds, so "
        + (
            "the rows are taken to be in no order, and it is used as the next state"
            if trusted
            else "it is not used. If the rows are in no order, name no episode or time column"
        )
    )
    return stated if trusted else None


def _tell_if_it_matters(
    name: str, texts: list[str], joined: np.ndarray, terminal: np.ndarray
) -> None:
    labels = _labels(texts)
    if screening.TERMINAL.fullmatch(screening.key(name)):
        if len(set(labels)) > 1 and not np.any(terminal == 1):
            screening.say(
                f"'{name}' looks like a terminal flag, and is not used. If it marks failures, name "
                "it as the terminal column"
            )
    elif screening.EPISODE.fullmatch(screening.key(name)):
        if np.any(joined & (labels != np.roll(labels, -1))):
            screening.say(
                f"'{name}' looks like an episode column, and is not used, so rows are "
                "joined across its changes. If it is one, name it as the episode column"
            )
    elif np.any(joined & (labels != np.bincount(labels + 1).argmax() - 1)):
        screening.say(
            f"'{name}' looks like a flag for an episode's end, and is not used, so rows are joined "
            "across it. Number the episodes in a column, and name that as the episode column"
        )


def _on_the_last_action(terminal: np.ndarray, action: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """A flag on a row with a final state and no action belongs to the step that led there."""
    final = (terminal == 1) & np.isnan(action) & ~np.roll(ends | (terminal == 1), 1)
    return np.where(np.roll(final, -1), 1, terminal)


def _labels(texts: Sequence[str]) -> np.ndarray:
    """A number for each label, in the order of their first rows, and −1 where there is none."""
    numbers: dict[str, int] = {}
    by_text = {}
    for text in dict.fromkeys(texts):
        label = cells.folded(text)
        missing = cells.is_missing(label.lstrip("#"))
        by_text[text] = (
            -1 if missing else numbers.setdefault(label.removesuffix(".0"), len(numbers))
        )
    return np.array([by_text[text] for text in texts])


def _untangled(labels: np.ndarray) -> np.ndarray:
    """The order that puts each episode's rows together, where several take turns."""
    if np.mean(np.diff(labels) != 0) <= 0.5 or labels.max() >= len(labels) / 2 or labels.min() < 0:
        return np.arange(len(labels))
    return np.argsort(labels, kind="stable")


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
