"""A Matérn kernel on s under a full metric, times a parabola in each coordinate of a.

    κ = (1 + r) exp(−r) × ψ(a)·ψ(a′),    r = √3 ‖(s − s′) T‖,    ψ(a) = [1, x, x² − ½h²]

Here x is a's distance from the middle of its range, and h half that range, both in bandwidths.
One-hot coordinates have no square. So one kernel row gives f(s, ·) whole, and with it the maximum.
"""

import math
from collections.abc import Sequence
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from kqjax.rkhs.domain import CATEGORY, Domain
from kqjax.rkhs.kernels.base import Kernel
from kqjax.rkhs.maximize import Search
from kqjax.rkhs.products import dot

_MOST_DIFFERENCES = 32


def _radial(z: Array, centers: Array) -> Array:
    """The kernel's first factor, between embedded points [..., p] and [p, m]."""
    if len(centers) <= _MOST_DIFFERENCES:  # exact for near atoms, but compiled term by term
        terms = [(z[..., i, None] - centers[i]) ** 2 for i in range(len(centers))]
        square = sum(terms[1:], terms[0])
    else:
        square = jnp.sum(z**2, -1)[..., None] + jnp.sum(centers**2, 0) - 2 * dot(z, centers)
    r = jnp.sqrt(3 * jnp.maximum(square, 1e-20))  # not 0, where the root has no gradient
    return (1 + r) * jnp.exp(-r)


class Matern(Kernel):
    transform: Array  # [p, p] T
    offset: Array  # [p] changes no distance, but saves digits if it lies among the points
    domain: Domain = struct.field(pytree_node=False)

    most_dimensions: ClassVar[int] = 76
    most_choices: ClassVar[float] = math.inf
    parabolic: ClassVar[bool] = True

    @classmethod
    def make(cls, bandwidth: Array, domain: Domain) -> Self:
        leading = bandwidth[: -domain.width]
        return cls(bandwidth, jnp.diag(1 / leading), jnp.zeros_like(leading), domain)

    def with_metric(self, transform: Array, offset: Array) -> Self:
        along_axes = 1 / jnp.linalg.norm(transform, axis=1)
        bandwidth = self.bandwidth.at[: len(offset)].set(along_axes)
        return self.replace(bandwidth=bandwidth, transform=transform, offset=offset)

    def metric(self, size: int) -> Array:
        return self.transform

    def widened(self, factors: Array) -> Self:
        transform = self.transform / factors[: len(self.offset), None]
        return super().widened(factors).replace(transform=transform)

    def blended(self, kernels: Sequence[Self]) -> Self:
        side_by_side = jnp.concatenate([k.transform for k in kernels], axis=1)
        transform = jnp.linalg.qr(side_by_side.T, mode="r").T / math.sqrt(len(kernels))
        offset = jnp.mean(jnp.stack([k.offset for k in kernels]), axis=0)
        return super().blended(kernels).with_metric(transform, offset)

    def embed(self, s: Array) -> Array:
        return dot(s - self.offset, self.transform)

    @property
    def middle(self) -> np.ndarray:
        """The code that ψ measures an action from."""
        return np.where(self.domain.hot, 0, (self.domain.low + self.domain.high) / 2)

    @property
    def scale(self) -> Array:
        """The bandwidths of a."""
        return self.bandwidth[-self.domain.width :]

    def features(self, a: Array) -> Array:
        """ψ(a), [..., 1 + 2q], or [..., 1 + q] if there are categories only."""
        x = (a - self.middle) / self.scale
        parts = [jnp.ones_like(x[..., :1]), x]
        if not self.domain.discrete:
            half = self.domain.extent / 2 / self.scale
            parts.append(jnp.where(self.domain.hot, 0, x**2 - 0.5 * half**2))
        return jnp.concatenate(parts, -1)

    def vertex(self, coefficients: Array) -> Array:
        """The code a that maximizes ``coefficients`` · ψ(a)."""
        domain = self.domain
        slope = coefficients[..., 1 : 1 + domain.width]
        if CATEGORY in domain.kinds:
            chosen = domain.encode(domain.decode(slope / self.scale))
            if domain.discrete:
                return chosen
        curvature = coefficients[..., 1 + domain.width :]
        top = self.middle - self.scale * slope / jnp.where(curvature < 0, 2 * curvature, -1)
        end = jnp.where(slope > 0, domain.high, jnp.where(slope < 0, domain.low, top))
        end = jnp.where((slope == 0) & (curvature > 0), domain.high, end)
        a = domain.snap(jnp.where(curvature < 0, jnp.clip(top, domain.low, domain.high), end))
        return jnp.where(domain.hot, chosen, a) if CATEGORY in domain.kinds else a

    def __call__(self, x: Array, centers: Array) -> Array:
        p = len(self.offset)
        return self.leading(x[..., :p], centers) * self.trailing(x[..., p:], centers)

    def leading(self, s: Array, centers: Array) -> Array:
        return _radial(self.embed(s), self.embed(centers[: len(self.offset)].T).T)

    def trailing(self, a: Array, centers: Array) -> Array:
        return dot(self.features(a), self.features(centers[len(self.offset) :].T).T)

    def diagonal(self, x: Array) -> Array:
        return jnp.sum(self.features(x[..., len(self.offset) :]) ** 2, -1)

    def table(self, centers: Array, search: Search | None = None) -> Array:
        """Each center's embedded s, then its ψ(a)."""
        s, a = jnp.split(centers.T, [len(self.offset)], axis=1)
        return jnp.hstack([self.embed(s), self.features(a)]).T

    def on_grid(self, centers: Array, table: Array, search: Search) -> Array:
        return dot(self.features(search.grid), table[len(self.offset) :])

    def best(
        self,
        centers: Array,
        weights: Array,
        table: Array,
        s: Array,
        search: Search,
        starts: Array | None = None,
    ) -> tuple[Array, Array]:
        row = _radial(self.embed(s), table[: len(s)])
        coefficients = dot(table[len(s) :], weights * row)
        a = self.vertex(coefficients)
        return a, dot(self.features(a), coefficients)
