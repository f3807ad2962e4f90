"""Where episodes end, and with what reward: a logistic kernel regression."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from kqjax.core.lanes import lane_max, select
from kqjax.learners.model.network import ADAM, Frame, Move, Network, adam_direction, drawn
from kqjax.learners.parts.rows import Rows

ATOMS = 32  # a few limits make up most boundaries
_STEPS, _RATES = 300, (0.03, 0.06, 0.3)  # of Adam, for the metric, the atoms and the weights
_ENDS, _OTHERS = 64, 192  # rows in a batch: ends are rare, so they get a share of their own
_POOL = 16  # batches that are drawn beforehand
_RADIUS = 1.5  # of the rows in the first metric, so that each sees a few atoms
_REWARD_WEIGHT = 0.1  # the boundary matters more than what lies beyond it
ODDS = -1.0  # added to the logit, since a batch holds far more than its share of ends


class Termination(NamedTuple):
    """From s′. Once that has failed to tell most ends from other steps, from s and a as well."""

    network: Network
    sees_the_step: Array
    has_failed: Array

    @classmethod
    def blank(cls, size: int, actions: int) -> "Termination":
        return cls(Network.zero(2 * size + actions, ATOMS, 2), jnp.array(False), jnp.array(False))

    def __call__(self, obs: Array, action: Array, next_obs: Array) -> Array:
        """The logit of an end, and the standardized reward there."""
        return self.network(_inputs(obs, action, next_obs, self.sees_the_step))


def fit(before: Termination, rows: Rows, rewards: Array, key: Array) -> Termination:
    t, last, wide = rows.steps, before.network, before.sees_the_step | before.has_failed
    x = _inputs(t.obs, t.action, t.next_obs, wide)
    ends, others = t.terminal, rows.filled & ~t.terminal
    frame = Frame.standard(x, rows.filled)
    # Half as much weight again goes to the steps just before an end, which locate the boundary.
    near = (jnp.roll(ends, -1) & rows.linked) * rows.used / (2 * jnp.maximum(ends.sum(), 1))
    uniform = jax.random.uniform(key, (2, _POOL * _OTHERS))
    pools = jax.vmap(drawn)(jnp.stack([ends, others * (1 + near)]), uniform)
    pools = pools.reshape(2, _OTHERS, _POOL)
    batches = jnp.concatenate([pools[0, :: _OTHERS // _ENDS], pools[1]]).T
    centers = x[batches[0, :: batches.shape[1] // ATOMS]]
    width = jnp.where(wide, x.shape[1], t.obs.shape[1])
    new = last.on(frame.mean, _RADIUS * frame.whitening / width**0.5, centers)
    f = select(last.weights.any() & (wide == before.sees_the_step), last.around(frame.mean), new)

    def step(number: Array, carry: tuple[Network, Any]) -> tuple[Network, Any]:
        batch = batches[number % _POOL]

        def likelihood(f: Network) -> Array:
            y = f(x[batch])
            misfit = jnp.mean((y[:_ENDS, 1] - rewards[batch[:_ENDS]]) ** 2)
            entropy = optax.sigmoid_binary_cross_entropy(y[:, 0], ends[batch]).mean()
            return -entropy - _REWARD_WEIGHT * misfit

        direction, state = adam_direction(likelihood, carry[0], frame, carry[1])
        share = jnp.where(ends.any(), 1 - number / _STEPS, 0)
        return direction.scaled(*(share * rate for rate in _RATES)).of(carry[0], frame), state

    steps = lane_max(jnp.where(ends.any(), _STEPS, 0))
    f = lax.fori_loop(0, steps, step, (f, ADAM.init(Move.none(f))))[0]
    found = jnp.mean(f(x[batches[0, :_ENDS]])[:, 0] > 0)
    return Termination(f, wide, ends.any() & (found < 0.5))


def _inputs(obs: Array, action: Array, next_obs: Array, wide: Array) -> Array:
    return jnp.concatenate([next_obs, obs * wide, action * wide], -1)
