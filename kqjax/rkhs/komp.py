"""Algorithm 2: destructive kernel orthogonal matching pursuit."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from kqjax.core.errors import InputError
from kqjax.core.lanes import lane_max
from kqjax.rkhs.expansion import KernelExpansion, removal_costs, remove


def komp(f: KernelExpansion, budget: ArrayLike) -> KernelExpansion:
    """Drop atoms, cheapest first, while the result stays within ``budget`` of ``f``.

    ``budget`` is the paper's ε. It bounds the Hilbert norm of the whole change, and so the
    change of the value at every point.

    Returns:
        A ``KernelExpansion`` of the same capacity, with the remaining atoms' weights refitted.

    >>> f = KernelExpansion.empty([1.0], 4).append([[0.0], [0.01], [3.0]], [1.0, 1.0, 1.0])
    >>> int(komp(f, 0.1).order)
    2
    """
    if not isinstance(budget, jax.core.Tracer) and not jnp.all(jnp.asarray(budget) >= 0):
        raise InputError(f"budget must be zero or more, not {budget}")
    return prune(f, jnp.asarray(budget, f.weights.dtype) ** 2, f.capacity)


@jax.jit
def prune(f: KernelExpansion, allowance: Array, limit: ArrayLike) -> KernelExpansion:
    """KOMP with a squared budget of ``allowance``, going on past it to at most ``limit`` atoms.

    Each removal is an orthogonal projection onto a smaller subspace, so squared errors add.
    """

    def removable(carry: tuple[KernelExpansion, Array]) -> Array:
        f, left = carry
        return jnp.any(f.live & (removal_costs(f) <= left)) | (f.order > limit)

    def remove_cheapest(carry: tuple[KernelExpansion, Array]) -> tuple[KernelExpansion, Array]:
        f, left = carry
        costs, do = removal_costs(f), removable(carry)
        cheapest = jnp.argmin(costs)
        return remove(f, cheapest, do), left - jnp.where(do, costs[cheapest], 0)

    pruned, left = lax.while_loop(lambda c: lane_max(removable(c)), remove_cheapest, (f, allowance))
    return pruned.replace(overflows=f.overflows + ((left < 0) & (pruned.order < f.order)))
