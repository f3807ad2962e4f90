"""The parts of a ridge regression on many rows.

They are taken a block at a time, and the blocks that are not yet filled are skipped. An accelerator
waits for the host after each, which for a batch of seeds costs less than reading the empty ones.
"""

import itertools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from kqjax.core.lanes import lane_by_lane, lane_max
from kqjax.rkhs.products import dot

T = TypeVar("T")
BLOCK = 256  # rows


def in_blocks(rows: Array) -> Array:
    """[n, ...] as [blocks, BLOCK, ...], padded with zeros."""
    padding = [(0, -len(rows) % BLOCK)] + [(0, 0)] * (rows.ndim - 1)
    return jnp.pad(rows, padding).reshape(-1, BLOCK, *rows.shape[1:])


def over_blocks(count: Array, body: Callable[[Array, T], T], start: T) -> T:
    """Fold ``body`` over the blocks that hold the first ``count`` rows."""
    return lax.fori_loop(0, lane_max((count + BLOCK - 1) // BLOCK), body, start)


def put(blocks: Array, index: Array, block: Array) -> Array:
    return lax.dynamic_update_index_in_dim(blocks, block, index, 0)


def map_blocks(function: Callable[[Array], Array], blocks: Array, count: Array) -> Array:
    """``function`` of each block that holds some of the first ``count`` rows, and else zeros."""
    blank = jnp.zeros((len(blocks), *jax.eval_shape(function, blocks[0]).shape))
    return over_blocks(count, lambda i, x: put(x, i, function(blocks[i])), blank)


def factorize(gram: Array, ridge: Array | float, live: Array | None = None) -> Array:
    """The Cholesky factor of ΦᵀΦ + λI. Only the lower triangle of ``gram`` is read."""
    # The floor keeps the factorization finite in float32 however much data there is.
    floor = 4 * jnp.finfo(gram.dtype).eps * jnp.diagonal(gram).max()
    live = jnp.ones(len(gram), bool) if live is None else live
    return _cholesky(gram + jnp.diag(jnp.where(live, jnp.maximum(ridge, floor), 1)))


@lane_by_lane
def _cholesky(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


@lane_by_lane
def solve(lower: Array, right: Array) -> Array:
    return cho_solve((lower, True), right)


@lane_by_lane
def invert(lower: Array) -> Array:
    return solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)


def eigen(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues, rising and never below 0, and the eigenvectors of a symmetric matrix."""
    both = _stacked_eigen(matrix)
    return jnp.maximum(both[0], 0), both[1:]


@lane_by_lane
def _stacked_eigen(matrix: Array) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return jnp.concatenate([values[None], vectors])


def design(
    kernels: Callable[[Array], Array], root: Array, count: Array, blocks: int
) -> tuple[Array, Array]:
    """The features Φ = K Rᵀ in blocks, and the lower triangle of ΦᵀΦ, for a lower triangular R.

    ``kernels`` gives a block of K from its number. Rows from ``count`` on become zero.
    """
    strips = _Strips(root)

    def add_block(i: Array, carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        features = strips.features(up_to(count, i, kernels(i)))
        return put(carry[0], i, features), strips.plus(carry[1], features)

    start = (jnp.zeros((blocks, BLOCK, len(root))), strips.zeros())
    features, sums = over_blocks(count, add_block, start)
    return features, strips.joined(sums)


def up_to(count: Array, index: Array, block: Array) -> Array:
    """The ``index``-th block, with zeros for all but the first ``count`` rows of the whole."""
    return jnp.where(index * BLOCK + jnp.arange(BLOCK)[:, None] < count, block, 0)


class _Strips:
    """Φ and ΦᵀΦ are most of a fit's work. Strips skip R's zeros, and the mirror half."""

    def __init__(self, root: Array) -> None:
        self._size = size = len(root)
        edges = [size * i // 4 for i in range(5)] if size >= 128 else [0, size]
        self._spans = list(itertools.pairwise(edges))
        self._mixers = [root[low:high, :high].T for low, high in self._spans]

    def features(self, k: Array) -> Array:
        return jnp.concatenate([dot(k[:, : len(mixer)], mixer) for mixer in self._mixers], axis=1)

    def zeros(self) -> list[Array]:
        return [jnp.zeros((high - low, high)) for low, high in self._spans]

    def plus(self, sums: list[Array], features: Array) -> list[Array]:
        products = [dot(features.T[low:high], features[:, :high]) for low, high in self._spans]
        return [a + b for a, b in zip(sums, products, strict=True)]

    def joined(self, sums: list[Array]) -> Array:
        return jnp.concatenate([jnp.pad(x, ((0, 0), (0, self._size - x.shape[1]))) for x in sums])


def times(matrix: Array, right: Array, count: Array) -> Array:
    """``matrix @ right``, for a matrix in blocks: [blocks × BLOCK, ...]."""
    return map_blocks(lambda block: dot(block, right), matrix, count).reshape(-1, *right.shape[1:])


def moment(matrix: Array, targets: Array, count: Array) -> Array:
    """``matrixᵀ @ targets``, for a matrix in blocks that is zero past ``count`` rows."""
    # Transposed before the loop: within it, XLA's CPU backend would take a 20 times slower product.
    blocks = jnp.moveaxis(in_blocks(targets), 1, -1)
    blank = jnp.zeros(targets.shape[1:] + matrix.shape[2:])
    return over_blocks(count, lambda i, x: x + dot(blocks[i], matrix[i]), blank).T
