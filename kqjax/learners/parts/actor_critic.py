"""An actor and a critic, written as one Q: a parabola in each action, with its peak at the actor.

With actions t from −1 to 1, and h the half range in bandwidths, an atom in the middle of the range
adds its weight times 1 + h⁴(q/4 − ½‖t‖²). Two atoms at ±y, of opposite weights ±α, add 2αh² y·t.
So with W(s) the sum of the first kind and G(s)·t that of the second, the peak is at G/(h⁴W).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kqjax.learners.parts.basis import Basis, coefficients
from kqjax.learners.parts.rows import Rows
from kqjax.rkhs.expansion import KernelExpansion, assembled
from kqjax.rkhs.products import inner

_FLATTEST, _SHARPEST = 1e-3, 0.5  # h⁴, and qh⁴
_DEPTH = 4  # of the prior below the values, in their own range


class ActorCritic(NamedTuple):
    """At each row's s."""

    value: Array  # [rows]
    action: Array  # [rows, q] the best one, before it is clipped to −1 and 1


def read(f: KernelExpansion, prior: Array, rows: Rows) -> ActorCritic:
    kernel = f.kernel
    terms = coefficients(f, rows.steps.obs, rows.used)
    slope, curvature = jnp.split(terms[:, 1:], 2, axis=1)
    action = -slope / (2 * curvature) * kernel.scale / (kernel.actions.extent / 2)
    value = prior + inner(terms, kernel.features(kernel.vertex(terms)))
    return ActorCritic(value, jnp.where(curvature < 0, action, jnp.sign(slope)))


def write(
    critic: Basis, actor: Basis, rows: Rows, found: ActorCritic, curvature: Array, capacity: int
) -> tuple[KernelExpansion, Array, Array]:
    """The expansion, its prior and its Hilbert norm, for Q ≈ value − ½ curvature ‖t − action‖².

    It has the ``critic``'s atoms, and two for each of the ``actor``'s.
    """
    f, filled, count = critic.f, rows.filled, found.action.shape[1]
    lowest = jnp.min(found.value, where=filled, initial=jnp.inf)
    span = jnp.max(found.value, where=filled, initial=-jnp.inf) - lowest
    # So far down that, where there is data, W is above 0 and varies too little to bend the actor.
    depth = jnp.maximum(_DEPTH * span, 2 * count * curvature)
    prior = lowest - jnp.where(depth > 0, depth, 1)
    sharpness = curvature / jnp.mean(found.value - prior, where=filled)
    sharpness = jnp.clip(sharpness, _FLATTEST, _SHARPEST / count)
    best = jnp.clip(found.action, -1, 1)
    top = 1 + sharpness * (count / 4 + inner(best, found.action - best / 2))
    level = critic.solve((found.value - prior) / top)
    slopes = actor.weights(actor.solve(sharpness * critic.fitted(level)[:, None] * found.action))

    kernel = f.kernel.with_scale(f.kernel.actions.extent / 2 * sharpness**-0.25)
    (up, length), (down, _) = (kernel.toward(actor.f.centers, slopes, sign) for sign in (1, -1))
    weight = length / (2 * jnp.sqrt(sharpness))
    g = assembled(
        kernel,
        [f.centers, up, down],
        [critic.weights(level), weight, -weight],
        [f.live, actor.f.live, actor.f.live],
        capacity,
    )
    # NaN, if any part is.
    return g, prior, jnp.linalg.norm(level) + 0 * (g.inverse_diagonal.sum() + weight.sum())
