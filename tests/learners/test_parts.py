"""Each part of a round, against a plain version or ``jax.grad``."""

import jax.numpy as jnp
import numpy as np

from kqjax.learners import replay
from kqjax.learners.parts import basis, metric
from kqjax.learners.parts.rows import Rows
from kqjax.learners.parts.windows import Windows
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


def test_a_basis_solves_the_kernel_ridge_regression(float64):
    rows, f = rows_and_function(atoms=130)  # enough for the design matrix to go in strips
    k, y = np.array(kernel_row(f, rows.steps.point[:COUNT])), np.array(rows.steps.reward[:COUNT])
    weights = np.linalg.solve(k.T @ k + 0.1 * kernel_row(f, f.points), k.T @ y)
    found = basis.on_atoms(f, rows, 0.1)
    theta = found.solve(rows.steps.reward)
    np.testing.assert_allclose(found.fitted(theta)[:COUNT], k @ weights, atol=1e-4)
    np.testing.assert_allclose(k @ found.weights(theta), k @ weights, atol=1e-4)


def test_a_metric_is_longest_along_the_gradients_and_no_cliff_decides_it(float64):
    gradients = np.random.default_rng(0).normal(size=(200, 1)) * [1, -2]
    directions, lengths, _ = np.linalg.svd(metric.from_gradients(jnp.array(gradients), 0.5))
    np.testing.assert_allclose(directions[1, 0] / directions[0, 0], -2, rtol=1e-6)
    np.testing.assert_allclose(lengths[1] / lengths[0], 0.02, rtol=0.05)
    gradients[0] = 2e6, 1e6
    directions = np.linalg.svd(metric.from_gradients(jnp.array(gradients), 0.5))[0]
    np.testing.assert_allclose(directions[1, 0] / directions[0, 0], -2, rtol=1e-6)


def test_episodes_end_where_the_buffer_says_even_if_the_state_goes_on():
    """Two environments take turns, and all their observations are the same."""
    table = np.zeros((12, 6))
    table[:8, 3], table[[2, 5], 4] = 1, (-1, 1)
    buffer = replay.Buffer(jnp.array(table), jnp.int32(8), None, 1, sources=jnp.arange(12) % 2)
    assert Rows.of(buffer).linked[:9].tolist() == [1, 0, 1, 0, 1, 1, 0, 0, 0]
    ages = ((7.5 - np.arange(8)) / 8) ** (1 / 1.5)
    windows = Windows.of(buffer, jnp.array(ages), 3, 2, 1.0)
    assert windows.reward.tolist() == [2, 3, 1, 2, 2, 1, 1, 1]
    assert windows.discount.tolist() == [1, 0, 1, 0, 1, 0, 1, 1]
    assert replay.cut(buffer).rows[:, 4].tolist() == [0, 0, -1, 0, 0, 1, -1, -1, 0, 0, 0, 0]
