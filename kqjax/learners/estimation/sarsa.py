"""Kernel SARSA on a log: the Q of a given policy, by repeated ridge regression.

Sweep n gives the return of n steps, y = r + γ Q(s′, π(s′)). Several Qs are fitted side by side, as
columns that share one factorization. Their spread says how far the answer can be trusted.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.learners.model.regression import SAMPLES
from kqjax.learners.parts import basis as bases
from kqjax.learners.parts import metric
from kqjax.learners.parts.metric import Shape
from kqjax.learners.parts.rows import Rows
from kqjax.learners.values import RewardRange
from kqjax.rkhs.expansion import KernelExpansion, blank, kernel_row
from kqjax.rkhs.kernels import Kernel
from kqjax.rkhs.products import dot, inner

_NEIGHBOURS = 50  # rows that share a sign in the bootstrap
_EARLY_SWEEPS = 30  # in the rounds that only serve the metric
_ROUNDS = 3  # the metric of each is learned from the Q of the last
_RESAMPLES = SAMPLES  # one for each of the model's
# Of the regression and its metric; tuned on noisy controllers' logs of two pendulums.
_NOVELTY, _REGULARIZER, _EXPONENT, _RADIUS = 1e-4, 0.01, 0.3, 1.5


class Returns(NamedTuple):
    """At each of the points asked for."""

    worst: Array  # if whatever the log does not cover is as bad as its rewards allow
    best: Array
    values: Array  # [1 + _RESAMPLES, points] the fit, then the wild bootstrap's
    misfit: Array  # what the residuals of all steps add up to, along one episode


def _resampling_signs(rows: int) -> Array:
    """[rows, _RESAMPLES] for a wild bootstrap. Neighbouring rows have much the same residual."""
    signs = jax.random.rademacher(jax.random.key(0), (rows // _NEIGHBOURS + 1, _RESAMPLES), float)
    return signs[jnp.arange(rows) // _NEIGHBOURS]


@functools.partial(jax.jit, static_argnames="capacity")
def evaluate(
    kernel: Kernel,
    data: Rows,
    next_actions: Array,
    starts: Array,
    discount: float,
    horizon: int,
    capacity: int,
) -> Returns:
    """``next_actions`` are the policy's at each s′, and ``starts`` are points (s, π(s))."""
    t, filled, key = data.steps, data.filled, jax.random.key(0)
    next_psi, rewards = kernel.features(next_actions), RewardRange.empty().including(t)
    onward = jnp.where(t.terminal, 0, discount)
    signs = jnp.pad(_resampling_signs(len(filled)), ((0, 0), (3, 0)))

    def one_round(number: Array, carry: tuple[KernelExpansion, Array, Array]) -> tuple:
        round_key = jax.random.fold_in(key, number)
        learned = metric.learn(carry[0], data, Shape(_EXPONENT, _RADIUS), round_key)
        fit = bases.for_q(learned, data, capacity, _NOVELTY, _REGULARIZER, round_key)

        def sweep(_: Array, state: tuple) -> tuple:
            theta, priors, (low, high, misfit) = state
            ahead = priors + inner(fit.at_next_states(theta), next_psi[:, None])
            targets = t.reward[:, None] + onward[:, None] * jnp.clip(ahead, low, high)
            low = jnp.minimum(rewards.low[0] + discount * low, rewards.low[1])
            high = jnp.maximum(rewards.high[0] + discount * high, rewards.high[1])
            priors = jnp.mean(targets, axis=0, where=filled[:, None]).at[1].set(low).at[2].set(high)
            residual = targets[:, 0] - priors[0] - fit.fitted(fit.solve(targets[:, 0] - priors[0]))
            misfit = jnp.mean(residual**2, where=filled) + discount**2 * misfit
            return (
                fit.solve(targets - priors + signs * residual[:, None]),
                priors,
                (low, high, misfit),
            )

        columns, zero = signs.shape[1], jnp.zeros(())
        sweeps = jnp.where(number == _ROUNDS - 1, horizon, jnp.minimum(horizon, _EARLY_SWEEPS))
        start = (jnp.zeros((capacity, columns)), jnp.zeros(columns), (zero, zero, zero))
        theta, priors, (low, high, misfit) = lax.fori_loop(0, sweeps, sweep, start)
        weights = fit.weights(theta)
        values = jnp.clip(priors + dot(kernel_row(fit.f, starts), weights), low, high)
        return fit.f.replace(weights=weights[:, 0]), values.T, jnp.sqrt(misfit)

    start = (blank(kernel, capacity), jnp.zeros((signs.shape[1], len(starts))), jnp.zeros(()))
    _, values, misfit = lax.fori_loop(0, _ROUNDS, one_round, start)
    return Returns(values[1], values[2], jnp.concatenate([values[:1], values[3:]]), misfit)
