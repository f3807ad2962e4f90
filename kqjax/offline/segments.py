"""A log as a controller with memory would have seen it, and the part of it that is held out."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from kqjax.envs.memory import Memory
from kqjax.learners import replay
from kqjax.learners.parts.rows import Rows
from kqjax.logs.log import Log

_ROW_UNIT = 1024  # so that logs of a similar length share their compiled programs
# A log's segments are dealt to five folds. One gives the verdict, and has no part in any choice.
FOLDS, FOR_CHOOSING, FOR_THE_VERDICT = 5, 0, 2
_SEGMENTS, _FEWEST_SEGMENTS = 50, 10  # that a log is cut into
_SEGMENT = 128  # steps, where the log is long enough
_THINNED_SEGMENT = 100
_GUESSED = 2  # with no more past actions, a run's first steps are worth more than they mislead


class Steps(NamedTuple):
    """Transitions as codes, in order within each run of rows."""

    obs: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    next_obs: np.ndarray
    terminal: np.ndarray
    row: np.ndarray  # of the log, at which each begins
    fold: np.ndarray  # −1 for none: the step reaches from one into another, or its past is unknown

    def where(self, chosen: np.ndarray) -> "Steps":
        return Steps(*(x[chosen] for x in self))

    def within(self, *folds: int) -> "Steps":
        return self.where(np.isin(self.fold, folds))

    def without(self, *folds: int) -> "Steps":
        return self.where(~np.isin(self.fold, [*folds, -1]))

    def transitions(self, padding: int = 0) -> replay.Transition:
        flags = self.terminal, np.ones(len(self.row), bool), ~(linked(self) | self.terminal)
        columns = (*(x.astype(float) for x in self[:4]), *flags)
        padded = (np.pad(x, [(0, padding)] + [(0, 0)] * (x.ndim - 1)) for x in columns)
        return replay.Transition(*map(jnp.asarray, padded))

    def rows(self, at_least: int = 0) -> Rows:
        count = len(self.row)
        size = -(-max(count, at_least) // _ROW_UNIT) * _ROW_UNIT
        return Rows(self.transitions(size - count), jnp.int32(count))


def of_log(log: Log, most: int) -> Steps:
    """Past ``most`` rows, evenly spread segments of it."""
    rows = np.arange(len(log))
    if len(log) > most:
        length = min(_THINNED_SEGMENT, max(most // _THINNED_SEGMENT, 1))
        # Gaps of random length, so that the segments cannot fall in step with the episodes.
        gaps = np.random.default_rng(0).integers(len(log) - most + 1, size=-(-most // length))
        rows = rows[:most] + np.repeat(np.sort(gaps), length)[:most]
    readings, actions = log.task.observations.domain, log.task.actions
    action = log.actions[rows].reshape(len(rows), *actions.shape)  # type: ignore[attr-defined]
    obs, next_obs = (
        readings.encode(x[rows] * 1.0) for x in (log.observations, log.next_observations)
    )
    parts = (obs, actions.encode(action, np), log.rewards[rows], next_obs, log.terminated[rows])
    steps = Steps(*parts, rows, 0 * rows)
    return steps._replace(fold=_folds(steps))


def linked(steps: Steps) -> np.ndarray:
    """Whether the next step goes on from this one."""
    follows = np.all(steps.next_obs[:-1] == steps.obs[1:], axis=1) & ~steps.terminal[:-1]
    return np.append(follows, False)


def runs(steps: Steps) -> np.ndarray:
    """The number of each step's unbroken run."""
    return np.cumsum(~np.roll(linked(steps), 1)) - 1


def ages(steps: Steps) -> np.ndarray:
    """How many steps of its run come before each."""
    run = runs(steps)
    return np.arange(len(run)) - np.searchsorted(run, run)


def held(steps: Steps, hold: int) -> Steps:
    """Steps of ``hold`` rows, under their mean action. Each phase gives a run of its own."""
    if hold == 1:
        return steps
    run, index = runs(steps), np.arange(len(steps.row))
    end = np.searchsorted(run, run, side="right") - 1
    last = np.minimum(index + hold - 1, end)
    first = index[(last == index + hold - 1) | steps.terminal[last]]
    first = first[np.lexsort((first, first % hold, run[first]))]
    last = last[first]

    def mean(x: np.ndarray) -> np.ndarray:
        sums = np.concatenate([0 * x[:1], np.cumsum(x, axis=0, dtype=float)])
        return ((sums[last + 1] - sums[first]).T / (last + 1 - first)).T

    return Steps(
        steps.obs[first],
        mean(steps.action),
        mean(steps.reward),
        steps.next_obs[last],
        steps.terminal[last],
        steps.row[first],
        np.where(steps.fold[first] == steps.fold[last], steps.fold[first], -1),
    )


def remembered(steps: Steps, memory: Memory | None) -> Steps:
    """With the observations that a controller with this ``memory`` would have had."""
    if memory is None:
        return steps
    steps = held(steps, memory.hold)
    obs, goes_on = memory.begin(steps.obs, np), np.roll(linked(steps), 1)[:, None]
    for _ in range(max(memory.changes, memory.past_actions)):  # each reaches one step further back
        before = np.roll(memory.advance(obs, steps.action, steps.next_obs, np), 1, axis=0)
        obs = np.where(goes_on, before, obs)
    # What came before a run is a guess. A wrong one would hide a dead time from the whole fit.
    is_guessed = (ages(steps) < memory.past_actions) & (memory.past_actions > _GUESSED)
    after = memory.advance(obs, steps.action, steps.next_obs, np)
    return steps._replace(obs=obs, next_obs=after, fold=np.where(is_guessed, -1, steps.fold))


def _folds(steps: Steps) -> np.ndarray:
    """Of whole runs, if there are enough of them."""
    count, run = len(steps.row), runs(steps)
    length = max(count // _SEGMENTS, min(count // _FEWEST_SEGMENTS, _SEGMENT), 1)
    if run[-1] + 1 >= _FEWEST_SEGMENTS:
        return run // max(round(length * (run[-1] + 1) / count), 1) % FOLDS
    return np.arange(count) // length % FOLDS
