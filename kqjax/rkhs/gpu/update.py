"""``komp(f.append(points, weights), budget)`` as one program: all of Algorithm 2, in place.

The new atoms get rows of R, as in ``absorb``. Each removal is a reflection, as in ``lockstep``.
A new atom's column is zero outside the new rows, so only those are read again until an old atom
goes, which is rare.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.rkhs import factor
from kqjax.rkhs.absorb import Change
from kqjax.rkhs.expansion import KernelExpansion
from kqjax.rkhs.gpu import program
from kqjax.rkhs.gpu.program import Slots

T = TypeVar("T")
_MOST_POINTS = 2  # of one change: ``_append`` is spelled out for each pair
_TILE = 8  # rows of R that are read at once. With more, fewer seeds fit on the chip at a time
_SLOTS_A_WARP = 128


class _Atoms(NamedTuple):
    weights: Array
    live: Array
    diagonal: Array  # of K⁻¹
    order: Array
    left: Array  # of the squared budget
    is_mixed: Array  # an old atom has gone, so that any row may have changed


def serves(f: KernelExpansion, change: Change) -> bool:
    return len(change.weights) <= _MOST_POINTS and program.serves(f)


def apply(f: KernelExpansion, change: Change, limit: int) -> tuple[KernelExpansion, Change]:
    """As ``lockstep.trip``, but nothing is ever left of the change."""
    names = ("root", "centers", "weights", "live", "inverse_diagonal", "order", "overflows")
    read = (
        f.bandwidth,
        [*map(list, change.points)],
        list(change.weights),
        change.decay,
        change.allowance,
    )
    changed = [getattr(f, name) for name in names]
    kernel = functools.partial(_update, limit)
    changed = program.run(kernel, f.capacity, _SLOTS_A_WARP, read, changed, in_place=True)
    return f.replace(**dict(zip(names, changed, strict=True))), jax.tree.map(jnp.zeros_like, change)


def _update(limit: int, slots: Slots, read: Any, changed: Any) -> None:
    bandwidth, d = read[0], read[0].shape[0]
    x, w, decay, allowance = jax.tree.map(lambda ref: ref[...], read[1:])
    root, centers, weights, live, diagonal, order, overflows = changed
    old = _Atoms(
        (1 - decay) * slots.load(weights),
        slots.load(live),
        slots.load(diagonal),
        order[...],
        allowance,
        jnp.bool(False),
    )
    dictionary, count = [slots.load(centers, j) for j in range(d)], overflows[...]
    scales = [1 / bandwidth[j] for j in range(d)]
    grown, places = _append(slots, root, old, dictionary, scales, x, w)

    def costs(f: _Atoms) -> Array:
        return jnp.where(f.live, f.weights**2 / f.diagonal, jnp.inf)

    def remove_cheapest(carry: tuple[_Atoms, Array]) -> tuple[_Atoms, Array]:
        f, cost = carry
        f = _remove(slots, root, f, slots.first(costs(f) == cost), places, old.diagonal)
        return f._replace(left=f.left - cost), jnp.min(costs(f))

    f, _ = lax.while_loop(
        lambda c: (c[1] <= c[0].left) & (c[0].order > 0) | (c[0].order > limit),
        remove_cheapest,
        (grown, jnp.min(costs(grown))),
    )
    for j, row in enumerate(dictionary):
        for point, place in zip(x, places, strict=True):
            row = jnp.where(slots.index == place, point[j], row)
        slots.store(jnp.where(f.live, row, 0), centers, j)
    for value, ref in zip(f[:3], (weights, live, diagonal), strict=True):
        slots.store(value, ref)
    order[...], overflows[...] = f.order, count + ((f.left < 0) & (old.left >= 0))


def _over_rows(low: Any, high: Array, body: Callable[[Array, T], T], start: T) -> T:
    """Fold ``body`` over columns of row numbers, which cover ``low`` up to ``high``."""
    offsets = jnp.arange(_TILE, dtype=jnp.int32)[:, None]
    tiles = lax.div(high - low + _TILE - 1, jnp.int32(_TILE))
    return lax.fori_loop(
        jnp.int32(0), tiles, lambda i, x: body(low + i * _TILE + offsets, x), start
    )


def _append(
    slots: Slots, root: Any, f: _Atoms, centers: list, scales: list, x: list, w: list
) -> tuple[_Atoms, list[Array]]:
    """With the points ``x`` in the first free slots, and those slots. Weights of 0 get none."""
    kernels, extent = [program.gaussian(a, centers, scales) for a in x], slots.extent(f.live)
    pairs = [(i, j) for i in range(len(x)) for j in range(i, len(x))]

    def project(rows: Array, sums: tuple[list, dict]) -> tuple[list, dict]:
        tile = slots.load(root, rows, where=rows < extent)
        y = [jnp.sum(tile * k, axis=1, keepdims=True) for k in kernels]
        overlaps = {(i, j): sums[1][i, j] + y[i] * y[j] for i, j in pairs}
        return [b + jnp.sum(y[i] * tile, axis=0) for i, b in enumerate(sums[0])], overlaps

    none = jnp.zeros((_TILE, 1), root.dtype)
    start = [jnp.zeros_like(k) for k in kernels], dict.fromkeys(pairs, none)
    b, overlaps = _over_rows(0, extent, project, start)
    schur = {(i, j): program.gaussian(x[i], x[j], scales) - overlaps[i, j].sum() for i, j in pairs}

    places = []
    for i in range(len(x)):
        places.append(slots.first(~f.live & (w[i] != 0)))
        here, is_new = slots.index == places[i], places[i] < slots.capacity
        scale = jnp.where(is_new, factor.pivot_scale(schur[i, i], crowded=False), 0)
        row = (jnp.where(here, 1, 0) - b[i]) * scale
        slots.store(row, root, places[i], where=is_new)
        f = f._replace(
            weights=jnp.where(here, w[i], f.weights),
            live=f.live | (here & is_new),
            diagonal=f.diagonal + row**2,
            order=f.order + is_new,
        )
        for j in range(i + 1, len(x)):  # held to Cauchy-Schwarz, as in `absorb`
            bound = jnp.sqrt(jnp.maximum(schur[j, j], 0))
            along = jnp.clip(schur[i, j] * scale, -bound, bound)
            b[j], schur[j, j] = b[j] + along * row, schur[j, j] - along**2
    slots.barrier()
    return f, places


def _remove(
    slots: Slots, root: Any, f: _Atoms, atom: Array, places: list[Array], of_old_rows: Array
) -> _Atoms:
    """Project ``f`` onto its other atoms. ``of_old_rows`` are the old rows' column squares."""

    def is_new(rows: Array) -> Array:
        return functools.reduce(jnp.logical_or, [rows == place for place in places])

    is_mixed, gone = f.is_mixed | ~is_new(atom), slots.index == atom
    low = jnp.where(is_mixed, 0, functools.reduce(jnp.minimum, places))
    high = slots.extent(f.live & (is_mixed | is_new(slots.index)))

    def read(rows: Array) -> tuple[Array, Array, Array]:
        counts = (rows < high) & (is_mixed | is_new(rows))
        tile = slots.load(root, rows, where=counts)
        return counts, tile, jnp.sum(jnp.where(gone, tile, 0), axis=1, keepdims=True)

    def gather(rows: Array, total: Array) -> Array:
        _, tile, column = read(rows)
        return total + jnp.sum(column * tile, axis=0)

    own = slots.load(root, atom, where=atom < slots.capacity)
    inverse_row = _over_rows(low, high, gather, jnp.zeros_like(own))
    square, pivot = slots.at(inverse_row, atom), slots.at(own, atom)
    length = jnp.where(pivot < 0, -1, 1) * jnp.sqrt(square)
    mirror = (inverse_row + length * own) / (square + length * pivot)
    slots.barrier()

    def reflect(rows: Array, squares: Array) -> Array:
        counts, tile, column = read(rows)
        tile = jnp.where(gone | (rows == atom), 0, tile - column * mirror)
        slots.store(tile, root, rows, where=counts)
        return squares + jnp.sum(tile**2, axis=0)

    diagonal = _over_rows(low, high, reflect, jnp.where(is_mixed, 0, of_old_rows))
    slots.barrier()
    weights = f.weights - slots.at(f.weights, atom) / square * inverse_row
    return _Atoms(
        jnp.where(gone, 0, weights), f.live & ~gone, diagonal, f.order - 1, f.left, is_mixed
    )
