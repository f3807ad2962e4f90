"""Compression that checks its result, and tries again."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kqjax.core.errors import TrainingWarning
from kqjax.policies import teaching

if TYPE_CHECKING:
    from kqjax.policies.policy import Policy

_TRIES, _STATES = 4, 8192
_GOOD, _TOLERATED = 0.02, 0.04  # shares of the return: to stop trying, and to go without a warning
_UNLIKE = 0.05  # of the actions' range, on average, where there is no return to go by


class Episodes(NamedTuple):
    returns: np.ndarray
    observations: np.ndarray  # codes, [episodes, steps, n]; an episode that has ended repeats


# Plays a policy from fixed starts. Gives None if the environment cannot be had.
Trial = Callable[["Policy"], Episodes | None]


def with_trial(policy: Policy, trial: Trial | None) -> Policy:
    """Note where ``policy`` can be tried out. That is no field, so it is never traced or saved."""
    vars(policy)["_trial"] = trial
    return policy


def checked(teacher: Policy, atoms: int, visited: np.ndarray | None) -> Policy:
    """Each try learns more from the states in which the tries before it fell behind."""
    trial = vars(teacher).get("_trial")
    whole = trial(teacher) if trial else None
    if trial is None or whole is None:
        return _compared(teacher, _distilled(teacher, atoms, visited, 0), visited)
    size, total = whole.observations.shape[-1], whole.returns.mean()
    samples = [whole.observations.reshape(-1, size), *([] if visited is None else [visited])]
    tries: list[tuple[float, Policy]] = []
    for number in range(_TRIES):
        rng = np.random.default_rng(number)
        equally = [part[rng.integers(len(part), size=4096)] for part in samples]
        student = _distilled(teacher, atoms, np.concatenate(equally), number)
        found = trial(student)
        tries.append((total - found.returns.mean(), student))
        if tries[-1][0] <= _GOOD * abs(total):
            break
        behind = np.argsort(found.returns - whole.returns)[: max(len(found.returns) // 10, 1)]
        samples.append(found.observations[behind].reshape(-1, size))
    loss, student = min(tries, key=lambda x: np.nan_to_num(x[0], nan=np.inf))
    if not loss <= _TOLERATED * abs(total):
        message = (
            f"with {atoms} atoms the policy earns {total - loss:.4g}, where it earned {total:.4g}, "
            f"in the best of {_TRIES} tries. Allow more atoms"
        )
        warnings.warn(message, TrainingWarning, stacklevel=3)
    return with_trial(student, trial)


def _distilled(teacher: Policy, atoms: int, visited: np.ndarray | None, seed: int) -> Policy:
    obs = teaching.around_atoms(teacher, _STATES)
    if visited is not None:  # half of them, since a small policy will stray a little
        obs[::2] = visited[np.random.default_rng(seed).integers(len(visited), size=_STATES // 2)]
    return teacher.distilled(atoms, obs, seed)


def _compared(teacher: Policy, student: Policy, visited: np.ndarray | None) -> Policy:
    obs = teaching.around_atoms(teacher, 2048) if visited is None else visited
    gap = np.abs(teacher.best_of_each(obs) - student.best_of_each(obs))
    if not (unlike := np.mean(gap / teacher.actions.domain.extent)) <= _UNLIKE:
        message = (
            f"with {student.order} atoms the actions differ by {unlike:.0%} of their range on "
            "average, and there is no environment to try them in. Evaluate the result before you "
            "use it, or allow more atoms"
        )
        warnings.warn(message, TrainingWarning, stacklevel=3)
    return student
