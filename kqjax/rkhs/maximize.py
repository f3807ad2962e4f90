"""Maximize an expansion over its last coordinates, in a box, with the first ones fixed.

The kernel factors, so with the first coordinates fixed, f is a smaller sum of Gaussians whose
amplitudes are computed once. Many starts are scored in one product, and the best are refined.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kqjax.lanes import repeat
from kqjax.rkhs.expansion import KernelExpansion
from kqjax.rkhs.kernel import dot, gaussian

_CLIMBERS = 4  # in several dimensions the starts are sparse, and the best may be on a lesser hill


class Section(NamedTuple):
    """g(a) = Σₘ amplitudesₘ κ(centersₘ, a)."""

    amplitudes: Array  # [capacity]
    centers: Array  # [q, capacity]
    bandwidth: Array  # [q]


def leading_factor(f: KernelExpansion, x: Array) -> Array:
    """The kernel's factor for the first p coordinates: [..., p] to [..., capacity]."""
    return gaussian(x, f.centers[: x.shape[-1]], f.bandwidth[: x.shape[-1]])


def trailing_factor(f: KernelExpansion, a: Array) -> Array:
    """The kernel's factor for the last q coordinates: [..., q] to [..., capacity]."""
    return gaussian(a, f.centers[-a.shape[-1] :], f.bandwidth[-a.shape[-1] :])


def section(f: KernelExpansion, x: Array) -> Section:
    """f(x, ·)."""
    return Section(f.weights * leading_factor(f, x), f.centers[len(x) :], f.bandwidth[len(x) :])


def spread_points(dimension: int, count: int) -> np.ndarray:
    """Up to ``count`` points that fill the unit box: a grid, or Halton's if that is too coarse."""
    side = int(count ** (1 / dimension) + 1e-9)
    if side >= 3 or dimension == 1:
        axes = np.meshgrid(*[np.linspace(0, 1, side)] * dimension, indexing="ij")
        return np.stack(axes, axis=-1).reshape(-1, dimension)
    from scipy.stats import qmc  # slow to import, and seldom needed

    return qmc.Halton(dimension, scramble=False).random(count)


def derivatives(g: Section, a: Array) -> tuple[Array, Array, Array]:
    """g(a), its gradient, and its Hessian's diagonal, with a measured in bandwidths.

    In plain units, ∇g = −Σₘ amplitudesₘ κₘ (a − aₘ)/σ². The paper misprints this.
    """
    q = len(a)
    z = (g.centers - a[:, None]) * (1 / g.bandwidth)[:, None]
    terms = g.amplitudes * gaussian(a, g.centers, g.bandwidth)
    sums = dot(jnp.concatenate([jnp.ones_like(z[:1]), z, z**2 - 1]), terms)
    return sums[0], sums[1 : 1 + q], sums[1 + q :]


def ascend(g: Section, start: Array, low: Array, high: Array, steps: int) -> tuple[Array, Array]:
    """Climb from ``start``, never downhill and never out of the box. Returns a and g(a).

    The gradient is scaled by the curvature where g is concave, which is Newton's method in one
    dimension. A step that does not gain is refused, and the next is at most half as long.
    """

    def step(_: int, carry: tuple) -> tuple:
        a, (value, slope, curvature), reach = carry
        move = jnp.where(curvature < 0, -slope / curvature, jnp.sign(slope) * reach)
        trial = jnp.clip(a + jnp.clip(move, -reach, reach) * g.bandwidth, low, high)
        found = derivatives(g, trial)
        gained = found[0] > value
        shorter = 0.5 * jnp.max(jnp.abs(trial - a) / g.bandwidth)
        new, old = (trial, found, reach), (a, (value, slope, curvature), shorter)
        return jax.tree.map(lambda x, y: jnp.where(gained, x, y), new, old)

    a, (value, _, _), _ = repeat(
        steps, step, (start, derivatives(g, start), jnp.full((), 0.5, start.dtype))
    )
    return a, value


def maximize(
    g: Section, starts: Array, scores: Array, low: Array, high: Array, steps: int
) -> tuple[Array, Array]:
    """The best a and g(a) found from ``starts`` [n, q], at which g has the values ``scores``."""
    if steps == 0:
        best = jnp.argmax(scores)
        return starts[best], scores[best]
    if starts.shape[1] == 1:
        return ascend(g, starts[jnp.argmax(scores)], low, high, steps)
    _, leaders = lax.top_k(scores, min(_CLIMBERS, len(scores)))
    tops, values = jax.vmap(lambda start: ascend(g, start, low, high, steps))(starts[leaders])
    return tops[jnp.argmax(values)], jnp.max(values)
