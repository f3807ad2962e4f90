"""Algebra on a square root R of the inverse Gram matrix: RᵀR = (K + jitter·I)⁻¹.

K's condition number reaches 1e8, which float32 survives in R but not in K⁻¹. R need not be
triangular, so adding and removing an atom are O(M²) with no sequential solve. The rows and
columns of free slots are zero.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import solve_triangular

from kqjax.core.lanes import lane_by_lane, when
from kqjax.rkhs.products import dot

_BLOCK = 8
_FITS_IN_CACHE = 384


def jitter(dtype: Any) -> float:
    """What is added to K's diagonal. In float32, ten times more doubles the model order."""
    return 1e-9 if dtype == jnp.float64 else 1e-6


def pivot_scale(residual: Array, crowded: bool) -> Array:
    """1/√s for a new atom at squared distance ``residual`` from the span of the others.

    Each near twin that joins R magnifies R's rounding. One or two, removed again at once, do no
    harm. Where a ``crowded`` batch of them may come in, s gets a floor, which in float32 is
    1e-4. That overstates the cost of removing them, so the budget still holds.
    """
    s = jnp.maximum(residual, 0) + jitter(residual.dtype)
    return lax.rsqrt(jnp.maximum(s, 1000 * jnp.finfo(s.dtype).eps) if crowded else s)


@lane_by_lane
def factorize(gram: Array, live: Array) -> Array:
    """R, afresh. It holds NaN if rounding has made ``gram`` indefinite."""
    both = live[:, None] & live
    eye = jnp.eye(len(live), dtype=gram.dtype)
    padded = jnp.where(both, gram + jitter(gram.dtype) * eye, eye)
    lower = lax.linalg.cholesky(padded, symmetrize_input=False)
    return jnp.where(both, solve_triangular(lower, eye, lower=True), 0)


def column_squares(rows: Array) -> Array:
    """The diagonal of ``rowsᵀ rows``."""
    # On CPU a large sum becomes a library call, which keeps XLA from compiling the training
    # loop around it into one function. A product does not.
    return mix(jnp.ones(len(rows), rows.dtype), rows**2)


def mix(coefficients: Array, rows: Array) -> Array:
    """``coefficients @ rows``, spelled out for one or two rows so that it fuses."""
    if len(rows) > 2:
        return dot(coefficients, rows)
    weights = coefficients[..., None] if rows.ndim > 1 else coefficients
    terms = [
        weight * row
        for weight, row in zip(jnp.unstack(weights, axis=coefficients.ndim - 1), rows, strict=True)
    ]
    return sum(terms[1:], terms[0])


def eliminate(rows: Array, column: Array, pivot: Array) -> tuple[Array, Array]:
    """Take an atom out of a root, given the atom's ``column`` of it.

    One Householder reflection gathers the column into the row that the mask ``pivot`` marks,
    and that row is zeroed. Also returns ``column @ rows``, the atom's row of K⁻¹. A zero column
    with an empty mask changes nothing.
    """
    inverse_row = mix(column, rows)
    if len(rows) == 1:
        return jnp.where(pivot[:, None], 0, rows), inverse_row
    index = jnp.argmax(pivot)
    norm = jnp.sqrt(mix(column, column))
    head = column[index]
    pivot_row = (
        rows[index]
        if len(rows) <= 2
        else when(pivot.any(), lambda _: rows[index], jnp.zeros_like(rows[0]))
    )
    overlap = inverse_row + jnp.where(head < 0, -norm, norm) * pivot_row
    scale = jnp.where(norm > 0, 1 / (norm * (norm + jnp.abs(head))), 0)
    return jnp.where(pivot[:, None], 0, rows - (scale * column)[:, None] * overlap), inverse_row


def project(root: Array, k: Array) -> tuple[Array, Array]:
    """For a point's kernel row ``k``: its features y = Rk, and its projection b = K⁻¹k."""
    y = dot(root, k)
    return y, dot(y, root)


def project_streaming(root: Array, k: Array, rows: Array, backward: Array) -> tuple[Array, Array]:
    """``project``, for a root whose rows from ``rows`` on are zero, tuned for a CPU's cache.

    A large R comes from memory at a fraction of the speed of the arithmetic. Eight rows at a
    time, both products are made on one reading. Callers alternate ``backward``, so that a pass
    starts with the rows that the last one left in the cache.
    """
    if len(k) <= _FITS_IN_CACHE or len(k) % _BLOCK:
        return project(root, k)
    return _stream(root, k, rows, backward)


@custom_vmap
def _stream(root: Array, k: Array, rows: Array, backward: Array) -> tuple[Array, Array]:
    blocks = (rows + _BLOCK - 1) // _BLOCK

    def one_block(i: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        start = _BLOCK * jnp.where(backward, blocks - 1 - i, i)
        y, b = project(lax.dynamic_slice_in_dim(root, start, _BLOCK), k)
        return lax.dynamic_update_slice_in_dim(sums[0], y, start, 0), sums[1] + b

    zeros = jnp.zeros_like(k)
    return lax.platform_dependent(
        cpu=lambda: lax.fori_loop(0, blocks, one_block, (zeros, zeros)),
        default=lambda: project(root, k),
    )


@_stream.def_vmap
def _stream_batched(size: int, batched: list[bool], root: Array, k: Array, *_: Array) -> Any:
    axes = [0 if flag else None for flag in batched[:2]]
    return jax.vmap(project, axes, axis_size=size)(root, k), (True, True)
