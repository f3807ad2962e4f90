"""A log as a controller with memory would have seen it, and the part of it that is held out."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from kqjax.envs.memory import Memory
from kqjax.learners import replay
from kqjax.learners.parts.rows import Rows
from kqjax.logs.log import Log

_ROW_UNIT = 1024  # so that logs of a similar length share their compiled programs
_HELD_OUT = 5  # one stretch in so many
_STRETCHES, _FEWEST_STRETCHES = 50, 10  # that a log is cut into
_STRETCH = 32  # steps, where the log is long enough
_THINNED_STRETCH = 100


class Steps(NamedTuple):
    """Transitions as codes, in order within each run of rows."""

    obs: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    next_obs: np.ndarray
    terminal: np.ndarray
    row: np.ndarray  # of the log, at which each begins

    def where(self, chosen: np.ndarray) -> "Steps":
        return Steps(*(x[chosen] for x in self))

    def transitions(self) -> replay.Transition:
        floats = (jnp.asarray(x, float) for x in self[:4])
        return replay.Transition(*floats, jnp.asarray(self.terminal), jnp.ones(len(self.row), bool))  # type: ignore[call-arg]

    def rows(self, at_least: int = 0) -> Rows:
        count = len(self.row)
        size = -(-max(count, at_least) // _ROW_UNIT) * _ROW_UNIT
        scalars = np.c_[self.reward, self.terminal, np.ones(count)]
        table = np.pad(
            np.c_[self.obs, self.next_obs, self.action, scalars], ((0, size - count), (0, 0))
        )
        buffer = replay.Buffer(jnp.asarray(table, float), jnp.int32(count), None, self.obs.shape[1])
        return Rows(buffer.unpack(buffer.rows), buffer.added)


def of_log(log: Log, most: int) -> Steps:
    """Past ``most`` rows, evenly spread stretches of it."""
    rows = np.arange(len(log))
    if len(log) > most:
        length = min(_THINNED_STRETCH, max(most // _THINNED_STRETCH, 1))
        # Gaps of random length, so that the stretches cannot fall in step with the episodes.
        gaps = np.random.default_rng(0).integers(len(log) - most + 1, size=-(-most // length))
        rows = rows[:most] + np.repeat(np.sort(gaps), length)[:most]
    readings, actions = log.task.observations.domain, log.task.actions
    action = log.actions[rows].reshape(len(rows), *actions.shape)  # type: ignore[attr-defined]
    obs, next_obs = (
        readings.encode(x[rows] * 1.0) for x in (log.observations, log.next_observations)
    )
    return Steps(
        obs, actions.encode(action, np), log.rewards[rows], next_obs, log.terminated[rows], rows
    )


def linked(steps: Steps) -> np.ndarray:
    """Whether the next step goes on from this one."""
    follows = np.all(steps.next_obs[:-1] == steps.obs[1:], axis=1) & ~steps.terminal[:-1]
    return np.append(follows, False)


def runs(steps: Steps) -> np.ndarray:
    """The number of each step's unbroken run."""
    return np.cumsum(~np.roll(linked(steps), 1)) - 1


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
    return steps._replace(obs=obs, next_obs=memory.advance(obs, steps.action, steps.next_obs, np))


def held_out(steps: Steps, hold: int, fold: int = 2) -> np.ndarray:
    """Which of a log's own steps are kept from a fit: whole runs, if there are enough of them."""
    count, run = len(steps.row), runs(steps)
    length = max(count // _STRETCHES, min(count // _FEWEST_STRETCHES, _STRETCH * hold), 1)
    if run[-1] + 1 >= _FEWEST_STRETCHES:
        return run // max(round(length * (run[-1] + 1) / count), 1) % _HELD_OUT == fold
    return np.arange(count) // length % _HELD_OUT == fold


def split(steps: Steps, memory: Memory | None, fold: int = 2) -> tuple[Steps, Steps]:
    """The steps to fit to, and those to test on. None reaches from one part into the other."""
    hold = memory.hold if memory else 1
    out, seen = held_out(steps, hold, fold), remembered(steps, memory)
    first = np.searchsorted(steps.row, seen.row)
    last = np.minimum(first + hold - 1, len(out) - 1)
    return seen.where(~out[first] & ~out[last]), seen.where(out[first] & out[last])
