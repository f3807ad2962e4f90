import jax
import jax.numpy as jnp
import literal
import numpy as np
import pytest
from gymnax.environments import spaces
from gymnax.environments.classic_control.pendulum import Pendulum
from probes import TESTS

import kqjax


def trained(config, seed=0):
    return kqjax.advance(config, kqjax.init(config, jax.random.key(seed)), config.steps)[0]


def test_a_round_is_repeated_ridge_regression(float64):
    sizes = dict.fromkeys(("steps", "fit_every", "buffer_size"), 300)
    config = kqjax.configure(
        "pendulum", **sizes, sweeps=3, prior=-5.0, value_min=-20, relative_budget=0
    )
    state = trained(config)
    data, sigma = state.agent.buffer.unpack(state.agent.buffer.rows), np.array(config.bandwidth)
    atoms, weights = literal.atoms(state.policy.expansion)
    k, w = literal.gram(np.array(data.point), atoms, sigma), np.zeros(len(atoms))
    options = [
        np.c_[data.next_obs, np.full(300, a)] for a in np.linspace(-2, 2, config.action_starts)
    ]
    for _ in range(3):
        best = np.max([-5 + literal.gram(x, atoms, sigma) @ w for x in options], axis=0)
        y = np.array(data.reward) + config.discount * np.clip(best, -20, 0)
        w = np.linalg.solve(
            k.T @ k + config.regularizer * literal.gram(atoms, atoms, sigma), k.T @ (y + 5)
        )
    assert len(w) > 30
    np.testing.assert_allclose(k @ weights, k @ w, atol=1e-4)


@pytest.mark.parametrize(
    ("growth", "expected"),
    [("off", [10, 20, 30, 40, 50, 60, 70, 80]), (2, [10, 20, 30, 40, 60, 80, 120, 150])],
)
def test_fits_may_grow_sparser(growth, expected):
    rule = kqjax.configure("pendulum", steps=150, fit_every=10, fits_a_doubling=growth).plan.rule
    steps = [0]
    for _ in expected:
        steps.append(steps[-1] + int(rule.until_due(jnp.int32(steps[-1]))))
    assert steps[1:] == expected


def test_the_last_steps_are_fitted_too():
    config = kqjax.configure("pendulum", steps=340, fit_every=100, capacity=64, sweeps=2)
    state = kqjax.advance(config, kqjax.init(config, jax.random.key(0)), 300)[0]
    after, metrics = kqjax.advance(config, state, 40)
    assert np.isfinite(metrics.train_loss)
    assert after.policy.value([1.0, 0, 0]) != state.policy.value([1.0, 0, 0])


def test_a_sparse_fit_takes_atoms_from_all_its_new_steps():
    sizes = {"steps": 320, "fit_every": 10, "fits_a_doubling": 1, "bandwidth": [1e-3] * 4}
    state = trained(kqjax.configure("pendulum", **sizes, relative_budget=0))
    points = np.array(state.agent.buffer.unpack(state.agent.buffer.rows).point)
    atoms, _ = literal.atoms(state.policy.expansion)
    is_atom = np.abs(points[:320, None] - atoms).max(axis=2).min(axis=1) < 1e-6
    assert is_atom[160:].reshape(10, 16).any(axis=1).all()


def test_compression_keeps_its_promise():
    policy = kqjax.load_policy(TESTS / "fixtures" / "format-1" / "policy.npz")
    budget = 0.2 * float(policy.expansion.norm())
    smaller = policy.compress(budget=budget)
    assert 0 < smaller.order < policy.order
    sigma = np.array(policy.expansion.bandwidth)
    assert (
        literal.distance(*literal.atoms(policy.expansion), *literal.atoms(smaller.expansion), sigma)
        <= 1.001 * budget
    )


@pytest.mark.filterwarnings("ignore::kqjax.TrainingWarning")
@pytest.mark.slow
def test_cartpole_with_automatic_settings():
    config = kqjax.configure("CartPole-v1", rule="least-squares", steps=6000, capacity=256)
    assert kqjax.evaluate(trained(config).policy, config, episodes=20).mean() > 300


class Rescaled(Pendulum):
    def __init__(self, obs_unit, reward_unit, bounded):
        super().__init__()
        self.obs_unit, self.reward_unit, self.bounded = jnp.array(obs_unit), reward_unit, bounded

    def get_obs(self, state, params=None, key=None):
        return super().get_obs(state) * self.obs_unit

    def step_env(self, key, state, action, params):
        obs, state, reward, done, info = super().step_env(key, state, action, params)
        return obs, state, reward * self.reward_unit, done, info

    def observation_space(self, params):
        high = super().observation_space(params).high.astype(float) * self.obs_unit
        return spaces.Box(-high, high, (3,)) if self.bounded else spaces.Box(-np.inf, np.inf, (3,))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "bounded"),
    [("least-squares", True), ("least-squares", False)],
)
def test_units_do_not_matter(float64, rule, bounded):
    unit = np.array([1e3, 0.01, 7.0])
    plain, other = (
        trained(
            kqjax.configure(
                Rescaled(*units, bounded),
                rule=rule,
                steps=600,
                fit_every=200,
                sweeps=10,
                capacity=256,
            )
        ).policy
        for units in ((np.ones(3), 1.0), (unit, 1e-4))
    )
    obs = np.array([[1.0, 0, 0], [0, 1, 3], [-1, 0, -2]])
    assert plain.order == other.order > 30
    np.testing.assert_allclose(other.value(obs * unit) * 1e4, plain.value(obs), rtol=1e-4)
