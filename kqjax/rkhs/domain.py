"""A product of intervals, ranges of whole numbers and finite sets, as a kernel sees it."""

import dataclasses
import itertools
import math
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

REAL, WHOLE, CATEGORY = "r", "w", "c"


@dataclasses.dataclass(frozen=True)
class Domain:
    """A point is *flat*, with one number a dimension, or a *code*, which the kernel takes.

    They differ in categories, which are numbered from 0 when flat and one-hot in a code, so that
    no two are nearer each other than any other two.
    """

    kinds: str  # a letter a dimension
    least: tuple[float, ...]
    greatest: tuple[float, ...]

    @property
    def dimension(self) -> int:
        return len(self.kinds)

    @cached_property
    def counts(self) -> list[int]:
        """How many coordinates of a code each dimension takes."""
        pairs = zip(self.kinds, self.greatest, strict=True)
        return [int(last) + 1 if kind == CATEGORY else 1 for kind, last in pairs]

    @property
    def width(self) -> int:
        """The length of a code."""
        return sum(self.counts)

    @cached_property
    def spans(self) -> list[slice]:
        """Where each dimension lies in a code."""
        ends = itertools.accumulate(self.counts)
        return [slice(end - count, end) for end, count in zip(ends, self.counts, strict=True)]

    @cached_property
    def source(self) -> np.ndarray:
        """The dimension of each coordinate of a code."""
        return np.repeat(np.arange(self.dimension), self.counts)

    @cached_property
    def firsts(self) -> np.ndarray:
        """The first coordinate of each dimension."""
        return np.array([span.start for span in self.spans], int)

    @cached_property
    def hot(self) -> np.ndarray:
        """Which coordinates of a code are one-hot."""
        return self._is(CATEGORY)[self.source]

    @cached_property
    def whole(self) -> np.ndarray:
        """Which coordinates of a code are whole numbers with an order."""
        return self._is(WHOLE)[self.source]

    @cached_property
    def low(self) -> np.ndarray:
        """The lower bound of each coordinate of a code."""
        return np.array(self.least, float)[self.source]

    @cached_property
    def high(self) -> np.ndarray:
        return np.where(self.hot, 1, np.array(self.greatest, float)[self.source])

    @cached_property
    def extent(self) -> np.ndarray:
        """The range of each coordinate of a code, or 1 where it is pinned to one value."""
        return np.where(self.high > self.low, self.high - self.low, 1)

    @cached_property
    def unit_scale(self) -> tuple[np.ndarray, np.ndarray]:
        """The middle and the half range of each coordinate. In those units, one-hot ones stay."""
        middle = np.where(self.hot, 0, (self.low + self.high) / 2)
        return middle, np.where(self.hot, 1, self.extent / 2)

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).all())

    @property
    def discrete(self) -> bool:
        """Whether there are categories only."""
        return set(self.kinds) == {CATEGORY}

    @property
    def combinations(self) -> int:
        """The number of ways to choose all categories."""
        return math.prod(self.counts)

    @property
    def volume(self) -> float:
        return math.prod(size for size in self._sizes.tolist() if size)

    def encode(self, flat: Any) -> Any:
        """Codes, from NumPy or JAX arrays [..., dimension]."""
        if CATEGORY not in self.kinds:
            return flat
        xp = np if isinstance(flat, np.ndarray) else jnp
        spread, labels = flat[..., self.source], np.arange(self.width) - self.firsts[self.source]
        return xp.where(self.hot, spread == labels, spread)

    def decode(self, code: Any) -> Any:
        """The flat points of codes."""
        if CATEGORY not in self.kinds:
            return code
        xp = np if isinstance(code, np.ndarray) else jnp
        parts = [
            code[..., span].argmax(-1) if kind == CATEGORY else code[..., span.start]
            for kind, span in zip(self.kinds, self.spans, strict=True)
        ]
        return xp.stack(parts, -1).astype(code.dtype)

    def snap(self, code: Array) -> Array:
        """``code``, with its whole numbers rounded."""
        return jnp.where(self.whole, jnp.round(code), code) if WHOLE in self.kinds else code

    def from_unit(self, unit: Array) -> Array:
        """The code nearest to a point in units of ``unit_scale``. The highest score is chosen."""
        middle, half = self.unit_scale
        code = self.snap(jnp.clip(middle + half * unit, self.low, self.high))
        if CATEGORY not in self.kinds:
            return code
        return jnp.where(self.hot, self.encode(self.decode(unit)), code)

    def from_uniform(self, uniform: Array) -> Array:
        """Codes of uniformly random points, from numbers [..., dimension] in [0, 1)."""
        least, real = jnp.array(self.least), self._is(REAL)
        if real.all():
            return least + uniform * (jnp.array(self.greatest) - least)
        offset = uniform * jnp.array(self._sizes)
        flat = least + jnp.where(real, offset, jnp.floor(offset))
        return self.encode(jnp.minimum(flat, jnp.array(self.greatest)))

    def grid(self, count: int) -> np.ndarray:
        """Codes of each choice of categories, with at most ``count`` points that fill the rest."""
        ordered = ~self._is(CATEGORY)
        fill = spread_points(int(ordered.sum()), count) if ordered.any() else np.zeros((1, 0))
        low, high = np.array(self.least)[ordered], np.array(self.greatest)[ordered]
        fill = low + fill * (high - low)
        if WHOLE in self.kinds:
            fill = np.unique(np.where(self._is(WHOLE)[ordered], fill.round(), fill), axis=0)
        choices = np.array(list(itertools.product(*map(range, self.counts))), float)
        flat = np.repeat(choices[:, None], len(fill), axis=1)
        flat[..., ordered] = fill
        return self.encode(flat.reshape(-1, self.dimension))

    @property
    def _sizes(self) -> np.ndarray:
        """The length of each interval, and the number of members of everything else."""
        return np.subtract(self.greatest, self.least) + ~self._is(REAL)

    def _is(self, kind: str) -> np.ndarray:
        return np.array([letter == kind for letter in self.kinds], bool)


def spread_points(dimension: int, count: int) -> np.ndarray:
    """Up to ``count`` points that fill the unit box: a grid, or Halton's if that is too coarse."""
    side = int(count ** (1 / dimension) + 1e-9)
    if side >= 3 or dimension == 1:
        axes = np.meshgrid(*[np.linspace(0, 1, side)] * dimension, indexing="ij")
        return np.stack(axes, axis=-1).reshape(-1, dimension)
    from scipy.stats import qmc  # slow to import, and seldom needed

    return qmc.Halton(dimension, scramble=False).random(count)
