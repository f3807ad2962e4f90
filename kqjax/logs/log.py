"""Logged transitions, checked, whatever they were read from."""

import dataclasses
from typing import Any

import numpy as np

from kqjax.core.errors import InputError
from kqjax.envs.goal import Goal
from kqjax.envs.read_spaces import read_spaces
from kqjax.envs.spaces import Numbers, Space
from kqjax.envs.task import Task
from kqjax.logs import screening
from kqjax.rkhs.domain import CATEGORY

NAME = "the logged data"
MOST_ROWS, MOST_BYTES = 5_000_000, 2 * 10**9
_MOST_CHOICES = 32


@dataclasses.dataclass(frozen=True, repr=False)
class Log:
    """Transitions, one a row, from ``kqjax.read_log``. Observations and actions are flat."""

    observations: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    next_observations: np.ndarray
    terminated: np.ndarray
    left_out: dict[str, int]  # rows that gave no transition, by cause
    # The rest is internal.
    starts: np.ndarray  # which rows begin an episode
    task: Task
    goal: Goal | None = None  # where the rewards were worked out, and not logged
    sample_time: float | None = None  # in seconds, where there is a time column; public
    warnings: tuple[str, ...] = ()  # that reading it gave

    def __len__(self) -> int:
        return len(self.rewards)

    def __repr__(self) -> str:
        causes = ", ".join(f"{count} ({cause})" for cause, count in self.left_out.items())
        kept = f"{len(self)} transitions in {self.starts.sum()} episode(s)"
        kept += f", {self.sample_time:g} s apart" if self.sample_time else ""
        return f"{kept}; rows left out: {causes or 0}"


def refuse_if_large(name: Any, rows: int = 0, size: int = 0) -> None:
    if rows > MOST_ROWS or size > MOST_BYTES:
        found = f"{rows:,} rows" if rows > MOST_ROWS else f"{size / 1e9:.1f} GB"
        limit = f"{MOST_ROWS:,} rows and {MOST_BYTES / 1e9:.0f} GB"
        raise InputError(f"{name} has {found}. The limit is {limit}: give a part of it")


def from_rows(
    obs: np.ndarray,
    action: np.ndarray,
    reward: np.ndarray,
    terminal: np.ndarray,
    breaks: dict[str, np.ndarray],
    spaces: tuple[Space, Any],
    next_obs: np.ndarray | None = None,
) -> Log:
    """From rows in order of time, in which NaN is a missing value.

    Row t holds sₜ and the action then taken. Unless ``next_obs`` is given, s′ is in the next row,
    if none of ``breaks`` marks row t. "episode ends" is the break after which an episode starts.
    """
    obs = obs.reshape(len(obs), -1)
    last = np.arange(len(obs)) == len(obs) - 1
    breaks = breaks | {"episode ends": breaks.get("episode ends", False) | last}
    ended = breaks["episode ends"] | (terminal == 1)
    if next_obs is None and not ended[:-1].any():
        explained = np.any(list(breaks.values()), axis=0)
        breaks["resets"] = screening.unmarked_resets(obs, action, explained)
        ended = ended | breaks["resets"]
    if next_obs is None:
        next_obs = np.roll(obs, -1, axis=0)
        next_obs[terminal == 1] = obs[terminal == 1]
        causes = {cause: marked & (terminal != 1) for cause, marked in breaks.items()}
    else:
        next_obs, causes = next_obs.reshape(obs.shape), {}
    columns = (obs, action, reward, terminal, next_obs)
    whole = [np.isfinite(y) for x in columns for y in x.reshape(len(obs), -1).T]
    causes["missing value"] = ~np.all(whole, axis=0)

    keep, left_out = np.ones(len(obs), bool), {}
    for cause, marked in causes.items():
        if count := int(np.sum(keep & marked)):
            left_out[cause] = count
        keep &= ~marked
    if keep.sum() < 2:
        raise InputError(f"fewer than two transitions are left of {len(obs)} rows: {left_out}")
    episode = np.cumsum(np.roll(ended, 1))[keep]
    kept = slice(keep.sum()) if keep[: keep.sum()].all() else keep  # a slice is the quicker
    obs, action, reward, terminal, next_obs = (x[kept].copy("K") for x in columns)
    task, flat = _task(spaces[0], spaces[1], action)
    starts = np.diff(episode, prepend=-1) != 0
    return Log(obs, flat, reward, next_obs, terminal == 1, left_out, starts, task)


def _task(observations: Space, declared: Any, action: np.ndarray) -> tuple[Task, np.ndarray]:
    """``declared`` is an environment's action space, the names of the actions, or None."""
    if declared is None or isinstance(declared, tuple):
        space: Space = _action_space(action, declared or ())
    else:
        limit = float(np.abs(action).max()) or 1.0
        space = read_spaces(NAME, declared, declared, limit)[1]
    domain = space.domain
    if not isinstance(space, Numbers) or action[0].size != domain.dimension:
        raise InputError(f"actions of shape {action.shape[1:]} do not fit action_space")
    if CATEGORY not in domain.kinds and np.all(domain.low == domain.high):
        raise InputError(f"the logged actions are flat: all are {action[0]}")
    flat, low, high = action.reshape(len(action), -1).astype(float), space.low, space.high
    if space.kind == CATEGORY and np.any(flat != flat.round().clip(low, high)):
        raise InputError(f"actions must be whole numbers from {min(low)} to {max(high)}")
    return Task({"env": NAME}, observations, space), flat


def _action_space(action: np.ndarray, names: tuple[str, ...]) -> Numbers:
    columns = np.asfortranarray(action)  # whose extremes are found ten times sooner
    low, high = np.array(columns.min(0), float), np.array(columns.max(0), float)
    if action[0].size == 1 and (high - low < _MOST_CHOICES or action.dtype.kind in "biu"):
        seen = np.unique(action)
        # A file's spelling, 1 or 1.0, says nothing. There, all whole numbers in a range must occur.
        counted = names and len(seen) <= _MOST_CHOICES and np.all(np.diff(seen) == 1)
        if action.dtype.kind in "biu" or (counted and len(seen) > 1 and seen[0] % 1 == 0):
            return Numbers.finite(int(seen[-1]) - int(seen[0]) + 1, int(seen[0]), names)
    labels = list(names) or [f"action[{i}]" for i in range(low.size)]
    screening.modes_with_gaps(action.reshape(len(action), -1), labels)
    return Numbers.box(low, high, names)
