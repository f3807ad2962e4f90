"""Samples of a policy: its Q around its greedy action, and a new expansion fitted to them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from kqjax.rkhs.domain import CATEGORY, Domain
from kqjax.rkhs.expansion import KernelExpansion, from_atoms
from kqjax.rkhs.kernels import Kernel
from kqjax.rkhs.products import dot

if TYPE_CHECKING:
    from kqjax.policies.greedy_q import GreedyQ
    from kqjax.policies.policy import Policy

_BATCH, _RATE = 256, 0.02  # of Adam, for parameters of order 1
_LINE = 9  # points along each dimension of the action


class Samples(NamedTuple):
    obs: Array  # [n, p]
    actions: Array  # [n, dimension, line, q] the greedy action, varied in one dimension at a time
    q: Array  # [n, dimension, line]
    best: Array  # [n, q] the greedy action


def atoms_of(policy: GreedyQ) -> np.ndarray:
    return np.asarray(policy.expansion.points)[np.asarray(policy.expansion.live)]


def around_atoms(policy: Policy, count: int) -> np.ndarray:
    """Observations between each atom and its near neighbours: where the policy has been."""
    domain, rng = policy.observations.domain, np.random.default_rng(0)
    obs = policy.sites().astype(policy.seen.dtype)
    apart = distances(policy.transform(), obs, obs)
    # The nearest of those before it joins all into one tree, so no gap between clusters is missed.
    before = np.where(np.tri(len(obs), k=-1), apart, np.inf).argmin(axis=1)
    near = np.c_[np.argsort(apart, axis=1)[:, :6], before]
    first = np.arange(count) % len(obs)
    second = near[first, rng.integers(near.shape[1], size=count)]
    share = np.where(domain.hot, 0, rng.random((count, 1)))
    return (obs[first] + share * (obs[second] - obs[first])).astype(obs.dtype)


def distances(transform: np.ndarray, some: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Between observations, as the kernel measures them."""
    from scipy.spatial.distance import cdist

    return cdist(some @ transform, others @ transform)


@jax.jit
def sampled(policy: GreedyQ, obs: Array) -> Samples:
    f, best = policy.expansion, policy.best_of_each(obs)
    actions = _lines(policy.actions.domain, best)
    q = lax.map(
        lambda x: values(f.kernel, f.centers, f.weights, *x), (obs, actions), batch_size=256
    )
    return Samples(obs, actions, policy.prior + q, best)


def values(kernel: Kernel, centers: Array, weights: Array, obs: Array, actions: Array) -> Array:
    """The expansion at one observation and its lines of actions."""
    return dot(kernel.trailing(actions, centers), weights * kernel.leading(obs, centers))


def _lines(domain: Domain, best: Array) -> Array:
    counts = [n for n, kind in zip(domain.counts, domain.kinds, strict=True) if kind == CATEGORY]
    length = max(counts) if domain.discrete else max([_LINE, *counts])
    along = jnp.linspace(jnp.array(domain.least), jnp.array(domain.greatest), length)
    along = domain.snap(domain.encode(jnp.where(domain.hot[domain.firsts], along.round(), along)))
    varied = np.arange(domain.dimension)[:, None, None] == domain.source
    return jnp.where(varied, along, best[:, None, None])


def fitted(
    kernel: Kernel, points: np.ndarray, taught: Samples, prior: float, ridge: float
) -> KernelExpansion:
    """The weights on ``points`` that best match the samples, above all their differences."""
    f = from_atoms(kernel, points, np.zeros(len(points)))
    gram, moment = ridge * np.eye(len(points)), np.zeros(len(points))
    for start in range(0, len(taught.obs), 128):
        part = Samples(*(x[start : start + 128] for x in taught))
        rows, targets = (np.asarray(x, float) for x in _rows(f, part, prior))
        gram, moment = gram + rows.T @ rows, moment + targets @ rows
    return f.replace(weights=jnp.asarray(np.linalg.solve(gram, moment) @ np.asarray(f.root), float))


@jax.jit
def _rows(f: KernelExpansion, part: Samples, prior: float) -> tuple[Array, Array]:
    rows = (
        f.kernel.trailing(part.actions, f.centers)
        * f.kernel.leading(part.obs, f.centers)[:, None, None]
    )
    both = jnp.concatenate([dot(rows, f.root.T), part.q[..., None] - prior], axis=-1)
    # The level of Q decides no action, so it counts for less than the differences along a line.
    both = (both - 0.9 * both.mean(axis=2, keepdims=True)).reshape(-1, both.shape[-1])
    return both[:, :-1], both[:, -1]


def descended(loss: Any, start: Any, count: int, steps: int) -> Any:
    """Adam on ``loss(parameters, rows)``, for random batches of ``count`` rows."""
    optimizer = optax.adam(optax.warmup_cosine_decay_schedule(0, _RATE, steps // 20, steps))

    def step(carry: tuple[Any, Any], key: Array) -> tuple[tuple[Any, Any], None]:
        rows = jax.random.randint(key, (_BATCH,), 0, count)
        updates, state = optimizer.update(jax.grad(loss)(carry[0], rows), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    keys = jax.random.split(jax.random.key(0), steps)
    return lax.scan(step, (start, optimizer.init(start)), keys)[0][0]
