"""Finding what a log holds and does not say: error codes, resets, and marks that nobody named."""

import re
import warnings

import numpy as np

from kqjax.core.errors import TrainingWarning

_FEWEST_ROWS = 30  # to tell what is usual from
_CODES = (-127, -999, -999.9, -9999, -32768, 999, 999.9, 9999, 32767, 65535)
# In spans of the middle 80% of a column: how far out a known code lies, and any repeated value.
_CODE_DISTANCE, _REPEATED_DISTANCE = 3, 50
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


def without_error_codes(obs: np.ndarray, names: list[str]) -> np.ndarray:
    """``obs``, with NaN where a sensor gave a code in place of a reading."""
    if len(obs) < _FEWEST_ROWS:
        return obs
    for i, name in enumerate(names):
        column = obs[:, i]
        usual = column[np.isfinite(column) & ~np.isin(column, _CODES)]
        low, high = np.quantile(usual, [0.1, 0.9]) if len(usual) else (0, 0)
        if high == low:
            continue
        distance = np.maximum(low - column, column - high) / (high - low)
        values, counts = np.unique(column[distance > _CODE_DISTANCE], return_counts=True)
        far = np.maximum(low - values, values - high) > _REPEATED_DISTANCE * (high - low)
        # A sensor that fails jumps to its code, where a plant that hits a stop travels there.
        on_the_way = np.any((distance > _CODE_DISTANCE) & np.isin(column, values[counts == 1]))
        codes = values[np.isin(values, _CODES) | (far & (counts > 1) & ~on_the_way)]
        if len(codes):
            bad, obs = np.isin(column, codes), obs.astype(float)
            obs[bad, i] = np.nan
            say(
                f"'{name}' is {' or '.join(f'{x:g}' for x in codes[:3])} in {bad.sum()} row(s), "
                "far from its other values. That is taken for a sensor's error code, and left out"
            )
    return obs


def wraps(column: np.ndarray, steps: np.ndarray) -> float:
    """The full turn of an angle whose ``steps`` show it to wrap around, or else 0."""
    for turn in TURNS:
        span, sizes = np.nanmax(column) - np.nanmin(column), np.abs(steps) / turn
        around, unclear = np.sum(sizes > 0.8), np.sum((sizes > 0.3) & (sizes <= 0.8))
        if 0.9 * turn < span < 1.001 * turn and around > unclear:
            return turn
    return 0.0


def unmarked_resets(obs: np.ndarray, explained: np.ndarray) -> np.ndarray:
    """Where most columns jump at once, from a row to the next, and that is not ``explained``."""
    steps, votes = np.abs(np.diff(obs.astype(float), axis=0, append=np.nan)), []
    for column, step in zip(obs.T, steps.T, strict=True) if len(obs) >= _FEWEST_ROWS else ():
        if np.isfinite(step).any() and np.nanmedian(step) > 0 and not wraps(column, step):
            least = max(_RESET * np.nanquantile(step, 0.85), _RESET_SPREAD * np.nanstd(column))
            votes.append(step > least)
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
        levels = np.unique(column)
        if 2 < len(levels) <= 8 and not np.any(levels % 1) and len(levels) <= np.ptp(levels) < 10:
            say(
                f"'{name}' takes only the levels {', '.join(f'{x:g}' for x in levels)}, and is "
                "taken as continuous, so the policy may give values between them. If they are "
                "discrete modes, number them without gaps"
            )
