"""Finding what a log holds and does not say: error codes, resets, and marks that nobody named."""

import re
import warnings
from typing import Any

import numpy as np

from kqjax.core.errors import TrainingWarning

_FEWEST_ROWS = 30  # to tell what is usual from
_CODES = (-127, -999, -999.9, -9999, -32768, 999, 999.9, 9999, 32767, 65535)
# In spans of the middle 80% of a column: how far out a known code lies, and any repeated value.
_CODE_DISTANCE, _REPEATED_DISTANCE = 3, 50
_OVERFLOW = 1e30  # instruments write 9.9e37, and programs the largest float
_WILD = 10  # times the steps that nine in ten stay below
_SAMPLE, _FEWEST_PADDED = 20_000, 5  # rows
_RESET = 4  # times the steps that 85% of a column's stay below
_RESET_SPREAD = 0.25  # and at least this much of its standard deviation
TURNS = (2 * np.pi, 360.0)
_ID = r"(id|ids|idx|index|no|nr|num|number)?"
EPISODE = re.compile(rf"(episode|ep|run|trial|rollout|traj|trajectory|session|experiment)s?{_ID}")
TERMINAL = re.compile(r"(is)?(terminals?|terminated|terminations?|dones?|failed|failure|tripped)")
TIMEOUT = re.compile(r"(is)?(timeouts?|truncated|truncations?|timelimit|last|episodeends?)")


def key(name: str) -> str:
    """A name without its letter case and its punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


def say(message: str) -> None:
    warnings.warn(message, TrainingWarning, stacklevel=5)


def screened(column: np.ndarray, name: str, is_measured: bool = True) -> np.ndarray:
    """With NaN for error codes and lone wild readings. A command may jump, and a reading not."""
    column = _without(column, name, _error_codes(column, is_measured), "a sensor's error code")
    return _without(column, name, _wild(column, is_measured), "a lone wild reading")


def screened_table(table: Any, name: str, is_measured: bool = True) -> Any:
    if np.ndim(table) != 2 or table.dtype.kind != "f":
        return table
    return np.array([screened(x, f"{name}[{i}]", is_measured) for i, x in enumerate(table.T)]).T


def screened_rewards(rewards: np.ndarray, name: str, terminal: np.ndarray) -> np.ndarray:
    """A rare reward is no outlier, and a failure's may be any number."""
    bad = _error_codes(rewards, False) & (terminal != 1)
    return _without(rewards, name, bad, "a sensor's error code")


def _without(column: np.ndarray, name: str, bad: np.ndarray, kind: str) -> np.ndarray:
    if not bad.any():
        return column
    say(
        f"'{name}' is {' or '.join(f'{x:g}' for x in np.unique(column[bad])[:3])} in {bad.sum()} "
        f"row(s), far from its other values. That is taken for {kind}, and left out"
    )
    return np.where(bad, np.nan, column)


def thinned(column: np.ndarray) -> np.ndarray:
    """Enough of its finite numbers to tell what is usual."""
    if len(column) > _SAMPLE:
        column = column[np.random.default_rng(0).integers(len(column), size=_SAMPLE)]
    return column[np.isfinite(column)]


def _error_codes(column: np.ndarray, is_measured: bool) -> np.ndarray:
    usual = thinned(column)
    usual = usual[~np.isin(usual, _CODES) & (np.abs(usual) < _OVERFLOW)]
    if len(usual) < _FEWEST_ROWS or not np.ptp(usual):
        return np.zeros(len(column), bool)
    low, high = np.quantile(usual, [0.1, 0.9])
    low, high = (usual.min(), usual.max()) if low == high else (low, high)
    reach = _CODE_DISTANCE * (high - low)
    is_out = (column < low - reach) | (column > high + reach)
    values, counts = np.unique(column[is_out], return_counts=True)
    is_code = np.isin(values, _CODES) | (np.abs(values) >= _OVERFLOW)
    # A sensor that fails jumps to its code, where a plant that hits a stop travels there.
    if is_measured and not np.any((counts == 1) & ~is_code):
        is_code |= np.maximum(low - values, values - high) > _REPEATED_DISTANCE * (high - low)
    # These codes are no rarity among a column's own values, so they stand out less.
    near = [x for x in _CODES if x < 0 <= usual.min() and -x > np.ptp(usual) / 2]
    return np.isin(column, [*values[is_code], *near])


