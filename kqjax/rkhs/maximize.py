"""The search for the maximum of a smooth function over a domain, from many starts."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from kqjax.core.lanes import repeat
from kqjax.rkhs.domain import CATEGORY, WHOLE, Domain

CLIMBERS = 4  # in several dimensions the starts are sparse, and the best may be on a lesser hill

# From a point to g there, its gradient, and its Hessian's diagonal, in units of the bandwidth.
Derivatives = Callable[[Array], tuple[Array, Array, Array]]


@dataclasses.dataclass(frozen=True)
class Search:
    """Where to look, and how hard. A kernel whose maximum has a closed form needs only where."""

    domain: Domain
    starts: int
    ascent_steps: int

    @property
    def grid(self) -> Array:
        """The codes that the search starts from."""
        return jnp.asarray(self.domain.grid(self.starts), float)

    @property
    def steps(self) -> int:
        return 0 if self.domain.discrete else self.ascent_steps


def ascend(g: Derivatives, bandwidth: Array, start: Array, search: Search) -> tuple[Array, Array]:
    """Climb from ``start`` within the domain. Returns a and g(a)."""
    domain = search.domain
    low, high = jnp.array(domain.low), jnp.array(domain.high)
    if CATEGORY in domain.kinds:
        low, high = jnp.where(domain.hot, start, low), jnp.where(domain.hot, start, high)
    a, value = climb(g, bandwidth, start, low, high, search.steps)
    if WHOLE in domain.kinds:
        a = domain.snap(a)
        value = g(a)[0]
    return a, value


def climb(
    g: Derivatives, bandwidth: Array, start: Array, low: ArrayLike, high: ArrayLike, steps: int
) -> tuple[Array, Array]:
    """Never downhill, and never out of the box.

    The gradient is scaled by the curvature where g is concave, which is Newton's method in one
    dimension. A step that does not gain is refused, and the next is at most half as long.
    """

    def step(_: int, carry: tuple) -> tuple:
        a, (value, slope, curvature), reach = carry
        # Not a clip to ±reach: within a GPU's kernel, Pallas cannot negate a literal.
        length = jnp.where(curvature < 0, jnp.minimum(jnp.abs(slope / curvature), reach), reach)
        trial = jnp.clip(a + jnp.sign(slope) * length * bandwidth, low, high)
        found = g(trial)
        gained = found[0] > value
        shorter = 0.5 * jnp.max(jnp.abs(trial - a) / bandwidth)
        new, old = (trial, found, reach), (a, (value, slope, curvature), shorter)
        return jax.tree.map(lambda x, y: jnp.where(gained, x, y), new, old)

    a, (value, _, _), _ = repeat(steps, step, (start, g(start), jnp.full((), 0.5, start.dtype)))
    return a, value


def maximize(
    g: Derivatives, bandwidth: Array, starts: Array, scores: Array, search: Search
) -> tuple[Array, Array]:
    """The best a and g(a) found from ``starts`` [n, q], at which g has the values ``scores``."""
    if search.steps == 0:
        best = jnp.argmax(scores)
        return starts[best], scores[best]
    if starts.shape[1] == 1:
        return ascend(g, bandwidth, starts[jnp.argmax(scores)], search)
    _, leaders = lax.top_k(scores, min(CLIMBERS, len(scores)))
    tops, values = jax.vmap(lambda start: ascend(g, bandwidth, start, search))(starts[leaders])
    return tops[jnp.argmax(values)], jnp.max(values)
