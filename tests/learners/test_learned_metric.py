import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.spaces import Box
from probes import Homing

import kqjax
from kqjax.learners import replay
from kqjax.learners.parts.rows import Rows
from kqjax.rkhs import pivots
from kqjax.rkhs.domain import Domain
from kqjax.rkhs.expansion import kernel_row, novelty
from kqjax.rkhs.kernels import Matern

ACTIONS = Domain("r", (-1.0,), (1.0,))


def gram(x, y):
    """The manual's formula, for two observations and an action, all with bandwidth 1."""
    r = np.sqrt(3) * np.linalg.norm(x[:, None, :2] - y[:, :2], axis=-1)
    a, b = x[:, 2:], y[:, 2]
    return (1 + r) * np.exp(-r) * (1 + a * b + (a**2 - 0.5) * (b**2 - 0.5))


def test_pivots_cover_the_candidates_with_a_true_factor():
    points, kernel = (
        np.random.default_rng(0).uniform(-1, 1, (300, 3)),
        Matern.make(jnp.ones(3), ACTIONS),
    )
    f = pivots.choose(kernel, jnp.array(points), 200, 0.02, jax.random.key(0))
    atoms, root = np.array(f.points[f.live]), np.array(f.root)[: f.order, : f.order]
    assert 30 < f.order < 200
    assert novelty(f, jnp.array(points)).max() <= 0.0201
    np.testing.assert_allclose(root @ gram(atoms, atoms) @ root.T, np.eye(f.order), atol=2e-3)
    assert pivots.choose(kernel, jnp.array(points), 20, 0.02, jax.random.key(0)).order == 20


def test_a_round_is_ridge_regression_on_lambda_returns(float64):
    settings = {"bandwidth": [1, 1, 1], "sweeps": 3, "prior": -2.0, "relative_budget": 0}
    settings |= {"misfit_ridge": 0, "buffer_size": 300}
    config = kqjax.configure(
        "MountainCarContinuous-v0",
        rule="learned-metric",
        env_params={"max_steps_in_episode": 70},
        **settings | {"steps": 300, "fit_every": 300, "warmup_steps": 300, "capacity": 128},
    )
    state = kqjax.advance(config, kqjax.init(config, jax.random.key(0)), 300)[0]
    data, f = state.agent.buffer.unpack(state.agent.buffer.rows), state.policy.expansion
    atoms, points = np.array(f.points[f.live]), np.array(data.point)
    k, w, rewards = gram(points, atoms), np.zeros(len(atoms)), np.array(data.reward)
    options = [gram(np.c_[data.next_obs, np.full(300, a)], atoms) for a in np.linspace(-1, 1, 801)]
    ridge, gamma, decay = (
        config.regularizer * gram(atoms, atoms),
        config.discount,
        config.trace_decay,
    )
    for _ in range(3):
        best, y = np.max([x @ w for x in options], axis=0), np.zeros(300)
        for t in reversed(range(300)):
            future = np.clip(best[t] - 2, min(-2, rewards.min() / (1 - gamma)), 0)
            if t % 70 != 69 and t < 299:
                future += decay * (y[t + 1] - future)
            y[t] = rewards[t] + gamma * future
        shortfall = np.where(np.arange(300) % 70, np.roll(best, 1) - k @ w, 0)
        w = np.linalg.solve(k.T @ k + ridge, k.T @ (y - config.action_gap * shortfall + 2))
    np.testing.assert_allclose(kernel_row(f, points) @ f.weights, k @ w, atol=1e-4)


def test_a_wrapped_buffer_is_read_in_order():
    rows = jnp.array([[x, x + 1, 0, 0, x == 5, 0] for x in (7, 8, 4, 5, 6)], float)
    data = Rows.of(replay.Buffer(rows, jnp.int32(7), None, 1))
    assert data.steps.obs[:5, 0].tolist() == [4, 5, 6, 7, 8]
    assert np.flatnonzero(data.linked).tolist() == [0, 2, 3]


def test_rounding_does_not_cut_an_episode_and_a_small_jump_does():
    again = np.nextafter(np.float32(0.3), np.float32(1))
    rows = jnp.array([[x, y, 0, 0, 0, 0] for x, y in ((1, 0.3), (again, 0.5), (0.5001, 1))])
    data = Rows.of(replay.Buffer(rows, jnp.int32(3), None, 1))
    assert np.flatnonzero(data.linked).tolist() == [0]


