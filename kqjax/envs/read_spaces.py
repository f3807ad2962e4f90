"""From gymnax's and Gymnasium's spaces, which have much the same attributes, to kqjax's."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from kqjax.core.errors import InputError
from kqjax.envs.spaces import Group, Numbers, OneOf, Space, Text
from kqjax.rkhs.domain import CATEGORY, REAL, WHOLE


def read_spaces(name: str, observations: Any, actions: Any, limit: float) -> tuple[Space, Space]:
    """``limit`` stands in for an infinite bound of an action."""
    seen, done = _read(name, observations, None), _read(name, actions, limit)
    domain = done.domain
    if not seen.domain.dimension:
        raise InputError(f"{name}'s observation space is empty")
    if CATEGORY not in domain.kinds and (
        np.any(domain.low > domain.high) or np.all(domain.low == domain.high)
    ):
        raise InputError(
            f"{name}'s action space is empty or flat: from {domain.low} to {domain.high}"
        )
    return seen, done


def _read(name: str, space: Any, limit: float | None) -> Space:
    # By the names of its classes, since importing gymnax takes two seconds.
    kinds = {cls.__name__ for cls in type(space).__mro__}
    if "Box" in kinds:
        return _box(space, limit)
    if "Discrete" in kinds:
        return _categories(space.n, getattr(space, "start", 0), space.dtype)
    if "MultiDiscrete" in kinds:
        return _categories(space.nvec, space.start, space.dtype)
    if "MultiBinary" in kinds:
        size = math.prod(space.shape)
        return Numbers(WHOLE, tuple(map(int, space.shape)), "int8", (0.0,) * size, (1.0,) * size)
    if "Text" in kinds:
        return Text("".join(sorted(space.character_set)), space.min_length, space.max_length)
    if not kinds & {"Dict", "Tuple", "OneOf"}:
        raise InputError(
            f"{name} has a {type(space).__name__} space, whose size is not fixed. "
            "Wrap the environment so that it gives and takes a fixed number of values"
        )
    if isinstance(space.spaces, Mapping):
        parts = tuple(_read(name, part, limit) for part in space.spaces.values())
        return Group(parts, tuple(space.spaces))
    parts = tuple(_read(name, part, limit) for part in space.spaces)
    return OneOf((Numbers.finite(len(parts)), *parts)) if "OneOf" in kinds else Group(parts)


def _categories(counts: Any, start: Any, dtype: Any) -> Numbers:
    counts, first = np.broadcast_arrays(np.asarray(counts, np.int64), np.asarray(start, np.int64))
    low, high = tuple(first.ravel().tolist()), tuple((first + counts - 1).ravel().tolist())
    return Numbers(CATEGORY, counts.shape, np.dtype(dtype).name, low, high)


def _box(box: Any, limit: float | None) -> Numbers:
    shape = tuple(np.atleast_1d(np.asarray(box.shape, int)).tolist())
    dtype = np.dtype(box.dtype)
    whole = dtype.kind in "biu"
    low, high = (np.broadcast_to(np.asarray(x, float), shape).ravel() for x in (box.low, box.high))
    # Many environments write their type's largest number where they mean no bound.
    largest = 2**31 - 2 if whole else 1e30
    low, high = np.where(low < -largest, -np.inf, low), np.where(high > largest, np.inf, high)
    if limit is not None:  # exploring and maximizing both need a box
        limit = math.ceil(limit) if whole else limit
        low = np.where(np.isinf(low), np.minimum(-limit, high - limit), low)
        high = np.where(np.isinf(high), np.maximum(limit, low + limit), high)
    kind = WHOLE if whole else REAL
    return Numbers(kind, shape, dtype.name, tuple(low.tolist()), tuple(high.tolist()))