def _wild(column: np.ndarray, is_measured: bool) -> np.ndarray:
    """Rare readings that are far from both neighbours, which agree with each other."""
    found, steps = np.zeros(len(column), bool), np.abs(np.diff(column.astype(float, copy=False)))
    if len(usual := thinned(steps)) < _FEWEST_ROWS:
        return found
    pace = np.quantile(usual, 0.9)
    rows = np.flatnonzero(np.minimum(steps[:-1], steps[1:]) > _WILD * pace) + 1
    rows = rows[np.abs(column[rows + 1] - column[rows - 1]) < steps[rows] / _WILD + 2 * pace]
    if not 0 < len(rows) <= max(len(column) // 100, 1) or wraps(column, steps):
        return found
    others = np.delete(column, rows)
    low, high = np.nanmin(others), np.nanmax(others)
    is_far = np.maximum(low - column[rows], column[rows] - high) > high - low
    is_abrupt = (steps[rows] > (high - low) / 4) & (is_measured and pace > 0)
    found[rows] = (is_far | is_abrupt) & (high > low)
    return found


def padding(arrays: list[np.ndarray]) -> int:
    """The number of last rows that are zero in all ``arrays``, as in a buffer that is not full."""
    if any(x[-1].any() for x in arrays):
        return 0
    filled = np.any([x.reshape(len(x), -1).any(axis=1) for x in arrays], axis=0)
    count = int(np.argmax(filled[::-1]))
    if count < _FEWEST_PADDED:
        return 0
    say(f"the last {count} rows are all zero. They are taken for a buffer's padding, and left out")
    return count


def wraps(column: np.ndarray, steps: np.ndarray) -> float:
    """The full turn of an angle whose ``steps`` show it to wrap around, or else 0."""
    span = np.nanmax(column) - np.nanmin(column)
    for turn in TURNS:
        if 0.9 * turn < span < 1.001 * turn:
            sizes = np.abs(steps) / turn
            if np.sum(sizes > 0.8) > np.sum((sizes > 0.3) & (sizes <= 0.8)):
                return turn
    return 0.0


def unmarked_resets(obs: np.ndarray, action: np.ndarray, explained: np.ndarray) -> np.ndarray:
    """Where most columns jump at once, from a row to the next, and that is not ``explained``.

    A response to a step of a set point or an action follows that step, or goes on for some rows.
    """
    votes, explained = [], explained.copy()
    columns = [*obs.T, *action.reshape(len(obs), -1).T] if len(obs) >= _FEWEST_ROWS else []
    for i, column in enumerate(columns):
        step = np.abs(np.diff(column.astype(float, copy=False), append=np.nan))
        if len(usual := thinned(step)) and np.median(usual) == 0:
            explained |= np.roll(step > 0, 1)
        elif len(usual) and i < obs.shape[1] and not wraps(column, step):
            least = max(_RESET * np.quantile(usual, 0.85), _RESET_SPREAD * thinned(column).std())
            goes_on = np.fmax(np.roll(step, 1), np.roll(step, -1)) > step / 2
            votes.append((step > least) & ~goes_on)
    jumps = np.mean(votes, axis=0) > 0.5 if votes else np.zeros(len(obs), bool)
    jumps &= ~explained
    if jumps.any():
        say(
            f"the observations jump in {jumps.sum()} place(s), first after row {jumps.argmax()}, "
            "and nothing marks an episode's end. These are taken for resets, but smaller ones "
            "would be missed. Mark the episodes: with an episode column, or with timeouts"
        )
    return jumps


def modes_with_gaps(action: np.ndarray, names: list[str]) -> None:
    """Whole numbers with a gap may be modes, between which there is nothing."""
    for column, name in zip(action.T, names, strict=True):
        levels = np.unique(column[:_SAMPLE])
        if 2 < len(levels) <= 8 and not np.any(levels % 1) and len(levels) <= np.ptp(levels) < 10:
            say(
                f"'{name}' takes only the levels {', '.join(f'{x:g}' for x in levels)}, and is "
                "taken as continuous, so the policy may give values between them. If they are "
                "discrete modes, number them without gaps"
            )
