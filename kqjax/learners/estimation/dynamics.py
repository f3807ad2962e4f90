"""A kernel model of one step of a log: the change of the observation, and the reward."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kqjax.learners.estimation.sarsa import resampling_signs
from kqjax.learners.parts import basis as bases
from kqjax.learners.parts import metric
from kqjax.learners.parts.metric import Shape
from kqjax.learners.parts.rows import Rows
from kqjax.rkhs.expansion import KernelExpansion, blank, kernel_row
from kqjax.rkhs.kernels import Kernel
from kqjax.rkhs.products import dot

_SHAPE, _NOVELTY, _REGULARIZER = Shape(exponent=0, radius=1, floor=0.1), 1e-5, 1e-3


class Dynamics(NamedTuple):
    f: KernelExpansion  # the atoms
    inverse: Array  # of the regression's Cholesky factor
    theta: Array  # [fits, capacity, outcome]: the fit, then the wild bootstrap's
    mean: Array  # [outcome], which is s′ − s, then r
    residuals: Array  # [rows, outcome]


@functools.partial(jax.jit, static_argnames="capacity")
def fit(kernel: Kernel, data: Rows, capacity: int) -> Dynamics:
    t, filled, key = data.steps, data.filled, jax.random.key(0)
    kernel = metric.learn(blank(kernel, 1), data, _SHAPE, key)
    basis = bases.for_q(kernel, data, capacity, _NOVELTY, _REGULARIZER, key)
    # A last step's reward is often a jump, which is left to its residual.
    smooth = jnp.where(t.terminal & jnp.roll(data.linked, 1), jnp.roll(t.reward, 1), t.reward)
    outcomes = jnp.concatenate([t.next_obs - t.obs, smooth[:, None]], axis=1)
    mean = jnp.mean(outcomes, axis=0, where=filled[:, None])
    theta = basis.solve(outcomes - mean)
    misfit = outcomes - mean - basis.fitted(theta)
    shifts = jax.lax.map(
        lambda signs: basis.solve(signs[:, None] * misfit), resampling_signs(len(filled)).T
    )
    thetas = theta + jnp.pad(shifts, ((1, 0), (0, 0), (0, 0)))
    return Dynamics(basis.f, basis.inverse, thetas, mean, misfit.at[:, -1].add(t.reward - smooth))


@jax.jit
def predict(model: Dynamics, points: Array) -> tuple[Array, Array]:
    """Each fit's outcomes at its own ``points`` [fits, n, d], and their leverage.

    A leverage of 1 says that the log tells as much there as one sample would.
    """
    features = dot(kernel_row(model.f, points), model.f.root.T)
    leverage = jnp.sum(dot(features, model.inverse.T) ** 2, axis=-1)
    return model.mean + dot(features, model.theta), leverage
