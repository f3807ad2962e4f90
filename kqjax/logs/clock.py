"""What a time column says: the order of the rows, the gaps between them, and the sample time."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from kqjax.core.errors import InputError
from kqjax.logs import cells, screening
from kqjax.logs.tables import Table

_UNITS = {"ns": 1e-9, "us|μs|micros": 1e-6, "ms|msec|millis(econds)?": 1e-3, "min(s|utes)?": 60}
_UNITS |= {"h|hrs?|hours?": 3600, "days?": 86_400, "s|secs?|seconds?": 1}
_NAME = re.compile(
    r"(?:(?:t|time|timestamp|date|datetime|elapsed|clock|zeit|utc|local|stamp)[\W_]*)*"
    rf"({'|'.join(_UNITS)})?\W*"
)
_STAMP = re.compile(r"\d:\d\d")
_ALIKE = 1.4  # a step within this factor of the usual one is a step; jitter and rounding stay so
_SAME_RATE = 1.05  # between two runs
_LONG = 10  # steps, that show a rate of their own
_DAY = 86_400


def unnamed(table: Table, titles: Sequence[str]) -> str | None:
    """The one of ``titles`` that plainly holds the time. Of several, the finest."""

    def is_plain(title: str) -> bool:
        column = table.frame[title].head(2000).dropna()
        if column.dtype.kind in "mM" or not len(column):
            return len(column) > 0
        if _STAMP.search(str(column.iloc[0])) and len(str(column.iloc[0])) < 40:
            return bool(column.astype(str).str.contains(_STAMP).mean() > 0.9)
        if not (title.strip() and _NAME.fullmatch(cells.folded(title))):
            return False
        signs = np.sign(np.diff(pd.to_numeric(column, errors="coerce").dropna()))
        # T may be a temperature, and h a level. A clock runs one way, and evenly.
        is_named = "time" in title.casefold() and column.is_unique
        return is_named or ((title == "t" or len(title) > 1) and abs(signs.sum()) > len(signs) / 2)

    found = filter(is_plain, titles)
    return max(found, key=lambda x: table.frame[x].head(2000).nunique(), default=None)


def seconds(table: Table, title: str) -> np.ndarray:
    """NaN where a cell is empty. Plain numbers are seconds, unless the title names a unit."""
    column, place = table.frame[title], table.place(title)
    if column.dtype.kind in "mM":
        return _since_the_first(column)
    first = cells.tidy(next(iter(column.dropna()), 0))
    if not re.search(r"\d[-/:]|\d\.\d+\.\d|\d days?\b|[A-Za-z]{3}\W+\d|^-?P\d*D?T", first):
        mark = table.decimal if "," in first or column.dtype.kind != "O" else None
        words = re.findall(r"[^\W\d_]+", cells.folded(f"{title} {first}"))
        factors = (x for unit, x in _UNITS.items() if any(re.fullmatch(unit, w) for w in words))
        values = cells.numbers(column, mark, place)
        # A spreadsheet counts days since 1900.
        is_serial = 2e4 < np.nanmin(values) < 8e4 and 0 < np.nanmedian(abs(np.diff(values))) < 1e-3
        return values * next(factors, _DAY if is_serial else 1)
    texts = column.astype("string").str.strip()
    if re.search(r":\d\d,|[^ -~]|  ", str(column.dropna().iloc[0])):
        texts = texts.map(lambda x: re.sub(r"(?<=:\d\d),", ".", cells.tidy(x)), na_action="ignore")
    readings = [(x, np.flatnonzero(np.isnan(x) & texts.notna())) for x in _readings(texts, first)]
    whole = [x for x, failed in readings if not len(failed)]
    if not whole:
        row = column.index[max(failed[0] for _, failed in readings)]
        raise InputError(f"{place(row)}: cannot read '{texts[row]}' as a time. Use ISO 8601")
    steps = [np.clip(np.diff(x), -_DAY / 2, _DAY / 2) for x in (whole[0], whole[-1])]
    for row in column.index[1:][np.abs(steps[0] - steps[1]) > 1e-3]:
        raise InputError(f"{place(row)}: day and month of '{texts[row]}' are unclear. Use ISO 8601")
    return min(whole, key=np.nanmax)


def _readings(texts: pd.Series, first: str) -> list[np.ndarray]:
    """Each way to read the column: the day may come first or second."""
    if re.match(r"-?\d+ days?\b|-?P\d*D?T", first):
        return [_since_the_first(pd.to_timedelta(texts, errors="coerce"))]
    if re.fullmatch(r"\d+:\d\d(:\d\d)?([.,]\d*)?", first):
        has_hours = texts.str.count(":") == 2
        found = pd.to_timedelta(texts.where(has_hours, "0:" + texts), errors="coerce")
        return [_past_midnight(_since_the_first(found))]
    found = []
    for day in (False,) if re.match(r"\d{4}\D", first) else (False, True):
        with warnings.catch_warnings(action="ignore"):
            layout = "ISO8601" if re.match(r"\d{4}-", first) else guess_datetime_format(first, day)
            dates = pd.to_datetime(texts, format=layout or "mixed", errors="coerce", utc=True)
            # One layout does not cover a day's two halves, or fractions that only some rows have.
            if re.search("[ap]m", first.lower()) or (dates.isna() & texts.notna()).any():
                dates = pd.to_datetime(texts, "coerce", day, utc=True, format="mixed")
        found.append(_since_the_first(dates))
    return [_past_midnight(found[0])] if re.match(r"\d+:[\d:.]+ ?\w\w$", first) else found


def _since_the_first(times: pd.Series) -> np.ndarray:
    return (times - times.min()).dt.total_seconds().to_numpy(float, na_value=np.nan)


def _past_midnight(times: np.ndarray) -> np.ndarray:
    known, times = np.isfinite(times), times.copy()
    times[known] = np.unwrap(times[known], period=_DAY)
    return times


def order(times: np.ndarray, episodes: np.ndarray) -> np.ndarray | None:
    """The rows in order of time, within each of ``episodes``. None if they are so already.

    Where sorting would shuffle two runs together, the clock is taken to have started again.
    """
    within, rows = np.diff(episodes) == 0, np.arange(len(times))
    steps = np.diff(times)[within]
    backward, forward = np.sum(steps < 0), np.sum(steps > 0)
    if not backward:
        return None
    episodes = -episodes if backward > forward else episodes  # so that the last one comes first
    by_time = np.lexsort((times, episodes))
    sorted_steps = np.diff(times[by_time])[np.diff(episodes[by_time]) == 0]
    is_shuffled = min(backward, forward) > len(steps) / 4
    least = np.nanmedian(sorted_steps if is_shuffled else np.abs(steps)) / 2
    if np.isfinite(times).all() and least > 0:
        crowded = np.sum(sorted_steps < least), np.sum(np.abs(steps) < least)
        if crowded[0] <= crowded[1] or (is_shuffled and sorted_steps.all()):
            return by_time
    return rows[::-1] if backward > forward else None


def is_coarse(steps: np.ndarray) -> bool:
    """Whether many rows share their time with the next."""
    return not np.any(steps > 0) or np.sum(steps == 0) > max(np.sum(steps > 0) / 5, 1)


def sample_time(steps: np.ndarray, runs: np.ndarray) -> tuple[float, np.ndarray]:
    """The one sample time, and flags for the ``steps`` that are of another length.

    ``steps`` is NaN where it is not known, and ``runs`` numbers the episodes.
    """
    known = steps > 0
    lengths, run = steps[known], runs[known]
    usual = np.quantile(screening.thinned(lengths), 0.5, method="lower")
    fits = (lengths < _ALIKE * usual) & (lengths > usual / _ALIKE)
    counts, totals = np.bincount(run, fits), np.bincount(run, lengths * fits)
    rates = totals[counts >= _LONG] / counts[counts >= _LONG]
    low, high = np.quantile(screening.thinned(lengths[fits]), [0.1, 0.9])
    apart = np.diff(np.flatnonzero(fits), prepend=-1, append=len(fits))
    lost = ~fits & (np.abs(lengths / usual - np.round(lengths / usual).clip(1)) > 0.25)
    if (
        apart.max() > _LONG
        or high > _ALIKE * low
        or (len(rates) and rates.max() > _SAME_RATE * rates.min())
        or np.any((counts == 0) & (np.bincount(run) > 1))
        or (len(lengths) > _LONG and (fits.mean() < 0.6 or lost.mean() > 0.1))
    ):
        found = pd.Series(lengths).round(3).value_counts(normalize=True)
        shares = ", ".join(f"{x:.3g} s ({share:.0%})" for x, share in found[:4].items())
        raise InputError(
            f"the rows are not at one rate: they are from {lengths.min():.3g} to "
            f"{lengths.max():.3g} s apart, most often {shares}. A controller has one sample time, "
            "so resample them to one, or give only the runs of one rate"
        )
    jumps = np.ones(len(steps), bool)
    jumps[known] = ~fits
    return float(f"{lengths[fits].mean():.4g}"), jumps
