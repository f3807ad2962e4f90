"""The fast path: ``komp(f.append(points, weights), budget)`` without writing R.

Appending n atoms adds n rows to the root, which we call the border:

    [ R     0      ]
    [ rows  corner ]

A new atom's column is zero outside the border, so removing it changes the border alone, and the
old atoms' removal costs follow from diag(K⁻¹) plus the border's squares. So Algorithm 2 can run
on the border, in O(nM) a removal, for as long as the cheapest atom is a new one. Once learning
settles it nearly always ends there. Otherwise what is left of the border is written into R and
the plain loop goes on with what is left of the budget. Either way, the removals are those of
Algorithm 2, in its order.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from kqjax.core.lanes import repeat, when_any
from kqjax.rkhs import factor
from kqjax.rkhs.expansion import KernelExpansion, kernel_row
from kqjax.rkhs.komp import prune
from kqjax.rkhs.products import dot


class _Border(NamedTuple):
    rows: Array  # [n, capacity]
    corner: Array  # [n, n]
    pending: Array  # [n] the new atoms that are still there
    new_weights: Array  # [n]
    old_weights: Array  # [capacity]
    left: Array  # of the squared budget


def absorb(
    f: KernelExpansion,
    points: Array,
    weights: Array,
    budget: Array,
    limit: ArrayLike,
    backward: ArrayLike = False,
) -> tuple[KernelExpansion, Array]:
    """Append and compress. Returns the result, and whether the dictionary may have changed.

    ``f`` needs a free slot for each new point, and the result has at most ``limit`` atoms. A
    point of weight zero is skipped, as KOMP would remove it first and at no cost. ``backward``
    only affects speed; see ``factor.project_streaming``.
    """
    border = _make_border(f, points, weights, budget, jnp.asarray(backward))
    border = repeat(len(weights), lambda _, b: _remove_new_atom(f, b), border)
    f = f.replace(weights=border.old_weights)
    unsettled = border.pending.any() | _old_atom_within(f, f.weights, 0, border.left)
    finished = when_any(
        unsettled, lambda g: prune(_commit(g, points, border), border.left, limit), f
    )
    return finished, unsettled


def _make_border(
    f: KernelExpansion, points: Array, weights: Array, budget: Array, backward: Array
) -> _Border:
    n, pending = len(weights), weights != 0
    if n > 2:
        y = dot(kernel_row(f, points), f.root.T)
        b, overlap = dot(y, f.root), dot(y, y.T)
    else:
        used = jnp.max(jnp.where(f.live, jnp.arange(f.capacity) + 1, 0))

        def project(i: int) -> tuple[Array, Array]:
            k = kernel_row(f, points[i])
            return factor.project_streaming(f.root, k, used * pending[i], backward ^ bool(i))

        ys, bs = zip(*map(project, range(n)), strict=True)
        b, overlap = jnp.stack(bs), jnp.array([[dot(u, v) for v in ys] for u in ys])
    schur = (f.kernel(points, points.T) if n > 1 else f.kernel.diagonal(points)) - overlap

    corner = _corner(schur, pending)
    return _Border(-factor.mix(corner, b), corner, pending, weights, f.weights, budget**2)


def _corner(schur: Array, pending: Array) -> Array:
    """The inverse of the Cholesky factor of ``schur`` + jitter, over the pending atoms.

    By elimination, since a batch may repeat a point, and multiplying by the rows found so far
    would then magnify their rounding with each row.
    """
    index = jnp.arange(len(pending))

    def eliminate(i: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, corner = carry
        lengths = jnp.maximum(jnp.diagonal(rest), 0)
        scale = jnp.where(pending[i], factor.pivot_scale(lengths[i], len(index) > 2), 0)
        # For points that are already spanned, `rest` is mostly rounding, and may be indefinite.
        # Holding its column to Cauchy-Schwarz keeps that from being magnified into R.
        bound = jnp.sqrt(lengths)
        column = jnp.where(index > i, jnp.clip(rest[i] * scale, -bound, bound), 0)[:, None]
        row = corner[i] * scale
        return rest - column * column.T, jnp.where(index[:, None] == i, row, corner - column * row)

    return repeat(len(index), eliminate, (schur, jnp.eye(len(index), dtype=schur.dtype)))[1]


def _old_atom_within(f: KernelExpansion, weights: Array, extra: ArrayLike, cost: Array) -> Array:
    """Whether removing some old atom costs at most ``cost``."""
    return jnp.any(f.live & (weights**2 <= cost * (f.inverse_diagonal + extra)))


def _remove_new_atom(f: KernelExpansion, border: _Border) -> _Border:
    """One trip of Algorithm 2, if it would remove a new atom."""
    diagonal = factor.column_squares(border.corner)
    costs = jnp.where(border.pending, border.new_weights**2 / diagonal, jnp.inf)
    index = jnp.argmin(costs) if len(costs) > 1 else 0
    rival = _old_atom_within(
        f, border.old_weights, factor.column_squares(border.rows), costs[index]
    )
    do = border.pending[index] & (costs[index] <= border.left) & ~rival
    pivot = (jnp.arange(len(costs)) == index) & do
    column = jnp.where(do, border.corner[:, index], 0)
    rows, toward_old = factor.eliminate(border.rows, column, pivot)
    corner, toward_new = factor.eliminate(border.corner, column, pivot)
    share = jnp.where(do, border.new_weights[index] / diagonal[index], 0)
    return _Border(
        rows=rows,
        corner=jnp.where(pivot, 0, corner),
        pending=border.pending & ~pivot,
        new_weights=jnp.where(pivot, 0, border.new_weights - share * toward_new),
        old_weights=border.old_weights - share * toward_old,
        left=border.left - jnp.where(do, costs[index], 0),
    )


def _commit(f: KernelExpansion, points: Array, border: _Border) -> KernelExpansion:
    """Move the pending atoms into free slots."""
    free = ~f.live
    same_rank = jnp.cumsum(free) == jnp.cumsum(border.pending)[:, None]
    placed = border.pending[:, None] & free & same_rank
    spread = placed.astype(points.dtype)  # [n, capacity], one 1 for each pending atom
    rows = border.rows + factor.mix(border.corner, spread)

    def write_row(i: int, root: Array) -> Array:
        slot = jnp.argmax(placed[i])
        row = jnp.where(border.pending[i], rows[i], root[slot])
        return lax.dynamic_update_index_in_dim(root, row, slot, 0)

    return f.replace(
        centers=f.centers + factor.mix(points.T, spread),
        weights=f.weights + factor.mix(border.new_weights, spread),
        live=f.live | placed.any(axis=0),
        order=f.order + border.pending.sum(dtype=jnp.int32),
        root=repeat(len(points), write_row, f.root),
        inverse_diagonal=f.inverse_diagonal + factor.column_squares(rows),
    )
