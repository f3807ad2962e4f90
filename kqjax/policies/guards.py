"""A user's own limits for a faulty reading, and action for one, checked."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kqjax.core.errors import InputError, suggest
from kqjax.core.settings import number
from kqjax.envs.spaces import Numbers, first_numbers
from kqjax.policies.acting import Guard
from kqjax.policies.policy import Policy, encoded
from kqjax.rkhs.domain import CATEGORY, REAL


def guard_of(policy: Policy, valid: Mapping[int | str, Any], fallback: Any) -> Guard:
    ranges = {index: ends for index, *ends in policy.guard.valid}
    ranges |= {_index(policy, name): _range(name, ends) for name, ends in valid.items()}
    code = policy.guard.fallback if fallback is None else _code(policy, fallback)
    return Guard(tuple((index, low, high) for index, (low, high) in sorted(ranges.items())), code)


def _index(policy: Policy, name: int | str) -> int:
    names = policy.readings.labels("observation")
    if name not in names and str(name) not in map(str, range(len(names))):
        raise InputError(
            f"the policy has no observation '{name}'.{suggest(str(name), names)} Give one of "
            f"{', '.join(names)}, or a number from 0 to {len(names) - 1}"
        )
    index = names.index(name) if isinstance(name, str) and name in names else int(name)
    if policy.readings.domain.kinds[index] == CATEGORY:
        raise InputError(f"'{name}' is discrete: any value but its own choices is a fault already")
    return index


def _range(name: int | str, ends: Any) -> list[float]:
    if np.shape(ends) != (2,):
        raise InputError(f"the valid range of '{name}' must be two numbers, not {ends!r}")
    low, high = (number(f"the valid range of '{name}'", x, float, "[-inf, inf]") for x in ends)
    if low >= high:
        raise InputError(f"the valid range of '{name}' is empty: from {low} to {high}")
    return [low, high]


def _code(policy: Policy, action: Any) -> tuple[float, ...]:
    """From an action in the environment's own form, or as the flat numbers that an export gives."""
    space, domain = policy.actions, policy.actions.domain
    if isinstance(space, Numbers) or isinstance(action, list):
        try:
            flat = np.asarray(action, float).reshape(domain.dimension) - first_numbers(space)
        except (TypeError, ValueError) as error:
            raise InputError(f"the fallback must be {domain.dimension} number(s)") from error
    else:
        flat = domain.decode(np.asarray(encoded("the fallback's parts", space, action)))
    whole = (flat % 1 == 0) | [kind == REAL for kind in domain.kinds]
    slack = 1e-6 * np.abs(flat)  # a bound in float32 may lie just inside the number that was typed
    if not np.all((flat + slack >= domain.least) & (flat - slack <= domain.greatest) & whole):
        raise InputError(f"the fallback {action!r} is not an action of this policy's space")
    return tuple(domain.encode(flat).tolist())
