"""Policies of formats 1 to 3, in today's form."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kqjax.policies.actor import Actor
from kqjax.policies.greedy_q import GreedyQ
from kqjax.policies.policy import Policy
from kqjax.rkhs.additive import Additive

_FAULT = 128  # times the largest reading among the atoms, beyond which a reading was a fault


def upgraded(policy: GreedyQ, trend: np.ndarray | None) -> Policy:
    """They knew nothing of their data's range. An actor was stored as a Q with a ``trend``."""
    policy = policy.replace(seen=jnp.asarray(seen_of(policy.sites(), policy.expansion.bandwidth)))
    return as_an_actor(policy, trend) if trend is not None and trend.any() else policy


def seen_of(sites: np.ndarray, bandwidth: Any) -> np.ndarray:
    """A range that makes no fault of what was none: ``valid_range`` adds two spans to it."""
    width = np.minimum(np.asarray(bandwidth)[: sites.shape[1]], 1)
    return np.outer([-1, 1], 2 * _FAULT / 5 * np.maximum(np.abs(sites).max(0, initial=0), width))


def as_an_actor(policy: GreedyQ, trend: np.ndarray) -> Actor:
    """Q was a level, a slope in x = ρt, and one curvature in it, which only the trend had."""
    f, domain, size = jax.device_get(policy.expansion), policy.actions.domain, len(trend) - 1
    kernel, points = f.kernel, np.asarray(f.points, float)[f.live]
    sites, places = np.unique(points[:, :size], axis=0, return_inverse=True)
    terms = np.zeros((len(sites), 1 + domain.width))
    psi = np.asarray(kernel.features(points[:, size:]), float)[:, : 1 + domain.width]
    np.add.at(terms, places, psi * f.weights[f.live, None])

    rho = domain.unit_scale[1] / np.asarray(kernel.scale, float)
    bend = -2 * rho**2 * (0 if domain.discrete else trend[-1, -domain.width :]) * ~domain.hot
    curvature = np.where(bend > 0, bend, bend.max() or 1)
    level = np.eye(1 + domain.width, 1)
    whole = Additive(
        kernel.offset,
        kernel.transform.T[None],
        ((sites - kernel.offset) @ kernel.transform).T[None],
        jnp.asarray(terms[None]),
        jnp.asarray(trend[:-1, : 1 + domain.width].T),
        jnp.asarray(trend[-1, : 1 + domain.width]),
        "matern",
    )
    parts = {
        "network": whole.outputs(np.eye(1 + domain.width)[:, 1:] * rho / curvature),
        "critic": whole.outputs(level, policy.prior + bend.sum() / 4),
        "curvature": curvature,
        "visited": sites,
    }
    shared = ("seen", "observations", "actions", "memory", "guard", "provenance")
    return Actor(
        **jax.tree.map(lambda x: jnp.asarray(x, float), parts),
        **{name: getattr(policy, name) for name in shared},
    )
