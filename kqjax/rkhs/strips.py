"""A lower triangular root cut into strips of rows, so that a product reads only what is not zero.

A step of the paper's rules is bound by reading R. Strips leave out the upper triangle and the rows
past the last atom. They are copies, since XLA would copy a slice of R at every use.
"""

import itertools

import jax.numpy as jnp
from jax import Array, lax

from kqjax.core.lanes import when_any
from kqjax.rkhs import factor

Strips = tuple[Array, ...]  # each [rows, columns up to its last row]
_MOST, _LOWEST = 8, 64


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
            y, b = factor.project(strip, k[..., :width])
            return (
                lax.dynamic_update_slice_in_dim(sums[0], y, width - height, -1),
                lax.dynamic_update_slice_in_dim(sums[1], sums[1][..., :width] + b, 0, -1),
            )

        sums = when_any(rows > strip.shape[1] - len(strip), add, sums)
    return sums
