"""Choosing atoms for the least-squares rule: the most novel sample first."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kqjax.core.lanes import lane_max, when_any
from kqjax.rkhs.expansion import KernelExpansion, insert, kernel_row, novelty, removal_costs, remove
from kqjax.rkhs.products import dot

_SWAP_SHARE = 16  # a full dictionary renews at most one slot in this many at a time


class _Search(NamedTuple):
    f: KernelExpansion
    kernels: Array  # [capacity, n] between slots and candidates
    novelty: Array  # [n]
    admitted: Array
    swapped: Array


def admit(
    f: KernelExpansion, candidates: Array, threshold: Array, most: int, due: Array
) -> KernelExpansion:
    """Add up to ``most`` candidates [n, d], at weight zero, while one's novelty exceeds ν.

    Taking the most novel first is a pivoted Cholesky factorization, which keeps K as well
    conditioned as it can be. When no slot is free the cheapest fitted atom makes way.
    """
    swaps = max(f.capacity // _SWAP_SHARE, 1)

    def wanted(s: _Search) -> Array:
        has_slot = (s.f.order < f.capacity) | ((s.swapped < swaps) & jnp.any(s.f.weights != 0))
        return due & (s.novelty.max() > threshold) & (s.admitted < most) & has_slot

    def evict(s: _Search, do: Array) -> _Search:
        index = jnp.argmin(jnp.where(s.f.weights != 0, removal_costs(s.f), jnp.inf))
        inverse_row = dot(s.f.root[:, index], s.f.root)
        regained = dot(inverse_row, s.kernels) ** 2 / inverse_row[index]
        return s._replace(
            f=remove(s.f, index, do),
            novelty=s.novelty + jnp.where(do, regained, 0),
            swapped=s.swapped + do,
        )

    def add_one(s: _Search) -> _Search:
        do = wanted(s)
        point, full = candidates[jnp.argmax(s.novelty)], do & (s.f.order == f.capacity)
        s = when_any(full, lambda s: evict(s, full), s)
        slot = jnp.argmin(s.f.live)
        g = insert(s.f, point, 0, do)
        row = jnp.where(do, f.kernel(point, candidates.T), s.kernels[slot])
        kernels = lax.dynamic_update_index_in_dim(s.kernels, row, slot, 0)
        explained = jnp.where(do, dot(g.root[slot], kernels) ** 2, 0)
        return _Search(g, kernels, s.novelty - explained, s.admitted + do, s.swapped)

    start = _Search(
        f, kernel_row(f, candidates).T, novelty(f, candidates), jnp.int32(0), jnp.int32(0)
    )
    end = lax.while_loop(lambda s: lane_max(wanted(s)), add_one, start)
    full = due & (end.f.order == f.capacity) & (end.novelty.max() > threshold)
    return end.f.replace(overflows=f.overflows + (full | (end.swapped > 0)))
