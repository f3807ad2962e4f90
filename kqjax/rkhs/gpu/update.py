"""``komp(f.append(points, weights), budget)`` as one program: all of Algorithm 2, in place.

As in ``absorb``, the new atoms' rows of R stay in registers for as long as the cheapest atom is a
new one, and nearly every update ends there. As in ``lockstep``, each removal is a reflection.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.core.lanes import select
from kqjax.rkhs import factor
from kqjax.rkhs.absorb import Change
from kqjax.rkhs.expansion import KernelExpansion
from kqjax.rkhs.gpu import program
from kqjax.rkhs.gpu.program import Slots

T = TypeVar("T")
_MOST_POINTS = 2  # of one change, since the work is spelled out for each pair
_TILE = 8  # rows of R that are read at once
_SLOTS_A_WARP = 128


class _Atoms(NamedTuple):
    weights: Array
    live: Array
    diagonal: Array  # of K⁻¹
    order: Array
    left: Array  # of the squared budget

    @property
    def costs(self) -> Array:
        return jnp.where(self.live, self.weights**2 / self.diagonal, jnp.inf)


def serves(f: KernelExpansion, change: Change) -> bool:
    return len(change.weights) <= _MOST_POINTS and program.serves(f)


def apply(f: KernelExpansion, change: Change, limit: int) -> tuple[KernelExpansion, Change]:
    """As ``lockstep.trip``, but nothing is ever left of the change."""
    names = ("root", "centers", "weights", "live", "inverse_diagonal", "order", "overflows")
    numbers = [*map(list, change.points)], list(change.weights), change.decay, change.allowance
    kernel, arrays = functools.partial(_update, limit), {x: getattr(f, x) for x in names}
    arrays = program.run(kernel, f.capacity, _SLOTS_A_WARP, (f.bandwidth, numbers), arrays, True)
    return f.replace(**arrays), jax.tree.map(jnp.zeros_like, change)


def _update(limit: int, slots: Slots, read: Any, refs: dict[str, Any]) -> None:
    x, w, decay, allowance = jax.tree.map(lambda ref: ref[...], read[1])
    root, vectors = refs["root"], [refs[name] for name in ("weights", "live", "inverse_diagonal")]
    weights, live, diagonal = map(slots.load, vectors)
    old = _Atoms((1 - decay) * weights, live, diagonal, refs["order"][...], allowance)
    centers = [slots.load(refs["centers"], j) for j in range(len(x[0]))]
    scales, overflows = [1 / read[0][j] for j in range(len(centers))], refs["overflows"][...]

    f, rows, places = _append(slots, root, old, centers, scales, x, w)
    for _ in places:
        f, rows = _remove_if_new(slots, f, rows, places, old.diagonal)
    for row, place in zip(rows, places, strict=True):
        slots.store(row, root, place, where=slots.at(f.live, place) > 0)
    f = lax.while_loop(
        lambda f: (jnp.min(f.costs) <= f.left) & (f.order > 0) | (f.order > limit),
        functools.partial(_remove, slots, root),
        f,
    )

    slots.barrier()
    for j, coordinates in enumerate(centers):
        for point, place in zip(x, places, strict=True):
            coordinates = jnp.where(slots.index == place, point[j], coordinates)
        slots.store(jnp.where(f.live, coordinates, 0), refs["centers"], j)
    for value, ref in zip(f, vectors, strict=False):
        slots.store(value, ref)
    refs["order"][...] = f.order
    refs["overflows"][...] = overflows + ((f.left < 0) & (allowance >= 0))


def _over_tiles(
    slots: Slots, root: Any, live: Array, body: Callable[[Array, Array, Array, T], T], start: T
) -> T:
    """Fold ``body(numbers, mask, tile, x)`` over R's rows, as far as the last atom."""
    extent, offsets = slots.extent(live), jnp.arange(_TILE, dtype=jnp.int32)[:, None]
    # Columns end at a multiple of 16, so that the loads are wide ones.
    columns = slots.index < lax.div(extent + 15, jnp.int32(16)) * 16

    def one(i: Array, carry: T) -> T:
        mask = ((numbers := _TILE * i + offsets) < extent) & columns
        return body(numbers, mask, slots.load(root, numbers, where=mask), carry)

    return lax.fori_loop(jnp.int32(0), lax.div(extent + _TILE - 1, jnp.int32(_TILE)), one, start)


