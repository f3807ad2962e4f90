"""Choosing atoms for the least-squares rule: the most novel sample first."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kqjax.core.lanes import lane_max
from kqjax.rkhs import factor
from kqjax.rkhs.expansion import KernelExpansion, kernel_row, triangular
from kqjax.rkhs.komp import prune
from kqjax.rkhs.products import dot

_SWAP_SHARE = 16  # a full dictionary renews at most one slot in this many at a time
_PIVOTS = 16  # between two tests of whether any seed wants more, for which an accelerator waits


class _Partial(NamedTuple):
    """A Cholesky factorization of what the atoms leave of the candidates' Gram matrix."""

    rows: Array  # [most + 1, n]; the last row and the last place take the writes of a finished seed
    chosen: Array
    novelty: Array  # [n]
    pivots: Array


def admit(f: KernelExpansion, candidates: Array, threshold: Array, most: int) -> KernelExpansion:
    """Add up to ``most`` candidates [n, d], at weight zero, while one's novelty exceeds ν.

    Taking the most novel first is a pivoted Cholesky factorization, which keeps K as well
    conditioned as it can be. Where slots are lacking, the cheapest atoms make way. The root is
    factorized afresh, and is lower triangular.
    """
    free, swaps = f.capacity - f.order, jnp.minimum(max(f.capacity // _SWAP_SHARE, 1), f.order)
    found = _most_novel(f, candidates, threshold, min(most, f.capacity), free + swaps)
    is_full = (found.pivots > free) | (found.pivots == free) & (found.novelty.max() > threshold)
    g = prune(f, jnp.full((), -1.0), f.capacity - found.pivots)
    rank = jnp.cumsum(~g.live) - 1
    new = ~g.live & (rank < found.pivots)
    return triangular(
        g.replace(
            centers=jnp.where(new, candidates[found.chosen[rank]].T, g.centers),
            live=g.live | new,
            order=g.order + found.pivots,
            overflows=f.overflows + is_full,
        )
    )


def _most_novel(
    f: KernelExpansion, candidates: Array, threshold: Array, most: int, room: Array
) -> _Partial:
    features = dot(kernel_row(f, candidates), f.root.T)

    def wanted(s: _Partial) -> Array:
        return (s.novelty.max() > threshold) & (s.pivots < jnp.minimum(most, room))

    def pivot(_: Array, s: _Partial) -> _Partial:
        do, best = wanted(s), jnp.argmax(s.novelty).astype(jnp.int32)
        row = f.kernel(candidates[best], candidates.T) - dot(features, features[best])
        row -= dot(s.rows[:, best], s.rows)
        row *= jnp.where(do, factor.pivot_scale(s.novelty[best], crowded=True), 0)
        return _Partial(
            lax.dynamic_update_index_in_dim(s.rows, row, s.pivots, 0),
            lax.dynamic_update_index_in_dim(s.chosen, best, s.pivots, 0),
            s.novelty - row**2,
            s.pivots + do,
        )

    novelty = f.kernel.diagonal(candidates) - jnp.sum(features**2, axis=1)
    rows, chosen = jnp.zeros((most + 1, len(candidates))), jnp.zeros(most + 1, jnp.int32)
    return lax.while_loop(
        lambda s: lane_max(wanted(s)),
        lambda s: lax.fori_loop(0, _PIVOTS, pivot, s),
        _Partial(rows, chosen, novelty, jnp.int32(0)),
    )
