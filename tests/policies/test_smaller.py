"""Compressing a policy, and merging several."""

import numpy as np
import pytest
from probes import TESTS, d4rl

import kqjax


def bandit(low, high, best, **settings):
    """A policy for states in [low, high], where the action ``best(state)`` pays most."""
    rng = np.random.default_rng(0)
    obs, action = rng.uniform(low, high, (1500, 1)), rng.uniform(-1, 1, (1500, 1))
    action[:2, 0] = -1, 1
    reward = -((action - best(obs))[:, 0] ** 2)
    return kqjax.fit(d4rl(obs, action, reward, obs, np.ones(1500, bool)), capacity=64, **settings)


@pytest.mark.parametrize("rule", ["model-based", "least-squares"])
@pytest.mark.slow
def test_merging_and_compressing_keep_the_behaviour(rule):
    def best(obs):
        return 0.8 * np.sin(2 * obs)

    halves = [bandit(-2, 0, best, rule=rule), bandit(0, 2, best, rule=rule)]
    merged, obs = kqjax.merge(halves), np.linspace(-1.9, 1.9, 40)[:, None]
    small = merged.compress(atoms=14, observations=obs)
    assert small.order == 14

    whole = np.where(obs < 0, halves[0](obs), halves[1](obs))

    def departure(policy):
        return np.mean((policy(obs) - whole) ** 2)

    assert min(map(departure, halves)) > 0.05
    assert departure(merged) < 0.01
    assert departure(small) < 0.03


def test_policies_of_different_kinds_are_not_merged():
    paths = ("format-1/policy.npz", "format-2/policy.npz")
    with pytest.raises(kqjax.InputError, match=r"Gaussian kernel.*Matern kernel"):
        kqjax.merge([kqjax.load_policy(TESTS / "fixtures" / path) for path in paths])
