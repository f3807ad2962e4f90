"""What the expansion, KOMP, the maximizer and the files ask of a kernel."""

from collections.abc import Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from kqjax.rkhs.domain import Domain
from kqjax.rkhs.maximize import Search, maximize
from kqjax.rkhs.products import dot


class Kernel(struct.PyTreeNode):
    """κ((s, a), (s′, a′)) = leading(s, s′) × trailing(a, a′).

    A new kernel needs only ``factor``; the other methods are there to be made faster. Its array
    fields are saved with it, by name. ``centers`` are whole points [d, m], and results [..., m].
    """

    bandwidth: Array  # [d] the length scale along each coordinate

    most_dimensions: ClassVar[int] = 16  # of s and a together
    most_choices: ClassVar[float] = 1024  # of all categories in a together: each is scored
    parabolic: ClassVar[bool] = False  # in the action, so that the best one needs no search

    @classmethod
    def make(cls, bandwidth: Array, domain: Domain) -> Self:
        """The kernel whose last coordinates are the codes of ``domain``."""
        return cls(bandwidth)

    @staticmethod
    def factor(x: Array, centers: Array, bandwidth: Array) -> Array:
        """The kernel over some of the coordinates. It is 1 where x is a center."""
        raise NotImplementedError

    def __call__(self, x: Array, centers: Array) -> Array:
        return self.factor(x, centers, self.bandwidth)

    def leading(self, s: Array, centers: Array) -> Array:
        return self.factor(s, centers[: s.shape[-1]], self.bandwidth[: s.shape[-1]])

    def trailing(self, a: Array, centers: Array) -> Array:
        return self.factor(a, centers[-a.shape[-1] :], self.bandwidth[-a.shape[-1] :])

    def diagonal(self, x: Array) -> Array | int:
        """κ(x, x), as [...] or as one number."""
        return 1

    def metric(self, size: int) -> Array:
        """T, such that ``leading`` falls with the length of (s − s′) T, for s of this size."""
        return jnp.diag(1 / self.bandwidth[:size])

    def widened(self, factors: Array) -> Self:
        """With each coordinate's bandwidth multiplied."""
        return self.replace(bandwidth=self.bandwidth * factors)

    def blended(self, kernels: Sequence[Self]) -> Self:
        """A kernel of this kind that can resolve what each of ``kernels`` does."""
        return self.replace(bandwidth=jnp.min(jnp.stack([k.bandwidth for k in kernels]), axis=0))

    def table(self, centers: Array, search: Search) -> Array:
        """What ``best`` can work out before it knows s and the weights."""
        return self.trailing(search.grid, centers)

    def on_grid(self, centers: Array, table: Array, search: Search) -> Array:
        """``trailing`` at the search's grid."""
        return table

    def best(
        self,
        centers: Array,
        weights: Array,
        table: Array,
        s: Array,
        search: Search,
        starts: Array | None = None,
    ) -> tuple[Array, Array]:
        """The a that maximizes Σ weights · κ(centers, (s, a)), and that sum.

        With s fixed it is a smaller sum, whose amplitudes are computed once. One product scores
        all ``starts``, by default the grid, and the best are refined.
        """
        amplitudes = weights * self.leading(s, centers)
        scores = dot(table if starts is None else self.trailing(starts, centers), amplitudes)
        centers, bandwidth = centers[len(s) :], self.bandwidth[len(s) :]
        return maximize(
            lambda a: self.derivatives(a, centers, bandwidth, amplitudes),
            bandwidth,
            search.grid if starts is None else starts,
            scores,
            search,
        )

    @classmethod
    def derivatives(
        cls, a: Array, centers: Array, bandwidth: Array, amplitudes: Array
    ) -> tuple[Array, Array, Array]:
        """g(a) = amplitudes · factor(a), its gradient and its Hessian's diagonal, in bandwidths."""

        def g(offset: Array) -> Array:
            return dot(cls.factor(a + offset * bandwidth, centers, bandwidth), amplitudes)

        here = jnp.zeros_like(a)
        return g(here), jax.grad(g)(here), jnp.diagonal(jax.hessian(g)(here))
