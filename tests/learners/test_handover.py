"""Leaving a poor model for a model-free rule, and keeping the best policy from there on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnax.environments import spaces
from probes import TESTS, Chain, Homing, Position, assert_same_run, final_miss

import kqjax
from kqjax.learners import replay
from kqjax.learners.parts.champion import Champion, expected_return
from kqjax.learners.parts.rows import Rows
from kqjax.learners.rehearsal.model_based import with_a_trend

pytestmark = pytest.mark.filterwarnings("ignore::kqjax.TrainingWarning")
SHORT = {"steps": 3000, "fit_every": 100, "warmup_steps": 200, "sweeps": 10, "eval_every": 500}
SHORT |= {"capacity": 32, "max_capacity": 96, "discount": 0.9}


def bump(x):
    """It follows from the state, but too finely for any model."""
    return (jnp.sin(997 * x) > 0.7) * jnp.sign(jnp.sin(1301 * x))


class Bumpy(Homing):
    def __init__(self, height=1.0):
        super().__init__()
        self.height = height

    def push(self, action):
        return action[0] + self.height * float(bump(self.x))


class BumpyOnDevice(Chain):
    """With three choices of push."""

    def reset_env(self, key, params):
        x = jax.random.uniform(key, (1,), minval=-1)
        return x, Position(time=0, x=x)

    def step_env(self, key, state, action, params):
        x = jnp.clip(state.x + 0.3 * (action - 1 + bump(state.x)), -1, 1)
        after = Position(time=state.time + 1, x=x)
        return x, after, -(x[0] ** 2), after.time >= params.max_steps_in_episode, {}

    def action_space(self, params):
        return spaces.Discrete(3)

    def observation_space(self, params):
        return spaces.Box(-1.0, 1.0, (1,))


@pytest.mark.slow
def test_a_rough_plant_is_handed_over_and_a_smooth_one_is_not(tmp_path):
    config = kqjax.configure(Bumpy, **SHORT)
    run = kqjax.train(config, out=tmp_path / "whole")
    kqjax.train(config, out=tmp_path / "cut", callback=lambda row: row["step"] == 1500)
    kqjax.resume(tmp_path / "cut", env=Bumpy)
    assert_same_run(tmp_path / "whole", tmp_path / "cut")
    result, policy = run.summary["results"][0], run.policy()
    assert 0 < result["handed_over_at"] < 1500 and result["chosen"]["capacity"] == 96
    assert policy.expansion.kernel.trend is None, "the successor's policy is the one that was kept"
    assert final_miss(policy, Homing()) < 0.1

    obs = np.linspace(-1, 1, 21)[:, None]
    kqjax.save_policy(policy, tmp_path / "p.npz")
    np.testing.assert_allclose(kqjax.load_policy(tmp_path / "p.npz")(obs), policy(obs), atol=1e-3)
    hasty = kqjax.train(kqjax.configure(config, haste=4, warmup_steps=50))
    assert 0 < hasty.summary["results"][0]["handed_over_at"] < result["handed_over_at"]
    smooth = kqjax.train(kqjax.configure(Bumpy, env_params={"height": 0.0}, **SHORT))
    result = smooth.summary["results"][0]
    assert (result["handed_over_at"], result["chosen"]["capacity"]) == (0, 32)


@pytest.mark.slow
def test_seeds_with_discrete_actions_are_handed_over_on_a_device():
    run = kqjax.train(kqjax.configure(BumpyOnDevice(), rule="model-based", **SHORT), seeds=2)
    for job, result in enumerate(run.summary["results"]):
        assert result["handed_over_at"] > 0
        assert run.policy(job)([[-0.8], [0.8]]).tolist() == [2, 0]


def test_only_a_long_run_has_a_successor_and_only_changed_settings_reach_it():
    def successor(env="Pendulum-v1", **settings):
        return kqjax.configure(env, **settings).plan.rule.successor

    assert successor(steps=9000) is None and successor(capacity=64) is None
    assert successor() == kqjax.configure(
        "Pendulum-v1", rule="value-gradient", warmup_steps=500
    ).plan.rule.replace(buffer_size=15_000)
    changed = successor(action_noise=0.1, discount=0.9)
    assert (changed.action_noise, changed.values.discount) == (0.1, 0.9)
    assert type(successor("CartPole-v1", rule="model-based")).__name__ == "LearnedMetric"

    def traced(noise):
        return config.replace(action_noise=noise).plan.rule.successor.action_noise

    config = kqjax.configure("Pendulum-v1")
    found = jax.vmap(traced)(jnp.array([0.1, config.action_noise]))
    np.testing.assert_allclose(found, [0.1, successor().action_noise])


def test_haste_lengthens_the_warm_up_and_shrinks_the_successor():
    def sizes(env="benchmarks.tasks.puck:Puck", **settings):
        rule = kqjax.configure(kqjax.configure(env, steps=30_000), **settings).plan.rule
        assert rule.successor.approximator.capacity == rule.approximator.max_capacity
        assert rule.successor.rows == rule.rows
        return rule.warmup_steps, rule.approximator.max_capacity, rule.rows

    assert sizes(max_capacity=2400) == (500, 2400, 16_000)
    assert sizes(max_capacity=1800, haste=3) == (1500, 600, 12_000)
    assert sizes(max_capacity=1800, haste=9, buffer_size=700) == (4500, 512, 700)
    assert sizes(max_capacity=400, haste=3, steps=2000) == (1000, 400, 5000)


def test_a_blank_trend_is_no_trend(tmp_path):
    policy = kqjax.load_policy(TESTS / "fixtures/d0345ee/policy.npz")
    padded = with_a_trend(policy)
    obs = np.asarray(policy.expansion.points)[:9, : policy.observations.domain.width]
    np.testing.assert_allclose(padded(obs), policy(obs), atol=1e-5)
    np.testing.assert_allclose(padded.value(obs), policy.value(obs), rtol=1e-5)
    for name, x in {"a.c": policy, "b.c": padded}.items():
        (tmp_path / name).mkdir()
        kqjax.save_policy(x, tmp_path / name / "p.c")
    assert (tmp_path / "a.c/p.c").read_text() == (tmp_path / "b.c/p.c").read_text()


def episodes(*rewards, length=10, ends=False):
    """One for each reward, which every step pays."""
    table = [
        [t, t + 1, 0, reward, ends and t == length - 1, 0]
        for reward in rewards
        for t in range(length)
    ]
    return Rows.of(replay.Buffer(jnp.array(table, float), jnp.int32(len(table)), None, 1))


def test_a_clearly_worse_policy_does_not_become_the_champion():
    champion, rewards, verdicts = Champion.none(), [1, 5, 9, 6.5, 2, 7, 8.5], []
    for count in range(1, len(rewards) + 1):
        champion, is_tested, wins = champion.after(episodes(*rewards[:count]), 10 * count)
        verdicts.append(bool(wins) if is_tested else None)
    assert verdicts == [None, True, True, True, False, False, True]
    assert not champion.after(episodes(*rewards), 75)[1], "half an episode is no test"


def test_early_ends_count_against_a_policy():
    lasting, falling = episodes(2, 2), episodes(3, 3, 3, 3, length=5, ends=True)
    assert expected_return(lasting, lasting.filled, 100) == 200
    assert expected_return(falling, falling.filled, 100) == pytest.approx(15, rel=1e-4)
