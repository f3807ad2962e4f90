"""Finding the state that a log lacks: angles, past readings, late actions, and a slower pace.

Each candidate gets a quick linear model and a quick kernel model, and is judged by their open-loop
error on held-out segments. These are in NumPy, since each candidate has a shape of its own.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kqjax.envs.memory import Memory
from kqjax.envs.task import MOST_OBSERVATIONS, Task
from kqjax.logs import screening
from kqjax.offline import segments
from kqjax.offline.segments import FOR_THE_VERDICT, Steps

# Past changes of the readings, and past actions, from the simplest on.
_PASTS = ((0, 0), (1, 1), (0, 2), (2, 2), (0, 4), (1, 4), (1, 8), (4, 8), (4, 16))
_WORTHWHILE = 0.75  # a richer candidate must cut the error to this share
_NEGLIGIBLE = 0.01  # of the readings' spread: an error that needs no cutting
_MOVED = 0.5  # of the readings' variance: the plant's pace is the time to move so far
_STEPS_A_PACE = 16, 8  # the fastest and the slowest rate of control that are tried
# A loop's margins rest on the fast part of the response, which shows little in the error. And its
# rollouts are long. So where set points are tracked, these take the place of those above.
_LOOP_WORTHWHILE, _LOOP_NEGLIGIBLE, _LOOP_STEPS_A_PACE = 0.9, 0.002, 40
_SLOW = 24  # rows: under this pace, every row gets an action of its own
_ATOMS, _STARTS, _FOLDS, _MOST_ROWS = 100, 100, (0, 1, 3), 4000
_FINE_ATOMS = 400  # these cut an error that is misfit, but not one that a hidden state causes
_LINEAR_RIDGE, _KERNEL_RIDGE = 1e-6, 1e-5  # a row
_STANDING = 0.9  # the share of steps in which a reading stands still, if it is a setting
_CAUSAL = 3  # times the error must grow without such a reading, for it to count as a cause
_MOST_TURNS = 50  # a reading with a wider range is not tried as an angle


class Fixed(NamedTuple):
    """What the user has fixed. None leaves it to the data."""

    memory: int | None
    hold: int | None
    angles: Sequence[int] | None


class Structure(NamedTuple):
    memory: Memory | None
    is_curved: bool  # whether the kernel model beat the linear one
    inert: tuple[int, ...] = ()  # readings that are found to have no effect on the plant


def choose(task: Task, steps: Steps, set_points: Sequence[int], fixed: Fixed) -> Structure:
    # A set point foretells what the logger will do, and so would pass for a cause of what follows.
    steps = _only(steps, ~np.isin(np.arange(steps.obs.shape[1]), set_points))
    whole, steps = _lively(steps), steps.without(FOR_THE_VERDICT)
    moving = np.mean(steps.obs == steps.next_obs, axis=0) < _STANDING
    own = np.setdiff1d(np.flatnonzero(moving), set_points)
    plain = Memory(task.observations, task.actions)
    angles = _wrapping(steps, own) if fixed.angles is None else _stated(steps, fixed.angles)
    pace = _pace(steps, own, angles)
    is_a_loop = len(set_points) > 0 and not angles
    worthwhile, negligible = (_WORTHWHILE, _NEGLIGIBLE)
    if is_a_loop:
        worthwhile, negligible = _LOOP_WORTHWHILE, _LOOP_NEGLIGIBLE
    span, scores = max(pace if is_a_loop else 2 * pace, 10), {}

    def errors(memory: Memory, judged: np.ndarray = own, atoms: int = _ATOMS) -> np.ndarray:
        key = (memory, judged.tobytes(), atoms)
        if key not in scores:
            scores[key] = _errors(whole, memory, own, judged, span, atoms)
        return scores[key]

    def best(candidates: list[Memory], judged: np.ndarray = own) -> Memory:
        chosen = candidates[0]
        for other in candidates[1:]:
            bar = min(errors(chosen, judged))
            if bar > negligible and min(errors(other, judged)) < worthwhile * bar:
                chosen = other
        return chosen

    holds = [1]
    if pace >= _SLOW and not task.actions.domain.hot.any():
        holds = [pace // n or 1 for n in ([_LOOP_STEPS_A_PACE] if is_a_loop else _STEPS_A_PACE)]
    holds = holds if fixed.hold is None else [fixed.hold]
    found = _with_angles(dataclasses.replace(plain, hold=holds[-1]), angles)
    for i in own if fixed.angles is None and len(own) > 1 else ():
        if i not in angles and 1 < np.ptp(steps.obs[:, i]) / (2 * np.pi) < _MOST_TURNS:
            found = best([found, _with_angles(found, {i: 2 * np.pi})], own[own != i])
    pasts = _PASTS if fixed.memory is None else [(fixed.memory, fixed.memory)]
    richer = [dataclasses.replace(found, changes=n, past_actions=m) for n, m in pasts]
    fitting = [x for x in richer[1:] if x.space.shape[0] <= MOST_OBSERVATIONS]
    found = best(richer[:1] + [x for x in fitting if x.past_actions <= _longest_past(whole)])
    # A past can also make up for a coarse model of the present. So it must beat a fine one too.
    if found != richer[0]:
        is_needed = min(errors(found)) < worthwhile * min(errors(richer[0], own, _FINE_ATOMS))
        found = found if is_needed else richer[0]
    found = best([dataclasses.replace(found, hold=hold) for hold in holds])
    linear, curved = errors(found)
    is_curved = bool(curved < _WORTHWHILE * linear or not len(own))
    # So may any reading that mostly stands still.
    standing = np.setdiff1d(np.flatnonzero(~moving), [*set_points, *found.angles])
    inert: tuple[int, ...] = ()
    if len(standing) and len(own):
        without = min(_errors(_only(whole, moving), found, own, own, span, _ATOMS))
        if without < max(_CAUSAL * min(linear, curved), _NEGLIGIBLE):
            inert = tuple(standing.tolist())
    return Structure(None if found == plain else found, is_curved, inert)


def _lively(steps: Steps) -> Steps:
    """The unbroken rows that vary most. A log may begin at rest."""
    columns, count = np.c_[steps.obs, steps.action], len(steps.row)
    floor = columns.var(axis=0) / 100 + 1e-30
    firsts = np.arange(0, max(count - _MOST_ROWS, 0) + 1, _MOST_ROWS // 8)
    first = max(firsts, key=lambda i: np.log(columns[i : i + _MOST_ROWS].var(0) + floor).mean())
    return steps.where((np.arange(count) - first) // _MOST_ROWS == 0)


def _longest_past(steps: Steps) -> int:
    """That leaves most of a run to learn from."""
    run = segments.runs(steps)
    return int(min(np.median(np.bincount(run)[run]) // 4, _PASTS[-1][1]))


def _only(steps: Steps, kept: np.ndarray) -> Steps:
    return steps._replace(obs=steps.obs * kept, next_obs=steps.next_obs * kept)


def in_words(memory: Memory | None) -> list[str]:
    if memory is None:
        return []
    names = memory.readings.labels("observation")
    units = {turn: "degrees" if turn == 360 else "radians" for turn in memory.turns}
    pairs = zip(memory.angles, memory.turns, strict=True)
    said = [f"takes '{names[i]}' as an angle in {units[turn]}" for i, turn in pairs]
    if memory.hold > 1:
        said.append(f"holds each action for {memory.hold} rows")
    if memory.changes or memory.past_actions:
        said.append(
            f"remembers {memory.changes} change(s) of the readings and "
            f"{memory.past_actions} past action(s)"
        )
    return said


def _with_angles(memory: Memory, turns: dict[int, float]) -> Memory:
    both = dict(sorted((dict(zip(memory.angles, memory.turns, strict=True)) | turns).items()))
    return dataclasses.replace(memory, angles=tuple(map(int, both)), turns=tuple(both.values()))


def _wrapping(steps: Steps, own: np.ndarray) -> dict[int, float]:
    turns = {i: screening.wraps(steps.obs[:, i], (steps.next_obs - steps.obs)[:, i]) for i in own}
    return {i: turn for i, turn in turns.items() if turn}


def _stated(steps: Steps, angles: Sequence[int]) -> dict[int, float]:
    """In degrees if it is seen to wrap so, or its steps or range would be too long in radians."""
    wrapping, moves = _wrapping(steps, np.array(angles, int)), np.abs(steps.next_obs - steps.obs)
    large = (np.quantile(moves, 0.9, axis=0) > 1.5) | (
        np.ptp(steps.obs, axis=0) > 2 * np.pi * _MOST_TURNS
    )
    return {i: wrapping.get(i, screening.TURNS[int(large[i])]) for i in angles}


def _pace(steps: Steps, own: np.ndarray, angles: dict[int, float]) -> int:
    """The rows in which the quickest reading moves by much of its spread, noise aside."""
    obs, run = steps.obs[:, own].copy(), segments.runs(steps)
    for place, i in enumerate(own):
        if i in angles:
            obs[:, place] = np.cos(obs[:, place] * 2 * np.pi / angles[i])
    noise, lag = None, 1
    while len(own) and (same := run[lag:] == run[:-lag]).sum() > len(run) / 2:
        moved = np.mean((obs[lag:] - obs[:-lag])[same] ** 2, axis=0) / (obs.var(axis=0) + 1e-30)
        noise = moved if noise is None else noise
        if np.max(moved - noise) > _MOVED or noise.max() > _MOVED:
            break
        lag = max(lag + 1, int(1.15 * lag))
    return lag


def _errors(
    steps: Steps, memory: Memory, own: np.ndarray, judged: np.ndarray, span: int, atoms: int
) -> np.ndarray:
    """The linear and the kernel model's mean error over ``span`` rows, in the readings' spread."""
    spread, found = steps.without(FOR_THE_VERDICT).obs.std(axis=0)[judged], []
    seen = segments.remembered(steps, memory)
    is_late = segments.ages(seen) >= _longest_past(steps) // memory.hold  # alike for all pasts
    for fold in _FOLDS:
        fitted, tested = seen.without(fold, FOR_THE_VERDICT), seen.where(is_late).within(fold)
        if min(len(fitted.row), len(tested.row)) > 1 and len(judged):
            paths = [_open_loop(fitted, tested, memory, own, n, span) for n in (0, atoms)]
            found.append([np.mean(np.minimum(x[:, judged] / spread, 1)) for x in paths])
    return np.mean(found, axis=0) if found else np.ones(2)


def _open_loop(
    fitted: Steps, tested: Steps, memory: Memory, own: np.ndarray, atoms: int, span: int
) -> np.ndarray:
    """The size of each predicted reading's error. Readings that are not ``own`` are given."""
    predict, goes_on = _quick_model(fitted, memory, atoms), segments.linked(tested)
    row = np.unique(np.linspace(0, len(tested.row) - 1, _STARTS).astype(int))
    obs, found = tested.obs[row], []
    turns = np.zeros(memory.readings.domain.width)
    turns[list(memory.angles)] = memory.turns
    for _ in range(max(span // memory.hold, 1)):
        real = memory.reading(tested.next_obs[row], np)
        reading = real.copy()
        reading[:, own] = memory.reading(predict(obs, tested.action[row]), np)[:, own]
        gap = np.abs(reading - real)
        found.append(np.where(turns > 0, np.minimum(gap, turns - gap), gap))
        obs = memory.advance(obs, tested.action[row], reading, np)[goes_on[row]]
        if not len(row := row[goes_on[row]] + 1):
            break
    return np.concatenate(found)


def _quick_model(
    steps: Steps, memory: Memory, count: int
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """From observations and actions to the next observations' newest part, by ``count`` atoms."""
    from scipy.spatial.distance import cdist

    size, x = memory.present_size, np.c_[steps.obs, steps.action]
    mean, scale = (
        x.mean(axis=0),
        np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf) * x.shape[1] ** 0.5,
    )
    atoms = ((x - mean) / scale)[np.linspace(0, len(x) - 1, count).astype(int)]

    def kernels(z: np.ndarray) -> np.ndarray:
        r = np.sqrt(5) * cdist(z, atoms)
        return (1 + r + r * r / 3) * np.exp(-r)

    def features(x: np.ndarray) -> np.ndarray:
        z = (x - mean) / scale
        return np.c_[kernels(z), z, np.ones(len(z))]

    table, moves = features(x), (steps.next_obs - steps.obs)[:, :size]
    prior = _LINEAR_RIDGE * np.eye(table.shape[1])
    prior[: len(atoms), : len(atoms)] += _KERNEL_RIDGE * kernels(atoms)
    weights = np.linalg.solve(table.T @ table / len(x) + prior, table.T @ moves / len(x))
    low, high = steps.next_obs[:, :size].min(0), steps.next_obs[:, :size].max(0)

    def predict(obs: np.ndarray, action: np.ndarray) -> np.ndarray:
        after = obs[:, :size] + features(np.c_[obs, action]) @ weights
        return np.clip(after, 2 * low - high, 2 * high - low)

    return predict
