"""A local linear model of how the next state and the reward change under another action.

Only the difference is modelled, and it is added to the real outcome. In a mechanical system it is
nearly linear in the action, however rough the motion itself is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kqjax.learners.parts.rows import Rows
from kqjax.learners.parts.state_basis import StateBasis
from kqjax.rkhs import ridge
from kqjax.rkhs.products import dot

_COLUMNS = 192  # of the regression, at most: they share the actions' noise as their only data
_MOST_FEATURES = 64  # of the state, that one action's slopes may vary with
_RIDGE = 20  # samples' worth, which pulls the slopes toward constant ones
_RARE = 0.2  # where fewer steps than this are last steps, their rewards are outliers


class Effects(NamedTuple):
    """An outcome is the embedded s′, then r. Actions run from −1 to 1."""

    context: Array  # [blocks, BLOCK, H] features of s, on which the slopes depend
    slopes: Array  # [H, q × outcome]
    cost: Array  # [q] of each squared action, in the reward

    def slopes_at(self, block: Array) -> Array:
        """[BLOCK, q, outcome]."""
        return dot(self.context[block], self.slopes).reshape(ridge.BLOCK, len(self.cost), -1)


def estimate(basis: StateBasis, rows: Rows, moves: Array, actions: Array) -> Effects:
    """From each row's ``moves`` of the embedded state, and its ``actions``.

    The policy ties actions to states. So what the state predicts is first taken out of both sides,
    and the slopes come from the exploration noise alone.
    """
    t, filled, count = rows.steps, rows.filled, actions.shape[1]
    outlier = t.terminal & (t.terminal.sum() < _RARE * rows.used)
    reward = jnp.where(outlier, jnp.roll(t.reward, 1), t.reward)
    columns = jnp.concatenate([actions, actions**2, moves, reward[:, None]], axis=1)
    columns -= jnp.mean(columns, axis=0, where=filled[:, None])
    rest = jnp.where((filled & ~outlier)[:, None], columns - basis.fitted(basis.solve(columns)), 0)
    noise, squares, outcomes = map(ridge.in_blocks, jnp.split(rest, [count, 2 * count], axis=1))

    context = basis.first_features(min(_COLUMNS // count, _MOST_FEATURES))
    context *= jnp.sqrt(rows.used / (jnp.sum(context**2, axis=(0, 1)) + 1e-3))
    context = context.at[..., 0].set(1)
    size = context.shape[-1] * count + count

    across = (context.mT, noise.mT, squares.mT)  # before the loop; see ``ridge.moment``

    def add_block(i: Array, sums: Array) -> Array:
        terms = (context[i][:, :, None] * noise[i][:, None]).reshape(ridge.BLOCK, -1)
        left = (across[0][i][:, None] * across[1][i]).reshape(-1, ridge.BLOCK)
        right = jnp.concatenate([terms, squares[i], outcomes[i]], axis=1)
        return sums + dot(jnp.concatenate([left, across[2][i]]), right)

    sums = ridge.over_blocks(rows.used, add_block, jnp.zeros((size, size + outcomes.shape[-1])))
    index = jnp.arange(size)
    varying = (index >= count) & (index < size - count)
    weights = jnp.where(varying, _RIDGE, 1) * jnp.sum(noise**2) / (count * rows.used) + 1e-6
    lower = ridge.factorize(sums[:, :size], weights, jnp.ones(size, bool))
    found = ridge.solve(lower, sums[:, size:])
    return Effects(context, found[:-count].reshape(context.shape[-1], -1), found[-count:, -1])
