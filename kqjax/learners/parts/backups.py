"""Bellman targets of Q under its own greedy policy, for the sweeps."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from kqjax.learners.agent import Agent
from kqjax.learners.parts import sweeps
from kqjax.learners.parts.rows import Rows
from kqjax.learners.values import Values
from kqjax.rkhs import ridge
from kqjax.rkhs.kernels import Kernel
from kqjax.rkhs.products import dot, inner

Backup = Callable[[Array, Array], Array]


def on_grid(values: Values, agent: Agent, rows: Rows) -> Backup:
    """y = r + γ clip(max Q(s′, ·)) over the action grid, from the weights of the agent's atoms."""
    f, search, t = agent.policy.expansion, agent.policy.search, rows.steps
    bounds = values.bounds(agent.rewards, search.domain)
    by_action = f.kernel.on_grid(f.centers, agent.table, search)
    by_state = ridge.map_blocks(
        lambda obs: f.kernel.leading(obs, f.centers).T, ridge.in_blocks(t.next_obs), rows.used
    )

    def backup(weights: Array, prior: Array) -> Array:
        amplitudes = by_action * weights

        def best(block: Array) -> Array:
            scores = prior + dot(amplitudes, block)
            if values.softmax_sharpness is None:
                return scores.max(axis=0)
            return values.smoothed_max(scores.T, search.domain)

        value = sweeps.clipped(ridge.map_blocks(best, by_state, rows.used).ravel(), bounds, prior)
        return t.reward + jnp.where(t.terminal, 0, values.discount * value)

    return backup


def at_vertex(
    values: Values,
    agent: Agent,
    rows: Rows,
    kernel: Kernel,
    trace: Array,
    action_gap: float,
    errors: Array,
) -> Backup:
    """Peng's λ-returns, from Q(s′, ·) − q₀ as coefficients of a parabolic kernel's ψ.

    Args:
        trace: each row's λ.
        action_gap: the share of what the action taken gave up that is taken off its target. This is
            advantage learning: worse actions look worse still, and errors swap fewer of them.
        errors: [rows, samples, F] samples of the coefficients' error. Their root mean square at
            the best action is taken off its value.
    """
    t, linked = rows.steps, rows.linked
    bounds = values.bounds(agent.rewards, kernel.actions)
    next_taken = jnp.roll(kernel.features(t.action), -1, axis=0)
    onward = jnp.where(t.terminal, 0, values.discount)

    def backup(coefficients: Array, prior: Array) -> Array:
        best = kernel.features(kernel.vertex(coefficients))
        value, error = inner(coefficients, best), inner(errors, best[:, None])
        regret = jnp.roll(jnp.where(linked, value - inner(coefficients, next_taken), 0), 1)
        if values.softmax_sharpness is not None:
            scores = dot(coefficients, kernel.features(agent.policy.search.grid).T)
            value = values.smoothed_max(scores, kernel.actions)
        value += prior - jnp.sqrt(inner(error, error) / errors.shape[1])
        value = sweeps.clipped(value, bounds, prior)
        targets = sweeps.returns(t.reward + onward * (1 - trace) * value, onward * trace)
        return targets - action_gap * regret

    return backup
