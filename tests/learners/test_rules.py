import jax
import jax.numpy as jnp
import numpy as np
import pytest
from probes import RULES, Chain, Target

import kqjax

CHAIN = Chain()


def learned(env=CHAIN, **settings):
    base = {
        "steps": 4000,
        "discount": 0.5,
        "bandwidth": [0.2, 0.4],
        "capacity": 16,
        "explore_end": 0.5,
        "explore_steps": 100,
    }
    config = kqjax.configure(
        env,
        **base | {"parsimony": 1e-3, "regularizer": 1e-5} | settings,
    )
    state, metrics = kqjax.advance(config, kqjax.init(config, jax.random.key(0)), config.steps)
    assert metrics.stopped_at == -1
    return state.policy


def table(policy):
    return policy.q(jnp.array([[[0.0]], [[1.0]]]), jnp.array([0, 1]))


@pytest.mark.parametrize("rule", RULES)
def test_nothing_follows_termination(rule):
    policy = learned(rule=rule)
    np.testing.assert_allclose(table(policy), [[0.5, 0.5], [0, 1]], atol=0.01)
    assert policy(jnp.ones(1)) == 1


@pytest.mark.parametrize("rule", RULES)
def test_values_continue_through_a_time_limit(rule):
    policy = learned(rule=rule, env_params={"ends": False, "max_steps_in_episode": 2})
    np.testing.assert_allclose(table(policy), [[1, 1], [1, 2]], atol=0.01)


def test_a_time_limit_can_count_as_terminal():
    policy = learned(
        rule="semi-gradient",
        env_params={"ends": False, "max_steps_in_episode": 2},
        time_limit_is_terminal=True,
    )
    np.testing.assert_allclose(table(policy), [[0.5, 0.5], [0, 1]], atol=0.01)


@pytest.mark.parametrize("rule", ["kq", "least-squares"])
def test_the_smoothed_backup(rule):
    policy = learned(rule=rule, softmax_sharpness=2.0)
    first = 0.5 * np.log(1 + np.exp(2)) / 2
    np.testing.assert_allclose(table(policy), [[first, first], [0, 1]], atol=0.01)


@pytest.mark.parametrize(("replay", "batch"), [("uniform", 1), ("prioritized", 4)])
def test_replay_reaches_the_same_values(replay, batch):
    policy = learned(
        rule="hybrid", replay=replay, batch_size=batch, buffer_size=100, warmup_steps=50
    )
    np.testing.assert_allclose(table(policy), [[0.5, 0.5], [0, 1]], atol=0.01)


@pytest.mark.parametrize(
    "settings",
    [
        {"rule": "least-squares", "regularizer": 1e-3, "novelty": 1e-3},
        {"rule": "semi-gradient", "action_search": "random", "steps": 20_000},
    ],
    ids=["least squares", "random starts"],
)
def test_two_action_dimensions(settings):
    policy = learned(Target(), bandwidth=[0.2, 1.0, 1.0], capacity=128, parsimony=0.01, **settings)
    assert Target().merit(policy(jnp.ones(1))) > 0.98
    np.testing.assert_allclose(policy.value(jnp.zeros(1)), 0.5, atol=0.03)


def test_a_paper_rule_with_automatic_settings():
    policy = learned(rule="hybrid", bandwidth="auto", parsimony="auto")
    np.testing.assert_allclose(table(policy), [[0.5, 0.5], [0, 1]], atol=0.02)
