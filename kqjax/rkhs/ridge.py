"""The parts of a ridge regression on many rows, taken a block at a time."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from kqjax.core.lanes import lane_by_lane, lane_max

T = TypeVar("T")
BLOCK = 256  # rows worked on at once; blocks not yet filled cost nothing


def in_blocks(rows: Array) -> Array:
    """[n, ...] as [blocks, BLOCK, ...], padded with zeros."""
    padding = [(0, -len(rows) % BLOCK)] + [(0, 0)] * (rows.ndim - 1)
    return jnp.pad(rows, padding).reshape(-1, BLOCK, *rows.shape[1:])


def over_blocks(count: Array, body: Callable[[Array, T], T], start: T) -> T:
    """Fold ``body`` over the blocks that hold the first ``count`` rows."""
    return lax.fori_loop(0, lane_max((count + BLOCK - 1) // BLOCK), body, start)


def put(blocks: Array, index: Array, block: Array) -> Array:
    return lax.dynamic_update_index_in_dim(blocks, block, index, 0)


def factorize(gram: Array, ridge: Array | float, live: Array) -> Array:
    """The Cholesky factor of ΦᵀΦ + λI. Only the lower triangle of ``gram`` is read."""
    # The floor keeps the factorization finite in float32 however much data there is.
    floor = 4 * jnp.finfo(gram.dtype).eps * jnp.diagonal(gram).max()
    return _cholesky(gram + jnp.diag(jnp.where(live, jnp.maximum(ridge, floor), 1)))


@lane_by_lane
def _cholesky(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


@lane_by_lane
def solve(lower: Array, right: Array) -> Array:
    return cho_solve((lower, True), right)
