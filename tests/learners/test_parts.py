"""Each part of a round, against a plain version or ``jax.grad``."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from kqjax.learners import replay
from kqjax.learners.parts import basis, metric
from kqjax.learners.parts.rows import Rows
from kqjax.rkhs.domain import Domain
from kqjax.rkhs.expansion import from_atoms, kernel_row
from kqjax.rkhs.kernels import Matern

ACTIONS = Domain("r", (-1.0,), (1.0,))
COUNT = 300  # not a whole number of blocks


def rows_and_function(atoms=20):
    rng = np.random.default_rng(0)
    table = np.c_[rng.uniform(-1, 1, (COUNT, 6)), np.zeros((COUNT, 2))]
    rows = Rows.of(replay.Buffer(jnp.array(table), jnp.int32(COUNT), None, 2))
    kernel = Matern.make(jnp.ones(3), ACTIONS).with_metric(
        jnp.array([[1.0, 0.4], [-0.2, 0.7]]), jnp.array([0.1, 0.2])
    )
    return rows, from_atoms(kernel, rng.uniform(-1, 1, (atoms, 3)), rng.normal(size=atoms))


def test_the_kernels_gradient(float64):
    rows, f = rows_and_function()
    kernel, z = f.kernel, rows.steps.obs[:COUNT]
    centers = kernel.embedded_atoms(f.centers)[0]
    expected = jax.grad(lambda z: jnp.sum(kernel.radial(z, centers)[0] @ f.weights))(z)
    found = kernel.gradient(kernel.radial(z, centers)[1], f.weights, z, centers)
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_basis_solves_the_kernel_ridge_regression(float64):
    rows, f = rows_and_function(atoms=130)  # enough for the design matrix to go in strips
    k, y = np.array(kernel_row(f, rows.steps.point[:COUNT])), np.array(rows.steps.reward[:COUNT])
    weights = np.linalg.solve(k.T @ k + 0.1 * kernel_row(f, f.points), k.T @ y)
    found = basis.on_atoms(f, rows, 0.1)
    theta = found.solve(rows.steps.reward)
    np.testing.assert_allclose(found.fitted(theta)[:COUNT], k @ weights, atol=1e-4)
    np.testing.assert_allclose(k @ found.weights(theta), k @ weights, atol=1e-4)


def test_the_metric_is_longest_where_the_function_varies_and_has_its_radius(float64):
    rows, f = rows_and_function()
    f = f.replace(kernel=f.kernel.with_metric(jnp.array([[1.0, 0], [-2, 0]]), jnp.zeros(2)))
    kernel = metric.learn(f, rows, metric.Shape(exponent=0.5, radius=3), jax.random.key(0))
    directions, lengths, _ = np.linalg.svd(kernel.transform)
    np.testing.assert_allclose(directions[1, 0] / directions[0, 0], -2, rtol=1e-2)
    np.testing.assert_allclose(lengths[1] / lengths[0], 0.02, rtol=0.2)
    np.testing.assert_allclose(np.mean(kernel.embed(rows.steps.obs[:COUNT]) ** 2), 9 / 2)


def test_the_steps_before_a_rare_high_reward_are_emphasized_within_its_episode():
    def emphasis(rewards):
        table = [[t % 100, t % 100 + 1, 0, reward, 0, 0] for t, reward in enumerate(rewards)]
        rows = Rows.of(replay.Buffer(jnp.array(table, float), jnp.int32(len(table)), None, 1))
        return np.asarray(rows.emphasis())

    sparse = np.isin(np.arange(500), [50, 203])
    found = emphasis(sparse)
    assert np.flatnonzero(found > 1).tolist() == [*range(34, 51), *range(200, 204)]
    assert (found - 1).sum() == pytest.approx(250)
    assert np.all(emphasis(-1.0 * sparse) == 1) and np.all(emphasis(np.arange(500) % 2) == 1)
