"""A whole dictionary at once, by randomly pivoted Cholesky factorization.

A candidate is drawn in proportion to its novelty, so atoms go where points are both many and
unlike the atoms so far. They are drawn a block at a time, which makes the work matrix products.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.core.lanes import lane_max
from kqjax.rkhs import factor
from kqjax.rkhs.expansion import KernelExpansion, blank
from kqjax.rkhs.kernels import Kernel
from kqjax.rkhs.products import dot
from kqjax.rkhs.ridge import invert

_BLOCK = 32
_FRESH = 0.1  # a pivot is dropped if the others of its block explain all but this share of it


class _Partial(NamedTuple):
    rows: Array  # [capacity + block, n] of the factor: K ≈ rowsᵀ rows
    novelty: Array  # [n]
    chosen: Array  # [capacity + block] candidates' numbers
    order: Array
    trips: Array


def choose(
    kernel: Kernel,
    candidates: Array,
    capacity: int,
    threshold: Array | float,
    key: Array,
) -> KernelExpansion:
    """The zero function on those ``candidates`` [n, d] whose novelty exceeds ``threshold``.

    Its atoms fill the first slots, and its root is lower triangular.
    """
    count, block = len(candidates), min(_BLOCK, capacity, len(candidates))

    def wanted(s: _Partial) -> Array:
        return (s.order < capacity) & (s.novelty.max() > threshold) & (s.trips < capacity // 8 + 4)

    def add_block(s: _Partial) -> _Partial:
        luck = jax.random.gumbel(jax.random.fold_in(key, s.trips), (count,))
        odds = jnp.where(s.novelty > threshold, jnp.log(s.novelty) + luck, -jnp.inf)
        drawn = lax.top_k(odds, block)[1]
        rest = kernel(candidates[drawn], candidates.T) - dot(s.rows[:, drawn].T, s.rows)
        least = jnp.where(wanted(s), jnp.maximum(threshold, _FRESH * s.novelty[drawn]), jnp.inf)
        mixing, kept = _eliminate(rest[:, drawn], least)
        first = jnp.argsort(~kept)
        new = dot(mixing[first], rest)
        # Rows from `order` on are zero, or past the capacity, so a lane that is done loses nothing.
        start = jnp.minimum(s.order, capacity)
        return _Partial(
            rows=lax.dynamic_update_slice_in_dim(s.rows, new, start, 0),
            novelty=s.novelty - factor.column_squares(new),
            chosen=lax.dynamic_update_slice_in_dim(s.chosen, drawn[first], start, 0),
            order=s.order + kept.sum(dtype=jnp.int32),
            trips=s.trips + 1,
        )

    start = _Partial(
        rows=jnp.zeros((capacity + block, count)),
        novelty=jnp.broadcast_to(kernel.diagonal(candidates), count).astype(float),
        chosen=jnp.zeros(capacity + block, jnp.int32),
        order=jnp.int32(0),
        trips=jnp.int32(0),
    )
    end = lax.while_loop(lambda s: lane_max(wanted(s)), add_block, start)
    live, chosen = jnp.arange(capacity) < end.order, end.chosen[:capacity]
    both = live[:, None] & live
    lower = jnp.where(both, jnp.tril(end.rows[:capacity, chosen].T), jnp.eye(capacity))
    root = jnp.where(both, invert(lower), 0)
    return blank(kernel, capacity).replace(
        centers=jnp.where(live, candidates[chosen].T, 0),
        live=live,
        order=jnp.minimum(end.order, capacity),
        root=root,
        inverse_diagonal=factor.column_squares(root),
    )


def _eliminate(schur: Array, least: Array) -> tuple[Array, Array]:
    """The inverse Cholesky factor over the pivots above ``least``, and which those are."""
    index = jnp.arange(len(schur))

    def one(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, mixing, kept = carry
        keep = rest[i, i] > least[i]
        scale = jnp.where(keep, lax.rsqrt(rest[i, i] + factor.jitter(schur.dtype)), 0)
        column, row = jnp.where(index > i, rest[i] * scale, 0)[:, None], mixing[i] * scale
        mixing = jnp.where(index[:, None] == i, row, mixing - column * row)
        return rest - column * column.T, mixing, kept | (keep & (index == i))

    start = (schur, jnp.eye(len(schur), dtype=schur.dtype), jnp.zeros(len(schur), bool))
    return lax.fori_loop(0, len(schur), one, start)[1:]
