"""A policy whose action is a sum of kernels, with a critic beside it."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct
from jax import Array

from kqjax.policies import teaching
from kqjax.policies.explanation import Terms
from kqjax.policies.policy import Policy
from kqjax.rkhs import additive
from kqjax.rkhs.additive import Additive
from kqjax.rkhs.domain import Domain

_STEPS = 3000  # of Adam, in imitating another actor
_SATURATED = 1.5  # how far past an action's limit an output is still followed


def critic_inputs(obs: Array, unit: Array, domain: Domain, axis: int = -1) -> Array:
    """A choice is no input: the critic has an output for each."""
    return jnp.concatenate([obs, unit.take(np.flatnonzero(~domain.hot), axis)], axis)


def critic_mixing(unit: Array, domain: Domain, axis: int = -1) -> Array:
    """The weights of the critic's outputs: a level, and each choice's advantage."""
    parts = [
        jnp.ones_like(unit.take(np.arange(1), axis)),
        unit.take(np.flatnonzero(domain.hot), axis),
    ]
    return jnp.concatenate(parts, axis)


class Actor(Policy, kw_only=True):
    """The action t runs from −1 to 1 here. It is the ``network``'s output u, clipped or squashed.

        Q(s, t) = critic(s, t) + Σ curvature (u t − ½t²)

    A critic of the state alone leaves the action to the second term. One of both has no curvature.
    """

    network: Additive
    critic: Additive
    curvature: Array
    visited: Array  # observations from its data
    is_squashed: bool = struct.field(pytree_node=False, default=False)  # by tanh

    __repr__ = Policy.__repr__

    @property
    def prior(self) -> Array:
        return self.critic.bias[..., 0]

    def unit(self, output: Array) -> Array:
        """The action, with scores in place of choices."""
        bounded = jnp.tanh(output) if self.is_squashed else jnp.clip(output, -1, 1)
        return jnp.where(self.actions.domain.hot, output, bounded)

    def best(self, obs: Array, table: Any = None) -> Array:
        output = self.network(obs)
        return self.actions.domain.from_unit(self.unit(output)) + 0 * output  # NaN stays NaN

    def q_at(self, point: Array) -> Array:
        obs, t, inputs, mixing = self.parts(point)
        bend = self.network(obs) * t - t**2 / 2 * ~self.actions.domain.hot
        return jnp.sum(self.critic(inputs) * mixing, -1) + jnp.sum(self.curvature * bend, -1)

    def parts(self, point: Array) -> tuple[Array, Array, Array, Array]:
        """s, t, the critic's inputs, and the weights of its outputs."""
        domain, (outputs, inputs) = self.actions.domain, self.critic.slopes.shape
        obs, code = jnp.split(point, [self.observations.domain.width], -1)
        t = (code - domain.unit_scale[0]) / domain.unit_scale[1]
        both = critic_inputs(obs, t, domain), critic_mixing(t, domain)
        return obs, t, both[0][..., :inputs], both[1][..., :outputs]

    def count(self) -> Array:
        return self.network.live.sum(axis=(-2, -1), dtype=jnp.int32)

    def norm(self) -> Array:
        return self.critic.norm()

    def sites(self) -> np.ndarray:
        return np.asarray(self.visited, float)

    def transform(self) -> np.ndarray:
        """Each head counts by its weights."""
        f = jax.tree.map(lambda x: np.asarray(x, float), self.network)
        sizes = np.linalg.norm(f.weights, axis=(1, 2)) + 1e-30
        rows = (f.projections * (sizes / np.linalg.norm(sizes))[:, None, None]).reshape(
            -1, len(f.origin)
        )
        variances, axes = np.linalg.eigh(rows.T @ rows)
        return axes * np.sqrt(variances.clip(0))

    def terms(self, point: Array) -> Terms:
        """A head sees only its projection, so an atom stands for the nearest point that it fits."""
        (obs, _, x, mixing), f, domain = self.parts(point), self.critic, self.actions.domain
        z, live, size = f.project((x - f.origin)[:, None]), np.asarray(f.live), len(obs)
        k, spread = np.asarray(f.kernels(z), float), np.ones(len(x))
        spread[:size] = self.sites().std(axis=0) * ~self.observations.domain.hot
        moves = (np.linalg.pinv(f.projections * spread) @ np.asarray(f.centers - z)).mT * spread
        points = np.tile(point, (live.sum(), 1))
        places = np.r_[:size, size + np.flatnonzero(~domain.hot)][: len(x)]
        points[:, places] += moves[live] * np.r_[np.ones(size), domain.unit_scale[1]][places]
        coverage = np.sum(k * (f.inverse_grams() @ k)) / max(live.any(axis=1).sum(), 1)
        return Terms(points, np.sum(f.weights * mixing, -1)[live], k[..., 0][live], coverage)

    def pruned(self, budget: float, most: int) -> Self:
        return self.replace(network=additive.komp(self.network, budget, most))

    def distilled(self, atoms: int, obs: np.ndarray, seed: int) -> Self:
        outputs, start = self.network(obs), additive.komp(self.network, 0.0, atoms)
        return self.replace(network=self.imitating(start, obs, outputs))

    def imitating(self, start: Additive, obs: np.ndarray, outputs: Any) -> Additive:
        """``start``, with all that it has moved until it gives the actions of these outputs."""
        near = np.where(self.actions.domain.hot, outputs, np.clip(outputs, -_SATURATED, _SATURATED))
        spread = np.where(obs.std(axis=0) > 0, obs.std(axis=0), 1)
        f = start.around(obs.mean(axis=0)).refitted(obs, near)
        standard = f.of_scaled(0 * f.origin, 1 / spread)
        found = _descended(standard, (obs - f.origin) / spread, near, self.is_squashed)
        return found.of_scaled(f.origin, spread)


@functools.partial(jax.jit, static_argnums=3)
def _descended(start: Additive, obs: Array, outputs: Array, is_squashed: bool) -> Additive:
    def masked(f: Additive) -> Additive:
        return f.replace(origin=start.origin, weights=f.weights * start.live[..., None])

    def loss(f: Additive, rows: Array) -> Array:
        found, wanted = masked(f)(obs[rows]), outputs[rows]
        # Past a limit, any output that is past it too gives the same action.
        same = (jnp.abs(wanted) >= 1 + is_squashed / 2) & (
            found * jnp.sign(wanted) >= jnp.abs(wanted)
        )
        return jnp.mean(jnp.where(same, 0, optax.huber_loss(found, wanted, delta=0.1)))

    return masked(teaching.descended(loss, start, len(obs), _STEPS))
