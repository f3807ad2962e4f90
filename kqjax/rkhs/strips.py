"""A lower triangular root cut into strips of rows, so that a product reads only what is not zero.

A step of the paper's rules is bound by reading R. Strips leave out the upper triangle and the rows
past the last atom. They are copies, since XLA would copy a slice of R at every use.
"""

import itertools
import operator

import jax.numpy as jnp
from jax import Array, lax

from kqjax.core.lanes import lane_max, loops_are_fused, when_any
from kqjax.rkhs import factor

Strips = tuple[Array, ...]  # each [rows, columns up to its last row]
_MOST, _LOWEST = 8, 64
_BLOCK = 8  # rows, which stay in the first cache from one product to the other


def _edges(capacity: int) -> list[tuple[int, int]]:
    if capacity < 2 * _LOWEST:
        return []
    height = max(_LOWEST, -(-capacity // (16 * _MOST)) * 16)
    return list(itertools.pairwise([*range(0, capacity, height), capacity]))


def cut(root: Array) -> Strips:
    """None at all, if ``root`` is too small for them to pay."""
    return tuple(root[low:high, :high] for low, high in _edges(len(root)))


def renew(strips: Strips, root: Array, rows: Array) -> Strips:
    """``cut(root)``, for a ``root`` that has changed only in its first ``rows``."""
    return tuple(
        when_any(rows > low, lambda _, low=low, high=high: root[low:high, :high], strip)  # type: ignore[misc]
        for strip, (low, high) in zip(strips, _edges(len(root)), strict=False)
    )


def project(root: Array, strips: Strips, k: Array, rows: Array) -> tuple[Array, Array]:
    """``factor.project``, for a root whose rows from ``rows`` on are zero."""
    if not strips:
        return factor.project(root, k)
    sums = (jnp.zeros_like(k), jnp.zeros_like(k))
    for strip in strips:

        def add(sums: tuple[Array, Array], strip: Array = strip) -> tuple[Array, Array]:
            height, width = strip.shape
            y, b = _products(strip, k[..., :width], rows - (width - height))
            return (
                lax.dynamic_update_slice_in_dim(sums[0], y, width - height, -1),
                lax.dynamic_update_slice_in_dim(sums[1], sums[1][..., :width] + b, 0, -1),
            )

        sums = when_any(rows > strip.shape[1] - len(strip), add, sums)
    return sums


def _products(strip: Array, k: Array, rows: Array) -> tuple[Array, Array]:
    # Where each trip of a loop is several calls, blocks take ten times as long.
    if k.ndim > 1 or len(strip) % _BLOCK or not loops_are_fused():
        return factor.project(strip, k)
    return lax.platform_dependent(
        cpu=lambda: _in_blocks(strip, k, rows), default=lambda: factor.project(strip, k)
    )


def _in_blocks(strip: Array, k: Array, rows: Array) -> tuple[Array, Array]:
    """With no matrix product, for which XLA would first copy the block."""

    def add(block: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        first = block * _BLOCK
        lines = [_row(strip, first + i) for i in range(_BLOCK)]
        # As one reduction, so that its sums proceed side by side.
        zeros = [jnp.zeros((), k.dtype)] * _BLOCK
        y = lax.reduce([x * k for x in lines], zeros, lambda *x: [*map(operator.add, *x)], (0,))
        features = lax.dynamic_update_slice_in_dim(
            sums[0], jnp.stack(y), first, 0, allow_negative_indices=False
        )
        return features, sums[1] + sum(map(operator.mul, y, lines))

    blocks = lane_max((jnp.minimum(rows, len(strip)) + _BLOCK - 1) // _BLOCK)
    return lax.fori_loop(0, blocks, add, (jnp.zeros(len(strip), k.dtype), jnp.zeros_like(k)))


def _row(strip: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(strip, index, keepdims=False, allow_negative_indices=False)
