"""Algebra on a square root R of the inverse Gram matrix: RᵀR = (K + jitter·I)⁻¹.

K's condition number reaches 1e8, which float32 survives in R but not in K⁻¹. R need not be
triangular, so adding and removing an atom are O(M²) with no sequential solve. The rows and
columns of free slots are zero.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from kqjax.core.lanes import lane_by_lane, lane_max, when_any
from kqjax.rkhs.products import dot


def jitter(dtype: Any) -> float:
    """What is added to K's diagonal. In float32, ten times more doubles the model order."""
    return 1e-9 if dtype == jnp.float64 else 1e-6


def crowded_jitter(dtype: Any) -> float:
    """Enough to keep R finite among many near twins."""
    return 1000 * float(jnp.finfo(dtype).eps)


def pivot_scale(residual: Array, crowded: bool) -> Array:
    """1/√s for a new atom at squared distance ``residual`` from the span of the others.

    Each near twin that joins R magnifies R's rounding. One or two, removed again at once, do no
    harm. Where a ``crowded`` batch of them may come in, s gets a floor, which in float32 is
    1e-4. That overstates the cost of removing them, so the budget still holds.
    """
    s = jnp.maximum(residual, 0) + jitter(residual.dtype)
    return lax.rsqrt(jnp.maximum(s, crowded_jitter(s.dtype)) if crowded else s)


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


def eliminate(
    rows: Array, column: Array, pivot: Array, cleared: ArrayLike = False
) -> tuple[Array, Array]:
    """Take an atom out of a root, given the atom's ``column`` of it.

    Givens rotations gather the column into the row that the mask ``pivot`` marks, and that row is
    zeroed, as are the ``cleared`` columns. A lower triangular root stays so. Also returns
    ``column @ rows``, the atom's row of K⁻¹. A zero column with an empty mask changes nothing.
    """
    if len(rows) == 1:
        return jnp.where(pivot[:, None] | cleared, 0, rows), mix(column, rows)
    if len(rows) == 2:
        cos, sin = _rotation(column[0], column[1])
        turned = jnp.where(pivot.any(), cos * rows[1] - sin * rows[0], rows)
        return jnp.where(pivot[:, None] | cleared, 0, turned), mix(column, rows)
    args = (rows, column, pivot, jnp.broadcast_to(cleared, rows.shape[1]))
    return lax.platform_dependent(*args, cpu=_rotate_in_turn, default=_rotate_at_once)


def _rotation(gathered: Array, entry: Array) -> tuple[Array, Array]:
    length = jnp.sqrt(gathered**2 + entry**2)
    return jnp.where(length > 0, gathered / length, 1), jnp.where(length > 0, entry / length, 0)


def _rotate_in_turn(
    rows: Array, column: Array, pivot: Array, cleared: Array
) -> tuple[Array, Array]:
    """In place, and over those rows alone that the column reaches."""
    index, reached = jnp.arange(len(rows)), (column != 0) | pivot
    first = -lane_max(-jnp.min(jnp.where(reached, index, len(rows))))
    end = lane_max(jnp.max(jnp.where(reached, index + 1, 0)))
    entries, at = jnp.where(pivot, 0, column), jnp.argmax(pivot)

    def rotate(i: Array, carry: tuple) -> tuple:
        rows, row, carried, gathered = carry
        cos, sin = _rotation(gathered, entries[i])
        cos, sin = jnp.where(entries[i] == 0, 1, cos), jnp.where(entries[i] == 0, 0, sin)
        turned = jnp.where(pivot[i] | cleared, 0, cos * row - sin * carried)
        rows = lax.dynamic_update_index_in_dim(rows, turned, i, 0)
        # The next row is read after the write, or XLA would copy R to allow both.
        following = lax.dynamic_index_in_dim(rows, i + 1, keepdims=False)
        return rows, following, cos * carried + sin * row, cos * gathered + sin * entries[i]

    blank = jnp.zeros_like(rows[0])
    # Read under a branch, for the same reason.
    row, carried = when_any(first < end, lambda _: (rows[first], rows[at]), (blank, blank))
    rows, _, carried, gathered = lax.fori_loop(first, end, rotate, (rows, row, carried, column[at]))
    return rows, gathered * carried


def _rotate_at_once(
    rows: Array, column: Array, pivot: Array, cleared: Array
) -> tuple[Array, Array]:
    """The same rotations from running sums, with no loop."""
    entries, at = jnp.where(pivot, 0, column)[:, None], jnp.argmax(pivot)

    def before(head: Array, terms: Array) -> Array:
        return jnp.cumsum(jnp.concatenate([head[None], terms[:-1]]), axis=0)

    gathered = jnp.sqrt(before(column[at, None] ** 2, entries**2))
    sums = before(column[at] * rows[at], entries * rows)
    carried = jnp.where(gathered > 0, sums / gathered, rows[at])
    cos, sin = _rotation(gathered, entries)
    return jnp.where(pivot[:, None] | cleared, 0, cos * rows - sin * carried), mix(column, rows)


def project(root: Array, k: Array) -> tuple[Array, Array]:
    """For kernel rows ``k`` [..., M]: the features y = Rk, and the projections b = K⁻¹k."""
    y = dot(root, k) if k.ndim == 1 else dot(k, root.T)
    return y, dot(y, root)
