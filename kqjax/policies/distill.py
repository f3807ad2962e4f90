"""A policy with few atoms that acts like a larger one.

KOMP keeps Q, most of whose detail decides no action. Here the atoms, their weights and the
bandwidths all move, to lower the regret of the small policy's actions under the large one's Q.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kqjax.policies import teaching
from kqjax.policies.teaching import Samples
from kqjax.rkhs.domain import Domain
from kqjax.rkhs.expansion import KernelExpansion, from_atoms
from kqjax.rkhs.kernels import Kernel

if TYPE_CHECKING:
    from kqjax.policies.greedy_q import GreedyQ

_STEPS = 4000
_TEMPERATURE, _LEVEL = 0.1, 1.0
_RIDGE = 1.0  # large weights that cancel would make every move of an atom a large one


def distill(teacher: GreedyQ, atoms: int, obs: np.ndarray, seed: int) -> GreedyQ:
    taught = teaching.sampled(teacher, obs)
    prior = float(taught.q.mean())
    f = teaching.fitted(
        teacher.expansion.kernel, _spread_out(teacher, atoms, seed), taught, prior, _RIDGE
    )
    kernel, centers, weights, level = _descend(
        f, taught, prior, teacher.observations.domain, teacher.actions.domain
    )
    moved = from_atoms(kernel, np.asarray(centers).T, np.asarray(weights))
    return teacher.replace(expansion=moved, prior=level)


def _spread_out(teacher: GreedyQ, count: int, seed: int) -> np.ndarray:
    """Atoms, each the furthest from those before. KOMP's choice can leave whole regions bare."""
    points, kernel = teaching.atoms_of(teacher), teacher.expansion.kernel
    gram = np.asarray(jax.jit(type(kernel).__call__)(kernel, points, points.T), float)
    apart = gram.diagonal() + gram.diagonal()[:, None] - 2 * gram
    np.fill_diagonal(apart, -1)
    chosen = [int(np.argsort(apart.sum(1))[seed % len(points)])]
    while len(chosen) < count:
        chosen.append(int(apart[chosen].min(0).argmax()))
    return points[chosen]


@functools.partial(jax.jit, static_argnums=(3, 4))
def _descend(
    f: KernelExpansion, taught: Samples, prior: float, seen: Domain, done: Domain
) -> tuple[Kernel, Array, Array, Array]:
    spread = taught.q.max(-1) - taught.q.min(-1)
    gap = jnp.maximum(spread.mean(), jnp.finfo(spread.dtype).tiny)
    unit = jnp.maximum(taught.q.std(), gap)
    best = taught.q.max(-1, keepdims=True)
    movable = ~np.concatenate([seen.hot | seen.whole, done.hot | done.whole])
    reach = jnp.where(
        movable, jnp.minimum(f.bandwidth, 2 * f.centers.std(1) + 1e-3 * f.bandwidth), 0
    )
    low, high = (
        np.concatenate([np.full(seen.width, x), y])[:, None]
        for x, y in ((-np.inf, done.low), (np.inf, done.high))
    )

    def model(p: dict[str, Array]) -> tuple[Kernel, Array, Array, Array]:
        """Every parameter is a change of order 1."""
        centers = jnp.clip(f.centers + reach[:, None] * p["centers"], low, high)
        weights = f.weights * jnp.exp(p["gain"]) + gap * p["weights"]
        return (
            f.kernel.widened(jnp.exp(p["bandwidth"])),
            centers,
            weights,
            prior + unit * p["prior"],
        )

    def loss(p: dict[str, Array], rows: Array) -> Array:
        kernel, centers, weights, level = model(p)
        q = jax.vmap(functools.partial(teaching.values, kernel, centers, weights))(
            taught.obs[rows], taught.actions[rows]
        )
        theirs = (taught.q[rows] - best[rows]) / (_TEMPERATURE * gap)
        ours = jax.nn.log_softmax(q / (_TEMPERATURE * gap))
        disagreement = -jnp.sum(jax.nn.softmax(theirs) * ours, -1).mean()
        return disagreement + _LEVEL * jnp.mean(((level + q - taught.q[rows]) / unit) ** 2)

    like = {
        "centers": f.centers,
        "weights": f.weights,
        "gain": f.weights,
        "bandwidth": f.bandwidth,
        "prior": gap,
    }
    start = jax.tree.map(jnp.zeros_like, like)
    return model(teaching.descended(loss, start, len(taught.obs), _STEPS))
