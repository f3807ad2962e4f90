"""Which readings are faults, and the action for one."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kqjax.core.errors import InputError, suggest
from kqjax.core.settings import number
from kqjax.envs.spaces import Numbers, Space, first_numbers
from kqjax.rkhs.domain import CATEGORY, REAL

LARGEST = 2.0**50  # of any sound reading, so that its square does not overflow
_MARGIN = 2  # spans of the data, on either side, so that a real excursion is still controlled
_ERROR_CODES = (-127, -999, -9999, -32768, 999, 9999, 32767, 65535)


class Guard(NamedTuple):
    """What has been chosen in place of the defaults."""

    valid: tuple[tuple[int, float, float], ...] = ()  # a reading's number, its least and greatest
    fallback: tuple[float, ...] | None = None  # an action's code


def valid_range(seen: Array) -> tuple[Array, Array]:
    """From the least and the greatest readings in the data. With no data, there is no limit.

    A reading that hardly moved, such as the room's temperature, gets room by its size. The range
    stops halfway to any usual error code that lies clear of the data.
    """
    low, high = seen.astype(jnp.float32)
    span = jnp.maximum(high - low, jnp.maximum(jnp.abs(low), jnp.abs(high)) / 4)
    margin = jnp.where(span > 0, _MARGIN * span, 1)
    codes = jnp.array(_ERROR_CODES, jnp.float32)[:, None]
    least = jnp.max(jnp.where(codes < low - span / 2, (codes + low) / 2, low - margin), axis=0)
    most = jnp.min(jnp.where(codes > high + span / 2, (codes + high) / 2, high + margin), axis=0)
    ends = (jnp.maximum(least, low - margin), jnp.minimum(most, high + margin))
    is_known = jnp.isfinite(span)
    return jnp.where(is_known, ends[0], -LARGEST), jnp.where(is_known, ends[1], LARGEST)


def changed(
    guard: Guard, readings: Space, actions: Space, valid: Mapping[int | str, Any], fallback: Any
) -> Guard:
    """``guard`` with a user's own limits and action, checked."""
    ranges = {index: ends for index, *ends in guard.valid}
    ranges |= {_index(readings, name): _range(name, ends) for name, ends in valid.items()}
    code = guard.fallback if fallback is None else _code(actions, fallback)
    return Guard(tuple((index, low, high) for index, (low, high) in sorted(ranges.items())), code)


def _index(readings: Space, name: int | str) -> int:
    names = readings.labels("observation")
    if name not in names and str(name) not in map(str, range(len(names))):
        raise InputError(
            f"the policy has no observation '{name}'.{suggest(str(name), names)} Give one of "
            f"{', '.join(names)}, or a number from 0 to {len(names) - 1}"
        )
    index = names.index(name) if isinstance(name, str) and name in names else int(name)
    if readings.domain.kinds[index] == CATEGORY:
        raise InputError(f"'{name}' is discrete: any value but its own choices is a fault already")
    return index


def _range(name: int | str, ends: Any) -> list[float]:
    if np.shape(ends) != (2,):
        raise InputError(f"the valid range of '{name}' must be two numbers, not {ends!r}")
    low, high = (number(f"the valid range of '{name}'", x, float, "[-inf, inf]") for x in ends)
    if low >= high:
        raise InputError(f"the valid range of '{name}' is empty: from {low} to {high}")
    return [low, high]


def _code(space: Space, action: Any) -> tuple[float, ...]:
    """From an action in the environment's own form, or as the flat numbers that an export gives."""
    domain = space.domain
    if isinstance(space, Numbers) or isinstance(action, list):
        try:
            flat = np.asarray(action, float).reshape(domain.dimension) - first_numbers(space)
        except (TypeError, ValueError) as error:
            raise InputError(f"the fallback must be {domain.dimension} number(s)") from error
    else:
        flat = space.flatten(action, np)
    whole = (flat % 1 == 0) | [kind == REAL for kind in domain.kinds]
    slack = 1e-6 * np.abs(flat)  # a bound in float32 may lie just inside the number that was typed
    if not np.all((flat + slack >= domain.least) & (flat - slack <= domain.greatest) & whole):
        raise InputError(f"the fallback {action!r} is not an action of this policy's space")
    return tuple(domain.encode(flat).tolist())
