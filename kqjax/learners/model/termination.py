"""Where episodes end, and with what reward: a logistic kernel regression on the next state."""

from typing import Any

import jax.numpy as jnp
import optax
from jax import Array, lax

from kqjax.core.lanes import lane_max, select
from kqjax.learners.model.network import ADAM, Frame, Move, Network, adam_direction, drawn
from kqjax.learners.model.regression import uniforms
from kqjax.learners.parts.rows import Rows

ATOMS = 32  # a few limits make up most boundaries
_STEPS, _RATES = 300, (0.03, 0.06, 0.3)  # of Adam, for the metric, the atoms and the weights
_ENDS, _OTHERS = 64, 192  # rows in a batch
_POOL = 16  # batches that are drawn beforehand
_RADIUS = 1.5
_REWARD_WEIGHT = 0.1  # the boundary matters more than what lies beyond it
ODDS = -1.0  # added to the logit, since a batch holds far more than its share of ends


def fit(last: Network, rows: Rows, rewards: Array, key: Array) -> Network:
    """Its outputs are the logit of an end, and the standardized ``rewards`` there."""
    x, ends, others = rows.steps.next_obs, rows.steps.terminal, rows.filled & ~rows.steps.terminal
    frame, sizes = Frame.standard(x, rows.filled), (_POOL * _ENDS, _POOL * _OTHERS)
    # Half as much weight again goes to the steps just before an end, which locate the boundary.
    before = (jnp.roll(ends, -1) & rows.linked) * rows.used / (2 * jnp.maximum(ends.sum(), 1))
    pools = map(drawn, (ends, others * (1 + before)), uniforms(key, *sizes))
    batches = jnp.concatenate([pool.reshape(-1, _POOL).T for pool in pools], axis=1)
    centers = x[batches[0, :: batches.shape[1] // ATOMS]]
    new = last.on(frame.mean, _RADIUS * frame.whitening / x.shape[1] ** 0.5, centers)
    f = select(last.weights.any(), last.around(frame.mean), new)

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
    return lax.fori_loop(0, steps, step, (f, ADAM.init(Move.none(f))))[0]
