"""``absorb`` and ``catch_up`` with no branch and no loop, so that all seeds do the same work.

Each call moves the border's atoms into free slots, and takes one trip of Algorithm 2. Nearly every
update needs no more. One that does stays ``due``, and its seed waits for the next call.

The removals are those of ``komp.prune``: the same costs pick the same atoms against the same
allowance. Only the root differs, by an orthogonal factor that leaves RᵀR = K⁻¹ as it is. A
reflection takes the place of a chain of rotations, so R does not stay triangular.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from kqjax.rkhs import factor
from kqjax.rkhs.absorb import Change, absorb
from kqjax.rkhs.expansion import KernelExpansion, removal_costs
from kqjax.rkhs.products import dot


def trip(f: KernelExpansion, change: Change, limit: ArrayLike) -> tuple[KernelExpansion, Change]:
    """``f`` after at most one removal from R, and what is then left of the change."""
    f, owed = absorb(f, change)
    border, index = owed.border, jnp.arange(f.capacity)
    # The i-th pending atom goes to the i-th free slot.
    ranks = jnp.cumsum(border.pending)[:, None]
    slots = border.pending[:, None] & ~f.live & (jnp.cumsum(~f.live) == ranks)
    spread = slots.astype(f.weights.dtype)
    rows = jnp.where(border.pending[:, None], border.rows + factor.mix(border.corner, spread), 0)
    grown = f.replace(
        centers=f.centers + factor.mix(owed.points.T, spread),
        weights=f.weights + factor.mix(border.new_weights, spread),
        live=f.live | slots.any(axis=0),
        order=f.order + border.pending.sum(dtype=jnp.int32),
        inverse_diagonal=f.inverse_diagonal + factor.column_squares(rows),
    )

    costs = removal_costs(grown)
    cheapest = jnp.argmin(costs)
    do = _removable(grown, border.left, limit)
    gone = (index == cheapest) & do
    # The grown root is R + spreadᵀ rows. It is never formed, so that R is written only once.
    column = jnp.where(do, f.root[:, cheapest] + factor.mix(rows[:, cheapest], spread), 0)
    row = f.root[cheapest] + factor.mix(spread[:, cheapest], rows)
    inverse_row = dot(column, f.root) + factor.mix(jnp.sum(spread * column, axis=1), rows)
    square = jnp.where(do, grown.inverse_diagonal[cheapest], 1)

    # Householder's reflection gathers the column into the atom's own row, which is then cleared.
    length = jnp.copysign(jnp.sqrt(square), column[cheapest])
    mirror = (inverse_row + length * row) / (square + length * column[cheapest])
    root = f.root + factor.mix(spread.T, rows) - column[:, None] * mirror
    root = jnp.where(gone[:, None] | gone, 0, root)

    left = border.left - jnp.where(do, costs[cheapest], 0)
    pruned = grown.replace(
        centers=jnp.where(gone, 0, grown.centers),
        weights=jnp.where(gone, 0, grown.weights - grown.weights[cheapest] / square * inverse_row),
        live=grown.live & ~gone,
        order=grown.order - do,
        overflows=f.overflows + ((left < 0) & (border.left >= 0)),
        root=root,
        inverse_diagonal=jnp.sum(root**2, axis=0),
    )
    rest = jax.tree.map(jnp.zeros_like, change)
    return pruned, rest._replace(allowance=left, due=do & _removable(pruned, left, limit))


def _removable(f: KernelExpansion, left: Array, limit: ArrayLike) -> Array:
    return jnp.any(f.live & (removal_costs(f) <= left)) | (f.order > limit)
