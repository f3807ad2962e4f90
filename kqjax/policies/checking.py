"""Compression that checks its result, and tries again."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kqjax.core.errors import TrainingWarning
from kqjax.policies import teaching
from kqjax.policies.distill import distill
from kqjax.policies.policy import Policy, greedy_codes

_TRIES = 4
_GOOD, _TOLERATED = 0.02, 0.04  # shares of the return: to stop trying, and to go without a warning
_UNLIKE = 0.05  # of the actions' range, on average, where there is no return to go by


class Episodes(NamedTuple):
    returns: np.ndarray
    observations: np.ndarray  # codes, [episodes, steps, n]; an episode that has ended repeats


# Plays a policy from fixed starts. Gives None if the environment cannot be had.
Trial = Callable[[Policy], Episodes | None]


def with_trial(policy: Policy, trial: Trial | None) -> Policy:
    """Note where ``policy`` can be tried out. That is no field, so it is never traced or saved."""
    vars(policy)["_trial"] = trial
    return policy


def checked(teacher: Policy, atoms: int, visited: np.ndarray | None) -> Policy:
    """Each try learns more from the states in which the tries before it fell behind."""
    trial = vars(teacher).get("_trial")
    whole = trial(teacher) if trial else None
    if trial is None or whole is None:
        return _compared(teacher, distill(teacher, atoms, visited), visited)
    size, total = whole.observations.shape[-1], whole.returns.mean()
    lessons = [whole.observations.reshape(-1, size), *([] if visited is None else [visited])]
    tries: list[tuple[float, Policy]] = []
    for number in range(_TRIES):
        rng = np.random.default_rng(number)
        equally = [part[rng.integers(len(part), size=4096)] for part in lessons]
        student = distill(teacher, atoms, np.concatenate(equally), number)
        found = trial(student)
        tries.append((total - found.returns.mean(), student))
        if tries[-1][0] <= _GOOD * abs(total):
            break
        behind = np.argsort(found.returns - whole.returns)[: max(len(found.returns) // 10, 1)]
        lessons.append(found.observations[behind].reshape(-1, size))
    loss, student = min(tries, key=lambda x: np.nan_to_num(x[0], nan=np.inf))
    if not loss <= _TOLERATED * abs(total):
        message = (
            f"with {atoms} atoms the policy earns {total - loss:.4g}, where it earned {total:.4g}, "
            f"in the best of {_TRIES} tries. Allow more atoms"
        )
        warnings.warn(message, TrainingWarning, stacklevel=3)
    return with_trial(student, trial)


def _compared(teacher: Policy, student: Policy, visited: np.ndarray | None) -> Policy:
    obs = teaching.around_atoms(teacher, 2048) if visited is None else visited
    gap = np.abs(greedy_codes(teacher, obs) - greedy_codes(student, obs))
    if not (unlike := np.mean(gap / teacher.actions.domain.extent)) <= _UNLIKE:
        message = (
            f"with {student.order} atoms the actions differ by {unlike:.0%} of their range on "
            "average, and there is no environment to try them in. Evaluate the result before you "
            "use it, or allow more atoms"
        )
        warnings.warn(message, TrainingWarning, stacklevel=3)
    return student
