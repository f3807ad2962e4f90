import jax
import jax.numpy as jnp
import literal
import numpy as np
import pytest
from probes import RULES, Chain, Target

import kqjax
from kqjax.learners.replay import Transition
from kqjax.training.step import noise

CHAIN = Chain()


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
