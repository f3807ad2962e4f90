"""From a table to a time series: screened numbers in order, and where a row does not follow."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kqjax.core.errors import InputError
from kqjax.logs import cells, clock, screening
from kqjax.logs.screening import key, say
from kqjax.logs.tables import Table

_QUALITY = "quality|qual|status|flag|valid|ok|questionable"
_GOOD = re.compile(r"good.*|ok|valid|192(\.0)?")  # 192 is OPC's


class Series(NamedTuple):
    values: np.ndarray
    terminal: np.ndarray
    breaks: dict[str, np.ndarray]  # by cause; "episode ends" is always there
    steps: np.ndarray | None  # the seconds to the next row, where there is a time column
    next_obs: np.ndarray | None  # where the rows are in no order
    skipped: dict[str, int]  # rows that are no samples, by cause


def joined(parts: Sequence[Series]) -> tuple[Series, float | None]:
    """One after another, and their sample time."""
    if len({x.next_obs is None for x in parts}) > 1:
        raise InputError("some of the files have their rows in order of time, and some do not")
    if len({x.steps is None for x in parts}) > 1:
        raise InputError("only some of the files have a time column, so their rates may differ")

    def whole(arrays: list) -> np.ndarray:
        return arrays[0] if len(arrays) == 1 or arrays[0] is None else np.concatenate(arrays)

    values, terminal, steps, next_obs = (whole([x[i] for x in parts]) for i in (0, 1, 3, 4))
    causes = dict.fromkeys(cause for part in parts for cause in part.breaks)
    breaks = {x: whole([p.breaks.get(x, p.terminal < 0) for p in parts]) for x in causes}
    skipped, sample_time = {x: sum(p.skipped[x] for p in parts) for x in parts[0].skipped}, None
    if steps is not None:
        runs = np.cumsum(np.roll(breaks["episode ends"], 1))
        sample_time, breaks["time jumps"] = clock.sample_time(steps, runs)
    return Series(values, terminal, breaks, steps, next_obs, skipped), sample_time


def of_table(table: Table, numeric: list[str], observed: int, marks: list[Any]) -> Series:
    """``numeric`` starts with the ``observed`` observations, and then the first action.

    ``marks`` are the names of the episode, time and terminal columns.
    """
    titles = list(map(table.title, numeric))
    episode, time, terminal = (table.title(x) if isinstance(x, str) else None for x in marks)
    header, named = table.header, {*titles, episode, time, terminal}
    spare = [x for x in header if x not in named and header.count(x) == 1]
    table, has_text_after, skipped = _samples(table, titles)
    table, ends, steps = _in_order(table, episode, time, spare * (marks[1] is None))

    breaks, is_apart = {"episode ends": ends}, np.append(np.diff(table.frame.index) > 1, False)
    if steps is None:
        breaks["text between rows"] = table.frame.index.isin(has_text_after)
        if episode is None and not is_apart[:-1].all():  # unless the file is double-spaced
            breaks["empty row follows"] = is_apart
    columns = {x: _of_good_quality(table, x, spare) for x in dict.fromkeys(titles)}
    values, flags = np.array([columns[x] for x in titles]).T, np.zeros(len(ends))
    if terminal is not None:
        flags = cells.flags(table.frame[terminal], table.place(terminal))
        # A flag on a row with a final state and no action belongs to the step that led there.
        final = (flags == 1) & np.isnan(values[:, observed]) & ~np.roll(ends | (flags == 1), 1)
        flags = np.where(np.roll(final, -1), 1, flags)

    follows = ~np.any([*breaks.values(), flags == 1], axis=0)
    for title in spare:
        _tell_if_it_is_a_mark(table, title, follows, flags)
    stated = _successors(table, titles[:observed], spare)
    if stated is not None:
        following = np.roll(values[:, :observed], -1, axis=0)
        differ = follows & np.any(np.abs(stated - following) > 1e-5 * np.abs(following), axis=1)
        if differ.sum() <= follows.sum() / 2:
            breaks["episode ends"], stated = ends | differ, None
        else:
            stated, steps = (stated, None) if episode is None and time is None else (None, steps)
            say(
                "a next state is not what the next row holds. The next states are used, with the "
                "rows in no order, only if no episode or time column is named"
            )
    return Series(values, flags, breaks, steps, stated, skipped)


def _samples(table: Table, titles: list[str]) -> tuple[Table, np.ndarray, dict[str, int]]:
    """Without units, repeated headers, remarks and padding; and the rows that a remark follows."""
    used = table.frame[list(dict.fromkeys(titles))]
    has_number, has_word = np.zeros((2, len(used)), bool)
    for _, column in used.items():
        if column.dtype.kind in "biuf":
            has_number |= column.notna().to_numpy()
        else:
            codes, texts = cells.distinct(column)
            is_number = np.array([bool(re.match(r"[-+.,]*\d", x)) for x in texts])[codes]
            has_number, has_word = has_number | is_number, has_word | np.not_equal(texts, "")[codes]
    remark = has_word & ~has_number & has_number.any()
    before = used.index[np.roll(remark, -1)].to_numpy()
    table = table.rows(~remark) if remark.any() else table
    numeric = table.frame.select_dtypes("number")
    is_typed = numeric.shape[1] == table.frame.shape[1] and not numeric[-1:].any(axis=None)
    padding = screening.padding([numeric.to_numpy(float)]) if is_typed else 0
    if len(table.frame) - padding < 2:
        raise InputError(f"{table.name} has fewer than two rows of numbers")
    skipped = {"not numbers": int(remark.sum()), "padding": padding}
    return table.rows(slice(len(table.frame) - padding)), before, skipped


def _in_order(
    table: Table, episode: str | None, time: str | None, candidates: list[str]
) -> tuple[Table, np.ndarray, np.ndarray | None]:
    """Also gives where episodes end, and the seconds from each row to the next."""
    labels = np.zeros(len(table.frame), int)
    if episode is not None:
        if (labels := cells.labels(table.frame[episode])).max() < 0:
            raise InputError(f"{table.name}: the episode column '{episode}' is empty")
        take_turns = np.mean(np.diff(labels) != 0) > 0.5 and labels.max() < len(labels) / 2
        if take_turns and labels.min() >= 0:
            table, labels = table.rows(np.argsort(labels, kind="stable")), np.sort(labels)
    runs = np.cumsum((labels < 0) | (np.diff(labels, prepend=-1) != 0))
    title = time or clock.unnamed(table, candidates)
    if title is None:
        return table, np.diff(runs, append=-1) != 0, None
    times = clock.seconds(table, title)
    if (order := clock.order(times, runs)) is not None:
        table, times, runs = table.rows(order), times[order], runs[order]
    ends = np.diff(runs, append=-1) != 0
    steps = np.where(ends, np.nan, np.diff(times, append=np.nan))
    if not clock.is_coarse(steps):
        return table, ends | (steps < 0), steps
    cause = f"{table.place(title)(table.frame.index[0])}: time does not advance from row to row"
    if time is not None:
        raise InputError(
            f"{cause}. Write it with more digits. If rigs take turns, name the episode column"
        )
    say(f"{cause}, so it is used only for the rows' order, and gaps cannot be seen")
    return table, ends, None


def _of_good_quality(table: Table, title: str, spare: list[str]) -> np.ndarray:
    """A column's numbers, but for those that a historian has flagged, in a column beside it."""
    values, name = table.numbers(title), re.escape(key(re.sub(r"[(\[].*", "", title)))
    for other in spare:
        is_own = re.fullmatch(f"{name}({_QUALITY})|({_QUALITY}){name}", key(other))
        if not (is_own or re.fullmatch(_QUALITY, key(other))):
            continue
        codes, texts = cells.distinct(table.frame[other])
        good = np.array([bool(_GOOD.fullmatch(x.casefold())) for x in texts])
        if is_own and not good.any():
            good[np.bincount(codes).argmax()] = True
        if good.any() and (bad := ~(good | np.equal(texts, ""))[codes]).any():
            values = np.where(bad, np.nan, values)
            say(f"'{other}' flags {bad.sum()} reading(s) of '{title}' as bad. They are left out")
    return values


