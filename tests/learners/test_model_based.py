"""The default rule as a whole, and what is said of its runs."""

import warnings

import gymnasium
import numpy as np
import pytest
from probes import Homing, assert_same_run, final_miss

import kqjax
from kqjax.learners.values import RewardRange
from kqjax.runs import verdict

SHORT = {"steps": 600, "sweeps": 8, "eval_every": 200, "eval_episodes": 5, "capacity": 32}


def trained(env, **settings):
    """The run, and its warnings."""
    with warnings.catch_warnings(record=True, action="always") as said:
        run = kqjax.train(kqjax.configure(env, **SHORT | settings))
    assert [str(x.message) for x in said] == run.summary["warnings"]
    return run, " | ".join(run.summary["warnings"])


@pytest.mark.slow
def test_it_learns_resumes_and_gives_a_whole_policy(tmp_path):
    config = kqjax.configure(Homing, **SHORT)
    kqjax.train(config, out=tmp_path / "a", callback=lambda row: True)
    run = kqjax.resume(tmp_path / "a", env=Homing)
    kqjax.train(config, out=tmp_path / "b")
    assert_same_run(tmp_path / "a", tmp_path / "b")
    policy, result = run.policy(), run.summary["results"][0]
    assert (config.rule, run.summary["warnings"]) == ("model-based", [])
    assert final_miss(policy, Homing()) < 0.02
    assert result["eval_return"] > max(result["constant_return"], result["random_return"]) + 1
    assert 0 < result["action_change"] < 0.1 and result["model_error"] < 0.02
    assert 0 < result["eval_error"] < abs(result["eval_return"])

    obs = np.linspace(-1, 1, 41)[:, None]
    kqjax.save_policy(policy, tmp_path / "p.npz")
    for same, tolerance in [
        (kqjax.load_policy(tmp_path / "p.npz"), 1e-4),
        (policy.compress(atoms=16), 1e-3),  # only the value's atoms go
        (policy.compress(atoms=6), 0.1),
        (kqjax.merge([policy, policy]), 0.1),
    ]:
        assert np.abs(same(obs) - policy(obs)).mean() < tolerance
        assert np.abs(same.value(obs) - policy.value(obs)).mean() < 0.15
    assert policy.compress(atoms=6).order == 6
    with pytest.raises(KeyError):  # a reader of the older format must fail, and not misread
        np.load(tmp_path / "p.npz")["atoms"]


class Distant(Homing):
    """The only reward lies 25 steps away, and a drift leads back."""

    observation_space, length = gymnasium.spaces.Box(-np.inf, np.inf, (1,)), 40

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = 0.0
        return self.observe(), {}

    def step(self, action):
        self.x, self.time = max(self.x + 0.1 * (action[0] - 0.5), 0), self.time + 1
        return self.observe(), float(self.x > 1.2), False, self.time >= self.length, {}


@pytest.mark.slow
def test_the_models_doubt_finds_a_distant_reward_and_a_run_without_it_says_so():
    assert trained(Distant, steps=1200)[0].metrics["eval_return"][0, -1] > 10
    assert "never saw a reward" in trained(Distant, steps=1200, optimism=0)[1]


class Sluggish(Homing):
    """x responds little beside the wandering of its set point, and the last action is observed."""

    observation_space, length = gymnasium.spaces.Box(-np.inf, np.inf, (3,)), 150

    def reset(self, *, seed=None, options=None):
        self.last = 0.0
        super().reset(seed=seed)
        self.x, self.goal = 0.0, self.x / 2
        return self.observe(), {}

    def step(self, action):
        self.x, self.last, self.time = self.x + 0.01 * action[0], action[0], self.time + 1
        reward = -abs(self.x - self.goal)
        self.goal = np.clip(self.goal + 0.03 * self.np_random.normal(), -0.5, 0.5)
        return self.observe(), reward, False, self.time >= self.length, {}

    def observe(self):
        return np.float32([self.x, self.last, self.goal])


@pytest.mark.slow
def test_a_sluggish_plant_is_driven_toward_its_wandering_set_point():
    policy = trained(Sluggish, steps=1200, sweeps=15)[0].policy()
    x, gap = (grid.ravel() for grid in np.meshgrid([-0.2, 0, 0.2], [-0.3, -0.15, 0.15, 0.3]))
    pushes = np.asarray(policy(np.c_[x, 0 * x, x + gap]))[:, 0] * np.sign(gap)
    assert pushes.min() > 0.3 and pushes.mean() > 0.8


class Lagging(Homing):
    """An action arrives a step late."""

    length = 20

    def reset(self, **options):
        self.last = 0.0
        return super().reset(**options)

    def push(self, action):
        pushed, self.last = self.last, action[0]
        return pushed


