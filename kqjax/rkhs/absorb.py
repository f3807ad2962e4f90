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

R stays lower triangular, since new atoms go after the last one. So the expansion must come from
``catch_up`` or ``in_order``, or be empty. Without strips, ``absorb`` itself takes any root.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from kqjax.core.lanes import lane_max, repeat, when_any
from kqjax.rkhs import factor, strips
from kqjax.rkhs.expansion import KernelExpansion, kernel_row, refresh
from kqjax.rkhs.komp import prune
from kqjax.rkhs.products import dot
from kqjax.rkhs.strips import Strips


class Change(NamedTuple):
    """f ← (1 − decay) f + Σ weights · κ(points, ·), and then KOMP. All zeros change nothing."""

    decay: Array
    points: Array
    weights: Array  # a point of weight zero is skipped: KOMP would remove it first, at no cost
    allowance: Array  # the squared budget
    due: Array  # it is made, but for more removals


class _Border(NamedTuple):
    rows: Array  # [n, capacity]
    corner: Array  # [n, n]
    pending: Array  # [n] the new atoms that are still there
    new_weights: Array  # [n]
    old_weights: Array  # [capacity]
    left: Array  # of the squared budget


class Deferred(NamedTuple):
    """What ``absorb`` leaves to ``catch_up``."""

    due: Array  # the dictionary may have to change
    points: Array
    border: _Border


def absorb(
    f: KernelExpansion, change: Change, cut: Strips = ()
) -> tuple[KernelExpansion, Deferred]:
    """Append, and compress as far as the weights alone can. ``cut`` are the root's strips."""
    f, points = f.replace(weights=(1 - change.decay) * f.weights), change.points
    border = _make_border(f, points, change.weights, change.allowance, cut)
    border = repeat(len(points), lambda _, b: _remove_new_atom(f, b), border)
    f = f.replace(weights=border.old_weights)
    due = border.pending.any() | _old_atom_within(f, f.weights, 0, border.left)
    return f, Deferred(due, points, border)


def catch_up(f: KernelExpansion, deferred: Deferred, limit: ArrayLike) -> KernelExpansion:
    """The rest of the compression, down to at most ``limit`` atoms. It is rarely ``due``."""
    allowance = jnp.where(
        deferred.due, deferred.border.left, -1
    )  # lanes with none stay as they are
    f = prune(_commit(f, deferred.points, deferred.border), allowance, limit)
    used = extent(f)
    ragged = (used + len(deferred.points) > f.capacity) | (used - f.order > 1 + f.order // 32)
    return when_any(ragged, lambda g: _packed(g, ragged), f)


def in_order(f: KernelExpansion) -> KernelExpansion:
    """With a lower triangular root and no gaps, if ``lockstep.trip`` has left it otherwise."""
    mixed = jnp.triu(f.root, 1).any()
    return when_any(mixed, lambda g: _packed(refresh(g, mixed), mixed), f)


def extent(f: KernelExpansion) -> Array:
    """The number of slots up to the last atom."""
    return jnp.max(jnp.where(f.live, jnp.arange(1, f.capacity + 1, dtype=jnp.int32), 0))


def _packed(f: KernelExpansion, do: Array) -> KernelExpansion:
    """With the atoms moved up to close the gaps between them, if ``do``."""
    index = jnp.arange(f.capacity, dtype=jnp.int32)
    # No sort and no scatter: either keeps XLA from compiling the training loop into one function.
    atoms, gap = jnp.searchsorted(jnp.cumsum(f.live), index + 1), jnp.argmin(f.live)
    gap = gap.astype(jnp.int32)
    source = jnp.where(do, jnp.where(index < f.order, atoms, gap), index)

    def in_turn(root: Array) -> Array:
        def move(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            root = lax.dynamic_update_index_in_dim(carry[0], carry[1][source], i, 0)
            return root, jnp.where(do & (i + 1 >= f.order), 0, root[source[i + 1]])

        first = -lane_max(-jnp.where(do, gap, f.capacity))
        row = when_any(do, lambda _: root[source[first]], jnp.zeros_like(f.weights))
        row = jnp.where(do & (first >= f.order), 0, row)
        return lax.fori_loop(first, lane_max(jnp.where(do, extent(f), 0)), move, (root, row))[0]

    return f.replace(
        centers=f.centers[:, source],
        weights=f.weights[source],
        live=f.live[source],
        inverse_diagonal=f.inverse_diagonal[source],
        root=lax.platform_dependent(f.root, cpu=in_turn, default=lambda r: r[source][:, source]),
    )


def _make_border(
    f: KernelExpansion, points: Array, weights: Array, allowance: Array, cut: Strips
) -> _Border:
    n, pending, used = len(weights), weights != 0, extent(f)
    if n > 2:
        y, b = strips.project(f.root, cut, kernel_row(f, points), used)
        overlap = dot(y, y.T)
    else:
        both = [
            strips.project(f.root, cut, kernel_row(f, points[i]), used * pending[i])
            for i in range(n)
        ]
        b = jnp.stack([b for _, b in both])
        overlap = jnp.array([[dot(u, v) for v, _ in both] for u, _ in both])
    schur = (f.kernel(points, points.T) if n > 1 else f.kernel.diagonal(points)) - overlap

    corner = _corner(schur, pending)
    return _Border(-factor.mix(corner, b), corner, pending, weights, f.weights, allowance)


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
    """Move the pending atoms into the slots after the last atom."""
    slots = extent(f) + jnp.cumsum(border.pending) - 1
    placed = border.pending[:, None] & (jnp.arange(f.capacity) == slots[:, None])
    spread = placed.astype(points.dtype)  # [n, capacity], one 1 for each pending atom
    rows = border.rows + factor.mix(border.corner, spread)

    def write_row(i: int, root: Array) -> Array:
        slot = jnp.maximum(slots[i], 0)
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