def test_the_rounding_of_a_wound_up_angle_does_not_cut_an_episode():
    once, again = np.sin([np.float32(66), np.nextafter(np.float32(66), np.float32(67))])
    rows = jnp.array([[x, y, 0, 0, 0, 0] for x, y in ((1, once), (again, -1), (-1, 0))])
    data = Rows.of(replay.Buffer(rows, jnp.int32(3), None, 1))
    assert np.flatnonzero(data.linked).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("first", "reward", "terminal", "kept"),
    [(9, -81, False, 12), (1.2, -81, False, 14), (9, -1, False, 14), (9, -81, True, 14)],
    ids=["far and dear", "a penalty close by", "far but harmless", "episodes can end early"],
)
def test_only_rows_far_worse_and_further_than_of_late_are_forgotten(first, reward, terminal, kept):
    usual = [[0, 1, 0, 0, 0, 0], [1, 0.5, 0, -1, 0, 0]] * 6
    strays = [[first, first, 0, reward, 0, 0], [first, 7, 0, reward, terminal, 0]]
    rows = jnp.array(strays + usual, float)
    data = Rows.of(replay.Buffer(rows, jnp.int32(14), None, 1)).without_outliers(2)
    assert data.used == kept
    np.testing.assert_array_equal(replay.pack(data.steps)[:kept], rows[-kept:])
    assert not replay.pack(data.steps)[kept:].any()


def test_fits_thin_out_and_the_last_step_gets_one():
    rule, steps = kqjax.configure(Homing, rule="learned-metric", steps=9001).plan.rule, [0]
    while steps[-1] < 9001:
        steps.append(steps[-1] + int(rule.until_due(jnp.int32(steps[-1]))))
    assert steps == [*range(0, 4000, 250), *range(4000, 8000, 500), 8000, 9000, 9001]


class Hidden(Homing):
    """x is the difference of two of 40 observations, whose units differ."""

    observation_space = Box(-np.inf, np.inf, (40,))

    def observe(self):
        obs = self.np_random.normal(size=40)
        obs[3] = 100 * (obs[7] + self.x)
        obs[20] = 5  # never moves
        return obs


def test_the_metric_finds_the_one_combination_that_matters():
    config = kqjax.configure(
        Hidden, rule="learned-metric", steps=3000, capacity=128, eval_every=3000, eval_episodes=20
    )
    run = kqjax.train(config)
    metric = run.policy().metric
    leading = metric.directions[0] / metric.directions[0, 3] / 100
    np.testing.assert_allclose(leading[7], -1, atol=0.15)
    assert np.abs(np.delete(leading, [3, 7, 20])).max() < 0.15
    assert metric.shares[0] > 3 * metric.shares[1]
    assert "observation[3]" in str(metric).splitlines()[1]
    assert run.metrics["eval_return"][0, -1] > -1  # random actions earn about −4


@pytest.mark.parametrize(
    ("given", "rule"),
    [
        ({}, "model-based"),
        ({"caution": 1}, "learned-metric"),
        ({"bandwidth": [1, 1]}, "least-squares"),
        ({"action_starts": 5}, "least-squares"),
    ],
)
def test_the_default_rule(given, rule):
    assert kqjax.configure(Homing, **given).rule == rule


@pytest.mark.parametrize(("settle_after", "fresh_rounds"), [(0.75, 7), (1, 10)])
@pytest.mark.slow
def test_late_rounds_keep_the_metric_and_the_atoms(settle_after, fresh_rounds):
    sizes = {"steps": 2000, "fit_every": 200, "capacity": 40, "relative_budget": 0}
    config = kqjax.configure("CartPole-v1", **sizes, settle_after=settle_after)
    state, metrics, atoms = kqjax.init(config, jax.random.key(0)), [], []
    for _ in range(10):
        state = kqjax.advance(config, state, 200)[0]
        f = state.policy.expansion
        metrics.append(f.kernel.transform.tobytes())
        atoms.append(set(f.points[f.live, 0].tolist()))
    assert len(set(metrics)) == len(set(metrics[:fresh_rounds])) == fresh_rounds
    shared = [len(a & b) for a, b in itertools.pairwise(atoms)]
    assert [count >= 36 for count in shared] == [i >= fresh_rounds for i in range(1, 10)]