def _successors(table: Table, observations: list[str], spare: list[str]) -> np.ndarray | None:
    """Each observation's next value, if all have a column for it."""
    by_key = {re.sub(r"^next|next$", "", key(x)): x for x in spare if "next" in x.lower()}
    found = [by_key[x] for x in map(key, observations) if x in by_key]
    if 0 < len(found) < len(observations):
        say(f"'{found[0]}' looks like a next state, but is not used: not every observation has one")
    return np.stack(list(map(table.numbers, found)), 1) if len(found) == len(observations) else None


def _tell_if_it_is_a_mark(table: Table, title: str, follows: np.ndarray, flags: np.ndarray) -> None:
    kinds = (screening.TERMINAL, screening.EPISODE, screening.TIMEOUT)
    is_terminal, is_episode, is_timeout = (x.fullmatch(key(title)) for x in kinds)
    if not (is_terminal or is_episode or is_timeout):
        return
    labels = cells.labels(table.frame[title])
    changes = np.any((follows | bool(is_terminal)) & (labels != np.roll(labels, -1)))
    if is_timeout:
        changes = np.any(follows & (labels != np.bincount(labels + 1).argmax() - 1))
    if changes and not (is_terminal and np.any(flags == 1)):
        say(
            f"'{title}' looks like a mark of episodes, and is not used. Name a column that numbers "
            "them as the episode column, and one that flags failures as the terminal column"
        )