@pytest.mark.slow
def test_a_hidden_state_is_told_of_and_memory_brings_it_back(tmp_path):
    forgetful = trained(Lagging)[0]
    assert "try memory=1" in forgetful.summary["advice"][0] and "try memory=1" in repr(forgetful)
    run, said = trained(Lagging, memory=1)
    policy, env = run.policy(), Lagging()
    assert "memory" not in said and not run.summary["advice"]
    first = float(policy([0.3])[0])
    assert abs(policy([0.3])[0] - first) > 0.2, "it allows for the action that is under way"
    policy.reset()
    assert policy([0.3])[0] == first
    policy.reset()
    obs = env.reset(seed=0)[0]
    for _ in range(8):
        obs = env.step(np.asarray(policy(obs)))[0]
    assert abs(obs[0]) < 0.03
    returns = [kqjax.evaluate(policy, Lagging, episodes=3) for _ in range(2)]
    np.testing.assert_array_equal(*returns)
    with pytest.raises(kqjax.InputError, match="one observation at a time"):
        policy([[0.1], [0.2]])


def test_memory_on_a_device_holds_the_last_change_and_action():
    import jax

    config = kqjax.configure(
        "paper-16", memory=1, bandwidth=[1] * 6, replay="uniform", buffer_size=9
    )
    buffer = kqjax.advance(config, kqjax.init(config, jax.random.key(0)), 9)[0].agent.buffer
    t = buffer.unpack(buffer.rows)
    np.testing.assert_allclose(t.next_obs[:, 2:4], (t.next_obs - t.obs)[:, :2], atol=1e-7)
    np.testing.assert_array_equal(t.next_obs[:, 4:], t.action)
    assert not t.obs[0, 2:].any()


@pytest.mark.parametrize(
    ("curve", "random", "constant", "said"),
    [
        ([-9, -2, -1.1, -1], -20, -10, ""),
        ([-9, -12, -11, -9.9], -20, -10, "no better than"),
        ([0, 0, 0, 0], 0, 0, "no better than"),
        ([20, 30, 100, 500], 20, 10, "still improving"),
        ([-9, -8, -4, -1], -900, -800, "still improving"),
        ([20, 900, 950, 300], 20, 10, "has lost much"),
        ([20, 900, 100, 950], 20, 10, ""),
    ],
)
def test_the_verdict_on_a_run(curve, random, constant, said):
    latest = {"eval_return": curve[-1], "random_return": random, "constant_return": constant}
    found = verdict.doubts(latest, np.arange(1, 5), np.array(curve), "model-based")
    assert [said in line for line in found] == [True] * bool(said)
    hidden = verdict.doubts(latest | {"hidden_state": True}, np.arange(1, 5), np.array(curve), "")
    assert ["try memory=1" in line for line in hidden] == [True] * bool(said)


@pytest.mark.parametrize(
    ("env", "rule", "advised"),
    [
        ("Pendulum-v1", "model-based", "learned-metric"),
        ("CartPole-v1", "learned-metric", "model-based"),
        ("FrozenLake-v1", "least-squares", "learned-metric"),
        ("FrozenLake-v1", "learned-metric", ""),
    ],
)
def test_a_failed_run_is_advised_only_a_rule_that_takes_its_task(env, rule, advised):
    other = verdict.other_rule(rule, kqjax.configure(env, rule=rule).task.observations.domain)
    latest = dict.fromkeys(("eval_return", "random_return", "constant_return"), 0)
    (said,) = verdict.doubts(latest, np.arange(1, 5), np.zeros(4), other)
    assert said.partition("try rule = ")[2].strip('"') == advised
    assert kqjax.configure(env, rule=other or rule).rule == (advised or rule)


@pytest.mark.parametrize(
    ("curve", "doubted", "excused"),
    [
        ([20, 30, 100, 500], {"highest_return": 1000}, {"highest_return": 510}),
        ([20, 30, 300, 500], {"eval_error": 10}, {"eval_error": 150}),
        ([20, 900, 950, 600], {"eval_error": 10}, {"eval_error": 150}),
    ],
)
def test_the_episodes_luck_and_a_return_at_its_ceiling_are_no_doubts(curve, doubted, excused):
    def doubts(more):
        latest = {"eval_return": curve[-1], "random_return": 20, "constant_return": 10} | more
        return verdict.doubts(latest, np.arange(1, 5), np.array(curve), "model-based")

    assert (len(doubts(doubted)), doubts(excused)) == (1, [])


def test_the_ceiling_is_the_best_reward_at_every_step():
    rewards = RewardRange(np.zeros(2), np.array([2.0, 100]))
    assert (rewards.most_in(10), rewards.most_in(None)) == (9 * 2 + 100, np.inf)


def test_another_rule_takes_over_with_its_own_defaults():
    config = kqjax.configure("Pendulum-v1", steps=900, discount=0.9)
    assert kqjax.configure(config, rule="learned-metric") == kqjax.configure(
        "Pendulum-v1", steps=900, discount=0.9, rule="learned-metric"
    )
    later = kqjax.configure(
        kqjax.configure("CartPole-v1", rule="model-based"), rule="least-squares"
    )
    assert later == kqjax.configure("CartPole-v1", rule="least-squares")
    assert kqjax.configure(config, bandwidth=[1, 1, 1, 1]).rule == "least-squares"
    with pytest.raises(kqjax.InputError, match="discrete observations"):
        kqjax.configure("FrozenLake-v1", rule="model-based")
