"""Kernel ridge regression that chooses its own metric, atoms and ridges.

1. The metric is tuned by Adam, on the held-out error of a few hundred rows at a time.
2. Atoms are spread over the rows under that metric.
3. A linear fit is taken out. Each output of the rest gets its ridge by marginal likelihood, from
   one eigendecomposition. Optional inputs are used only for outputs whose likelihood they raise.
4. For a log, an output's fit is shrunk to a constant, as far as noise alone could have produced it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.learners.model.network import (
    ADAM,
    Frame,
    Network,
    drawn,
    kernel_matrix,
    matern_5_2,
    spread_out,
)
from kqjax.learners.parts.metric import moments
from kqjax.rkhs import ridge
from kqjax.rkhs.products import dot

SAMPLES = 8  # from the posterior: enough to know a variance within a half
_POOL = 1280  # rows that the metric is tuned on, and that atoms are chosen from
_BATCH, _FOLDS, _FITTED_FOLDS = 320, 8, 5  # of a tuning step: five eighths predict the rest
_RUN = 20  # rows in a row that share a fold. Any metric can predict a step from its neighbours
_TUNING_STEPS, _TUNING_RATE = 40, 0.15  # with half as many, a sharp reward's ridge stays askew
_REVIVAL = 0.02  # of that rate, for steps in the inputs, which bring back a lost direction
_TUNING_RIDGE = 2e-3  # keeps the solve of a tuning step within float32
_EXACT = 1e-3  # of an output's spread; a smaller error counts as none
_LINEAR_RIDGE = 1e-6  # a row; it only settles inputs that repeat each other
_LEAST_GAIN = 0.7  # in log likelihood a row, for the optional inputs: half the error's variance
# Of an output's variance. Errors below this are mostly float32's rounding, and so is their ratio.
_RESOLVED = 1e-4
_SIGNIFICANT = 3  # times what noise would explain: a fit that explains no more is dropped
_POSTERIOR_RIDGE = 1e-2  # the samples' own, which sets how far from the data their variance rises


class Problem(NamedTuple):
    inputs: Array  # [rows, d]
    optional: Array  # [rows, e] enter linearly, where they help
    targets: Array  # [rows, outputs]
    weights: Array  # [rows] on the residuals; 0 leaves a row out
    shrinks: Array
    is_curved: Array  # or else the kernels are left out


class Regression(NamedTuple):
    """Its network gives the outputs, then ``SAMPLES`` samples of a standardized error."""

    network: Network
    optional: Array  # [e, outputs + SAMPLES]
    metric: Array  # [d, d] on standardized inputs, where the next fit starts from
    gain: Array  # [outputs] the share of each one's variance that only the optional inputs explain
    leverage: Array  # of a typical row: a sample's variance there, over that of the noise

    @classmethod
    def blank(cls, inputs: int, optional: int, outputs: int, atoms: int) -> "Regression":
        network = Network.zero(inputs, atoms, outputs + SAMPLES, matern_5_2)
        metric = jnp.eye(inputs) / inputs**0.5
        return cls(
            network,
            jnp.zeros((optional, outputs + SAMPLES)),
            metric,
            jnp.zeros(outputs),
            jnp.zeros(()),
        )

    def __call__(self, inputs: Array, optional: Array) -> tuple[Array, Array]:
        """The outputs, and the samples. Their mean square is about 1 on the rows of the fit."""
        both = self.network(inputs) + dot(optional, self.optional)
        return both[..., :-SAMPLES], both[..., -SAMPLES:]


def fit(last: Regression, problem: Problem, used: Array, key: Array) -> tuple[Regression, Array]:
    """The regression on the first ``used`` rows, and its residuals."""
    atoms, (count, size) = len(last.network.centers), problem.inputs.shape
    filled, extra = problem.weights > 0, problem.optional.shape[1]
    sizes = (_POOL, atoms, _TUNING_STEPS, (atoms + size + 1 + extra) * SAMPLES)
    for_pool, for_atoms, for_tuning, for_samples = uniforms(key, *sizes)
    pool = drawn(problem.weights, for_pool)
    frame = Frame.standard(problem.inputs, filled)
    mean, spread = moments(problem.targets, filled)
    targets = jnp.where(filled[:, None], (problem.targets - mean) / spread, 0)

    x = problem.inputs[pool]
    metric = tune(last.metric, frame(x), targets[pool], for_tuning)
    transform = dot(frame.whitening, metric)
    f = last.network.on(frame.mean, transform, x[spread_out(dot(frame(x), metric), for_atoms)])
    root, linear = f.root(size + 1 + extra), frame.linear_features(problem.inputs)
    weights = problem.weights[:, None]
    blocks = list(map(ridge.in_blocks, (problem.inputs, linear, problem.optional, weights)))

    def columns(i: Array) -> Array:
        parts = [f.kernels(blocks[0][i]) * problem.is_curved, blocks[1][i], blocks[2][i]]
        return jnp.concatenate(parts, axis=1) * blocks[3][i]

    first = linear_fit(linear * weights, targets * weights)
    rest = (targets - dot(linear, first)) * weights
    features, gram = ridge.design(columns, root, used, count // ridge.BLOCK)
    signs = jnp.where(for_samples < 0.5, -1.0, 1.0).reshape(-1, SAMPLES)
    moment = ridge.moment(features, rest, used)
    theta, gain, freedom = _solve(gram, moment, rest, filled, extra, signs)
    fitted, unweighted = ridge.times(features, theta, used), 1 / jnp.where(weights > 0, weights, 1)
    leverage = jnp.mean((fitted * unweighted)[pool, -SAMPLES:] ** 2)
    found = dot(root.T, theta).at[:atoms].multiply(problem.is_curved)
    found += jnp.pad(first, ((atoms, extra), (0, SAMPLES)))
    residuals = rest - fitted[:, :-SAMPLES]
    explained = targets * weights - residuals
    kept = jnp.where(problem.shrinks, _signal(explained, residuals, freedom + size), 1)
    residuals = (residuals + (1 - kept) * explained) * unweighted * spread
    found *= jnp.concatenate([kept * spread, jnp.full(SAMPLES, lax.rsqrt(leverage))])
    f = f.replace(bias=jnp.pad(mean, (0, SAMPLES))).plus(frame, found[: len(root) - extra])
    return Regression(f, found[len(root) - extra :], metric, gain, leverage), residuals


def uniforms(key: Array, *sizes: int) -> list[Array]:
    """Arrays of numbers in [0, 1) from one draw. Each draw takes a while to compile."""
    edges = [sum(sizes[:i]) for i in range(1, len(sizes))]
    return jnp.split(jax.random.uniform(key, (sum(sizes),)), edges)


def tune(metric: Array, x: Array, targets: Array, uniform: Array) -> Array:
    """``metric`` after a step of Adam on the held-out error for each number in ``uniform``."""
    size, spacing = len(metric), len(x) // _BATCH

    def changed(u: Array) -> Array:
        """Steps in the embedding keep what it has found, such as a reading less its set point."""
        sheared = dot(metric, jnp.eye(size) + u[0] / size**0.5)
        return sheared + u[1] * _REVIVAL * jnp.linalg.norm(metric) / size

    def step(carry: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        (u, state), (rate, offset) = carry, inputs
        rows = ((offset * len(x)).astype(int) + spacing * jnp.arange(_BATCH)) % len(x)
        rows = rows.reshape(-1, _FOLDS, _RUN).swapaxes(0, 1).ravel()
        now, pull_back = jax.vjp(changed, u)
        gradient = pull_back(held_out_gradient(now, x[rows], targets[rows]))[0]
        direction, state = ADAM.update(jnp.nan_to_num(gradient), state)
        return (u - rate * direction, state), None

    start = jnp.zeros((2, size, size))
    rates = _TUNING_RATE * (1 - jnp.arange(len(uniform)) / len(uniform))
    return changed(lax.scan(step, (start, ADAM.init(start)), (rates, uniform))[0][0])


def held_out_gradient(metric: Array, x: Array, targets: Array) -> Array:
    """Of ``held_out_loss`` in the metric, when the first rows' exact regression predicts the rest.

    The solve is differentiated by hand: with α = K⁻¹y, dα = −K⁻¹ dK α.
    """
    first = len(x) // _FOLDS * _FITTED_FOLDS
    k, pull_back = jax.vjp(lambda t: tuning_kernel(t, x, first), metric)
    lower = ridge.factorize(k[:first], _TUNING_RIDGE)
    alpha = ridge.solve(lower, targets[:first])
    slope = jax.grad(held_out_loss)(dot(k[first:], alpha), targets[first:])
    adjoint = ridge.solve(lower, dot(slope.T, k[first:]).T)
    return pull_back(dot(jnp.concatenate([-adjoint, slope]), alpha.T))[0]


def tuning_kernel(metric: Array, x: Array, first: int) -> Array:
    z = dot(x, metric)
    return kernel_matrix(matern_5_2, z, z[:first]) + dot(x, x[:first].T) / x.shape[1] + 1


def held_out_loss(predicted: Array, targets: Array) -> Array:
    """The log of each output's absolute error, so that all count alike, and outliers little."""
    errors = jnp.sqrt((targets - predicted) ** 2 + 0.1 * _EXACT**2)
    return jnp.mean(jnp.log(errors.mean(axis=0) + _EXACT))


