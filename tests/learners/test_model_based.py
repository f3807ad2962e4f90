"""The model-based rule as a whole."""

import warnings

import gymnasium
import numpy as np
import pytest
from probes import Homing, assert_same_run, final_miss, stored_steps

import kqjax

SHORT = {"steps": 600, "sweeps": 8, "eval_every": 200, "eval_episodes": 5, "capacity": 32}
SHORT |= {"rule": "model-based"}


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
def test_the_models_variance_finds_a_distant_reward_and_a_run_without_it_says_so():
    config = kqjax.configure(Distant, **SHORT | {"steps": 1200})
    with warnings.catch_warnings(action="ignore"):  # one seed in five finds it late, or never
        returns = [kqjax.train(config, [i]).metrics["eval_return"][0, -1] for i in range(3)]
    assert np.median(returns) >= 15  # of 16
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


def test_memory_on_a_device_holds_the_last_change_and_action(tmp_path):
    small = {"steps": 9, "replay": "uniform", "eval_episodes": 0, "held_out_steps": 0}
    kqjax.train(kqjax.configure("paper-16", memory=1, bandwidth=[1] * 6, **small), out=tmp_path)
    t = stored_steps(tmp_path)
    np.testing.assert_allclose(t.next_obs[:, 2:4], (t.next_obs - t.obs)[:, :2], atol=1e-7)
    np.testing.assert_array_equal(t.next_obs[:, 4:], t.action)
    assert not t.obs[0, 2:].any()
