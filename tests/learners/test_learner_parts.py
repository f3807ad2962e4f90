"""The parts of the rules, each against a plain version."""

import jax
import jax.numpy as jnp
import literal
import numpy as np
import pytest

import kqjax
from kqjax.learners import replay
from kqjax.learners.parts import basis, metric
from kqjax.learners.parts.admission import admit
from kqjax.learners.parts.rows import Rows
from kqjax.learners.parts.windows import Windows
from kqjax.learners.replay import Buffer, Transition
from kqjax.rkhs.domain import Domain
from kqjax.rkhs.expansion import from_atoms, kernel_row, novelty
from kqjax.rkhs.kernels import Matern
from kqjax.training.step import noise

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


@pytest.mark.parametrize(("count", "added"), [(1, 25), (1, 100), (3, 100)])
def test_a_window_sums_one_episodes_rewards(count, added):
    rng, size, rows = np.random.default_rng(0), 40, np.zeros((40, 6))
    obs, steps = rng.random(count), []
    for t in range(added):
        after, (dead, cut) = rng.random(), rng.random(2) < 0.12
        steps.append((obs[t % count], after, rng.normal(), dead, cut))
        rows[t % size] = obs[t % count], after, 0, steps[-1][2], 1 if dead else -int(cut), 0
        obs[t % count] = rng.random() if dead or cut else after
    buffer = Buffer(jnp.array(rows), jnp.int32(added), None, 1)
    found = Windows.of(buffer, jnp.linspace(0, 0.999, 200), 4, count, 0.9)
    firsts = [np.argmin([abs(x[0] - start) for x in steps]) for start in found.obs[:, 0]]
    assert set(firsts) == set(range(max(added - size, 0), added))
    for i, first in enumerate(firsts):
        total, weight = 0, 1
        for _, after, reward, dead, cut in steps[first::count][:4]:
            total, weight, last = total + weight * reward, weight * 0.9 * ~dead, after
            if dead or cut:
                break
        window = found.reward[i], found.discount[i], found.next_obs[i, 0]
        np.testing.assert_allclose(window, (total, weight, last), atol=1e-5)


def test_admission_covers_the_candidates_or_reports_a_full_dictionary():
    points = jax.random.uniform(jax.random.key(0), (200, 2))
    roomy = admit(kqjax.KernelExpansion.empty([0.2, 0.2], 100), points, 0.01, 100)
    assert 20 < roomy.order < 100
    assert novelty(roomy, points).max() <= 0.0101
    assert roomy.overflows == 0

    small = kqjax.KernelExpansion.empty([0.2, 0.2], 4).append(
        5.0 + jnp.arange(8).reshape(4, 2), [3, 0.1, 2, 4]
    )
    small = admit(small, points, 0.01, 100)
    assert (small.order, small.overflows) == (4, 1)
    np.testing.assert_allclose(np.sort(small.weights), [0, 2, 3, 4], atol=1e-5)


@pytest.mark.parametrize(
    ("rule", "batch"), [("kq", 1), ("semi-gradient", 1), ("hybrid", 1), ("hybrid", 3)]
)
def test_each_rule_matches_the_paper(float64, rule, batch):
    config = kqjax.configure(
        "paper-16",
        rule=rule,
        replay="uniform",
        batch_size=batch,
        averaging_rate=0.7,
        regularizer=0.01,
        step_size_decay=0.6,
        averaging_rate_decay=0.3,
        decay_steps=300,
        parsimony=0.8,
        value_min=-0.1,
        value_max=0.4,
        ascent_steps=0,
    )
    rng, shape = np.random.default_rng(0), (300, batch)
    obs, next_obs = rng.uniform([-1.2, -0.07], [0.6, 0.07], (2, *shape, 2))
    action, reward = rng.uniform(-1, 1, (*shape, 1)), rng.normal(0.3, 1, shape)
    data = Transition(
        obs,
        action,
        reward,
        next_obs,
        rng.random(shape) < 0.1,
        rng.random(shape) < 0.5,
        np.zeros(shape, bool),
    )
    state = kqjax.init(config, jax.random.key(0))
    agent, draws = state.agent, noise(config.plan, state.key, 0).draws
    agent = agent.replace(rewards=agent.rewards.including(data))
    rule = config.plan.rule
    learn = jax.jit(lambda *args: rule.catch_up(rule.learn(*args)[0]).replace(deferred=None))

    batches = [Transition(*(x[t] for x in data)) for t in range(shape[0])]
    expected = list(
        literal.learn(config, batches, np.linspace(-1, 1, config.action_starts)[:, None])
    )
    for t, (_, weights) in enumerate(expected):
        agent = learn(agent, batches[t], jnp.int32(t), draws)
        assert agent.policy.order == len(weights), t
    points, weights = expected[-1]
    assert len(weights) > 10
    assert (
        literal.distance(
            *literal.atoms(agent.policy.expansion), points, weights, np.array(config.bandwidth)
        )
        < 1e-5
    )
