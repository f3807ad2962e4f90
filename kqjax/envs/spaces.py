"""Spaces of fixed size, and the way between an environment's own values and flat numbers."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kqjax.core.errors import InputError
from kqjax.rkhs.domain import CATEGORY, REAL, Domain


@dataclasses.dataclass(frozen=True)
class Space:
    """``xp`` is ``numpy`` on the host and ``jax.numpy`` in compiled code. Values may be batches."""

    @cached_property
    def domain(self) -> Domain:
        raise NotImplementedError

    def flatten(self, value: Any, xp: Any) -> Any:
        """Floats [..., dimension]."""
        raise NotImplementedError

    def unflatten(self, flat: Any, xp: Any) -> Any:
        raise NotImplementedError

    def labels(self, name: str) -> list[str]:
        """What to call each dimension."""
        return [f"{name}[{i}]" for i in range(self.domain.dimension)]

    def encode(self, value: Any, xp: Any = jnp) -> Any:
        """The code of ``value``, as the kernel takes it."""
        return self.domain.encode(self.flatten(value, xp))

    def decode(self, code: Any, xp: Any = jnp) -> Any:
        return self.unflatten(self.domain.decode(code), xp)

    def describe(self) -> dict[str, Any]:
        """Plain data for JSON, from which ``from_description`` makes the space again."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        plain = {
            name: [x.describe() if isinstance(x, Space) else x for x in value]
            if isinstance(value, tuple)
            else value
            for name, value in fields.items()
        }
        return {"type": type(self).__name__, **plain}


@dataclasses.dataclass(frozen=True)
class Numbers(Space):
    """An array: a Box, Discrete, MultiDiscrete or MultiBinary."""

    kind: str  # as in ``Domain``
    shape: tuple[int, ...]
    dtype: str
    low: tuple[float, ...]  # flat, and maybe infinite
    high: tuple[float, ...]
    names: tuple[str, ...] = ()  # of a log's columns

    @classmethod
    def box(cls, low: np.ndarray, high: np.ndarray, names: tuple[str, ...] = ()) -> Numbers:
        least, greatest = (tuple(map(float, x.flat)) for x in (low, high))
        return cls(REAL, low.shape, "float32", least, greatest, names)

    @classmethod
    def unbounded(cls, shape: tuple[int, ...], names: tuple[str, ...] = ()) -> Numbers:
        return cls.box(np.full(shape, -np.inf), np.full(shape, np.inf), names)

    @classmethod
    def finite(cls, count: int, first: int = 0, names: tuple[str, ...] = ()) -> Numbers:
        return cls(CATEGORY, (), "int64", (first,), (first + count - 1,), names)

    @cached_property
    def domain(self) -> Domain:
        first = self._bounds[0] if self.kind == CATEGORY else 0
        least, greatest = (tuple(map(float, x - first)) for x in self._bounds)
        return Domain(self.kind * len(self.low), least, greatest)

    @cached_property
    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.low), np.array(self.high)

    def flatten(self, value: Any, xp: Any) -> Any:
        try:
            x = xp.asarray(value) if self.kind == CATEGORY else xp.asarray(value, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"must be numbers of shape {self.shape}, not {value!r}") from error
        batch = x.shape[: x.ndim - len(self.shape)]
        if x.shape != batch + self.shape:
            raise InputError(f"must end in shape {self.shape}, not {x.shape}")
        x = x.reshape(*batch, len(self.low))
        return (x - self._bounds[0]).astype(float) if self.kind == CATEGORY else x

    def unflatten(self, flat: Any, xp: Any) -> Any:
        low, high = self._bounds
        if self.kind == CATEGORY:
            flat = flat.astype("int32") + low.astype("int64" if xp is np else "int32")
        elif self.kind == REAL:
            dtype = self.dtype if xp is np else jax.dtypes.canonicalize_dtype(self.dtype)
            bounds = self._inner_bounds if xp is np else inner_bounds(low, high, dtype)
            flat = xp.clip(flat.astype(dtype), *bounds)
        elif xp is np:
            flat = np.clip(flat.round(), low, high)
        value = flat.reshape(flat.shape[:-1] + self.shape)
        if xp is not np:
            return value if self.kind == REAL else value.astype(jnp.result_type(self._on_device))
        value = value.astype(self.dtype)
        return value[()] if self.kind == CATEGORY else value

    @cached_property
    def _inner_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return inner_bounds(*self._bounds, self.dtype)

    @property
    def _on_device(self) -> str:
        return "int32" if self.dtype == "int64" else self.dtype

    def labels(self, name: str) -> list[str]:
        return list(self.names) or ([name] if self.shape == () else super().labels(name))