def linear_fit(features: Array, targets: Array, ridge_a_row: float = _LINEAR_RIDGE) -> Array:
    """Ridge regression. The last feature is the constant, or the rows' weights."""
    gram = dot(features.T, features)
    lower = ridge.factorize(gram, ridge_a_row * (gram[-1, -1] + 1))
    return ridge.solve(lower, dot(targets.T, features).T)


def _solve(
    gram: Array, moment: Array, targets: Array, filled: Array, extra: int, signs: Array
) -> tuple[Array, Array, Array]:
    """θ for outputs and samples, the last ``extra`` features' gain, and the degrees of freedom."""
    gram, count, total = jnp.tril(gram) + jnp.tril(gram, -1).T, filled.sum(), jnp.sum(targets**2, 0)
    # From what float32 can resolve up to the largest eigenvalue, in half decades.
    shares = 10 ** jnp.linspace(-7, 0, 15)[:, None, None]

    def within(mask: Array) -> tuple[Array, ...]:
        values, vectors = ridge.eigen(gram * mask * mask.T)
        values, vectors = values[:, None], vectors * mask
        along, ridges = dot(vectors.T, moment), values[-1] * shares
        noise = total - jnp.sum(along**2 / (values + ridges), axis=1)
        noise = jnp.maximum(noise, _EXACT**2 * total + 1e-12)
        cost = jnp.log(noise) + jnp.log1p(values / ridges).sum(axis=1) / count
        damped = values + ridges[cost.argmin(0), 0, 0]
        return (
            dot(vectors, along / damped),
            cost.min(0),
            noise[cost.argmin(0), jnp.arange(len(total))] / count,
            # By the symmetric root, which does not depend on how rounding turns the eigenvectors.
            dot(vectors, dot(vectors.T, signs) / jnp.sqrt(values + _POSTERIOR_RIDGE)),
            jnp.sum(values / damped, axis=0),
        )

    ends = jnp.array([len(gram) - extra, len(gram)])
    theta, cost, noise, samples, freedom = lax.map(
        within, jnp.arange(len(gram))[:, None] < ends[:, None, None]
    )
    helps = (cost[0] - cost[1] > _LEAST_GAIN) & (noise[0] - noise[1] > _RESOLVED)
    found = jnp.concatenate([jnp.where(helps, theta[1], theta[0]), samples[0]], 1)
    return found, jnp.where(helps, noise[0] - noise[1], 0), freedom[0]


def _signal(fit: Array, residuals: Array, freedom: Array) -> Array:
    """The share of each centred ``fit`` to keep, as in James and Stein's estimator.

    A room's drift follows from nothing. If chance ties it to the actions, the model seems to miss
    what they do. The test allows for noise of changing size. A run does better without this, since
    it would also drop a weak effect that more steps could have confirmed.
    """
    chance = _SIGNIFICANT * freedom * jnp.sum((fit * residuals) ** 2, axis=0)
    share = chance / (jnp.sum(fit * (fit + residuals), axis=0) ** 2 + 1e-20)
    return jnp.maximum(1 - share**2, 0)