def _append(
    slots: Slots, root: Any, f: _Atoms, centers: list, scales: list, x: list, w: list
) -> tuple[_Atoms, list[Array], list[Array]]:
    """With the points ``x`` in the first free slots; and their rows of R, and those slots."""
    kernels = [program.gaussian(point, centers, scales) for point in x]
    pairs = [(i, j) for i in range(len(x)) for j in range(i, len(x))]

    def project(_: Array, __: Array, tile: Array, sums: tuple[list, dict]) -> tuple[list, dict]:
        y = [jnp.sum(tile * k, axis=1, keepdims=True) for k in kernels]
        overlaps = {(i, j): sums[1][i, j] + y[i] * y[j] for i, j in pairs}
        return [b + jnp.sum(y[i] * tile, axis=0) for i, b in enumerate(sums[0])], overlaps

    start = [0 * k for k in kernels], dict.fromkeys(pairs, jnp.zeros((_TILE, 1), root.dtype))
    b, overlaps = _over_tiles(slots, root, f.live, project, start)
    schur = {(i, j): program.gaussian(x[i], x[j], scales) - overlaps[i, j].sum() for i, j in pairs}

    rows, places = [], []
    for i in range(len(x)):
        places.append(slots.first(~f.live & (w[i] != 0)))
        here, is_added = (slots.index == places[i]) & slots.exist, places[i] < slots.capacity
        scale = jnp.where(is_added, factor.pivot_scale(schur[i, i], crowded=False), 0)
        rows.append((jnp.where(here, 1, 0) - b[i]) * scale)
        weights, diagonal = jnp.where(here, w[i], f.weights), f.diagonal + rows[i] ** 2
        f = _Atoms(weights, f.live | here, diagonal, f.order + is_added, f.left)
        for j in range(i + 1, len(x)):  # held to Cauchy-Schwarz, as in `absorb`
            bound = jnp.sqrt(jnp.maximum(schur[j, j], 0))
            along = jnp.clip(schur[i, j] * scale, -bound, bound)
            b[j], schur[j, j] = b[j] + along * rows[i], schur[j, j] - along**2
    return f, rows, places


def _cheapest(slots: Slots, f: _Atoms) -> tuple[Array, Array]:
    cost = jnp.min(f.costs)
    return slots.first(f.costs == cost), cost


def _without(
    slots: Slots, f: _Atoms, atom: Array, cost: Array, own_row: Array, inverse_row: Array
) -> tuple[_Atoms, Array]:
    """``f`` projected onto its other atoms, and the m of the reflection R ← R − R[:, atom] mᵀ."""
    square, pivot, gone = slots.at(inverse_row, atom), slots.at(own_row, atom), slots.index == atom
    length = jnp.where(pivot < 0, -1, 1) * jnp.sqrt(square)
    weights = jnp.where(gone, 0, f.weights - slots.at(f.weights, atom) / square * inverse_row)
    f = _Atoms(weights, f.live & ~gone, f.diagonal, f.order - 1, f.left - cost)
    return f, (inverse_row + length * own_row) / (square + length * pivot)


def _remove_if_new(
    slots: Slots, f: _Atoms, rows: list[Array], places: list[Array], of_old_rows: Array
) -> tuple[_Atoms, list[Array]]:
    """A trip of Algorithm 2, if it removes a new atom. Its column is zero outside ``rows``."""
    atom, cost = _cheapest(slots, f)
    is_own, column = [atom == place for place in places], [slots.at(row, atom) for row in rows]
    own_row = sum(jnp.where(flag, row, 0) for flag, row in zip(is_own, rows, strict=True))
    inverse_row = sum(entry * row for entry, row in zip(column, rows, strict=True))
    g, mirror = _without(slots, f, atom, cost, own_row, inverse_row)  # type: ignore[arg-type]
    turned = [
        jnp.where(flag | (slots.index == atom), 0, row - entry * mirror)
        for flag, entry, row in zip(is_own, column, rows, strict=True)
    ]
    g = g._replace(diagonal=sum((row**2 for row in turned), of_old_rows))
    return select(
        functools.reduce(jnp.logical_or, is_own) & (cost <= f.left), (g, turned), (f, rows)
    )


def _remove(slots: Slots, root: Any, f: _Atoms) -> _Atoms:
    """A trip of Algorithm 2, on R in memory."""
    atom, cost = _cheapest(slots, f)

    def column(tile: Array) -> Array:
        return jnp.sum(jnp.where(slots.index == atom, tile, 0), axis=1, keepdims=True)

    def gather(_: Array, __: Array, tile: Array, total: Array) -> Array:
        return total + jnp.sum(column(tile) * tile, axis=0)

    def reflect(numbers: Array, mask: Array, tile: Array, squares: Array) -> Array:
        tile = jnp.where((slots.index == atom) | (numbers == atom), 0, tile - column(tile) * mirror)
        slots.store(tile, root, numbers, where=mask)
        return squares + jnp.sum(tile**2, axis=0)

    slots.barrier()
    own_row, none = slots.load(root, atom, where=atom < slots.capacity), jnp.zeros_like(f.weights)
    g, mirror = _without(
        slots, f, atom, cost, own_row, _over_tiles(slots, root, f.live, gather, none)
    )
    slots.barrier()
    return g._replace(diagonal=_over_tiles(slots, root, f.live, reflect, none))