@dataclasses.dataclass(frozen=True)
class Group(Space):
    """A Dict if it has keys, else a Tuple."""

    parts: tuple[Space, ...]
    keys: tuple[Any, ...] | None = None

    @cached_property
    def domain(self) -> Domain:
        domains = [part.domain for part in self.parts]
        return Domain(
            "".join(d.kinds for d in domains),
            tuple(x for d in domains for x in d.least),
            tuple(x for d in domains for x in d.greatest),
        )

    def flatten(self, value: Any, xp: Any) -> Any:
        try:
            items = list(value) if self.keys is None else [_item(value, key) for key in self.keys]
        except (TypeError, KeyError, AttributeError):
            items = []
        if len(items) != len(self.parts):
            form = f"tuples of {len(self.parts)}" if self.keys is None else f"dicts of {self.keys}"
            raise InputError(f"must be {form}, not {value!r}")
        flats = [part.flatten(item, xp) for part, item in zip(self.parts, items, strict=True)]
        if len({x.shape[:-1] for x in flats}) > 1:
            raise InputError("must have parts that are batches of one size")
        return xp.concatenate(flats, -1)

    def unflatten(self, flat: Any, xp: Any) -> Any:
        items = [part.unflatten(flat[..., span], xp) for part, span in self._spans]
        return tuple(items) if self.keys is None else dict(zip(self.keys, items, strict=True))

    @cached_property
    def _spans(self) -> list[tuple[Space, slice]]:
        edges = itertools.accumulate((part.domain.dimension for part in self.parts), initial=0)
        return list(
            zip(self.parts, itertools.starmap(slice, itertools.pairwise(edges)), strict=True)
        )

    def labels(self, name: str) -> list[str]:
        names = self.keys or [f"{name}[{i}]" for i in range(len(self.parts))]
        return [
            x for part, key in zip(self.parts, names, strict=True) for x in part.labels(str(key))
        ]


def inner_bounds(low: np.ndarray, high: np.ndarray, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest numbers of ``dtype`` within the bounds. The nearest may not be.

    Where it has none within them, both are the nearest.
    """
    with np.errstate(over="ignore"):
        nearest = low.astype(dtype), high.astype(dtype)
    endless = np.array(np.inf, dtype)
    least = np.where(nearest[0] < low, np.nextafter(nearest[0], endless), nearest[0])
    greatest = np.where(nearest[1] > high, np.nextafter(nearest[1], -endless), nearest[1])
    return np.where(least > greatest, nearest[0], least), np.where(
        least > greatest, nearest[0], greatest
    )


def _item(value: Any, key: Any) -> Any:
    return value[key] if isinstance(value, Mapping) else getattr(value, key)


@dataclasses.dataclass(frozen=True)
class OneOf(Group):
    """(which, value). The first part is the choice; the parts not chosen rest near zero."""

    def flatten(self, value: Any, xp: Any) -> Any:
        which, chosen = value
        flat = np.clip(0, self.domain.least, self.domain.greatest)
        part, span = self._spans[1 + int(which)]
        flat[0], flat[span] = which, part.flatten(chosen, np)
        return xp.asarray(flat, float)

    def unflatten(self, flat: Any, xp: Any) -> Any:
        if flat.ndim > 1:
            return [self.unflatten(row, xp) for row in flat]
        part, span = self._spans[1 + int(flat[0])]
        return np.int64(flat[0]), part.unflatten(flat[span], xp)


@dataclasses.dataclass(frozen=True)
class Text(Space):
    """A category for each place. Past the shortest length, one more letter ends the text."""

    letters: str
    shortest: int
    longest: int

    @cached_property
    def domain(self) -> Domain:
        last = tuple(float(len(self.letters) - (i < self.shortest)) for i in range(self.longest))
        return Domain(CATEGORY * self.longest, (0.0,) * self.longest, last)

    def flatten(self, value: Any, xp: Any) -> Any:
        if not (isinstance(value, str) and self.shortest <= len(value) <= self.longest):
            raise InputError(f"must be text of up to {self.longest} letters, not {value!r}")
        numbers = [self.letters.find(letter) for letter in value]
        return xp.asarray(numbers + [len(self.letters)] * (self.longest - len(value)), float)

    def unflatten(self, flat: Any, xp: Any) -> Any:
        if flat.ndim > 1:
            return [self.unflatten(row, xp) for row in flat]
        numbers = itertools.takewhile(lambda x: x < len(self.letters), map(int, flat))
        return "".join(self.letters[number] for number in numbers)


def from_description(described: Mapping[str, Any]) -> Space:
    fields: dict[str, Any] = {
        name: tuple(from_description(x) if isinstance(x, dict) else x for x in value)
        if isinstance(value, list)
        else value
        for name, value in described.items()
    }
    kinds = {kind.__name__: kind for kind in (Numbers, Group, OneOf, Text)}
    return kinds[fields.pop("type")](**fields)


def outline(space: Space) -> str:
    """What two spaces must share for a policy to move between them: all but a Box's bounds."""
    if isinstance(space, Group):
        keys = space.keys or range(len(space.parts))
        pairs = (f"{key}: {outline(part)}" for key, part in zip(keys, space.parts, strict=True))
        return f"{{{', '.join(pairs)}}}"
    if isinstance(space, Numbers) and space.kind != CATEGORY:
        return f"numbers of shape {space.shape}"
    return f"{math.prod(space.domain.counts)} choices"


def first_numbers(space: Space) -> np.ndarray:
    """For each dimension, the environment's number for category 0, or else 0."""
    if isinstance(space, Group):
        return np.concatenate([np.zeros(0), *map(first_numbers, space.parts)])
    if isinstance(space, Numbers) and space.kind == CATEGORY:
        return np.array(space.low, float)
    return np.zeros(space.domain.dimension)
