"""With no rule named, the warm-up's steps choose one."""

import numpy as np
import pytest
from probes import Homing, assert_same_run, final_miss, stored

import kqjax


class Knocked(Homing):
    def push(self, action):
        return action[0] + 4 * np.sign(self.x) * (np.sin(300 * self.x) > 0.95)


@pytest.mark.filterwarnings("ignore::kqjax.TrainingWarning")
@pytest.mark.parametrize(
    ("env", "cause"),
    [(Knocked, "error after the warm-up"), ("gymnasium:FrozenLake-v1", "discrete")],
)
def test_a_poor_model_leaves_the_actor_critic_and_the_run_says_why(env, cause, tmp_path):
    config = kqjax.configure(env, steps=15_000, eval_every=1100, eval_episodes=1, heads=2)
    kqjax.train(config, out=tmp_path, callback=lambda row: True)
    run = kqjax.load_run(tmp_path)
    assert (config.rule, run.summary["rule"]) == ("auto", "actor-critic")
    assert cause in run.summary["choice"] and run.summary["choice"] in repr(run)


@pytest.mark.slow
@pytest.mark.parametrize("env", [Homing, "probes:Target"])
def test_a_good_model_takes_over_with_the_steps_so_far_wherever_the_run_stopped(env, tmp_path):
    settings = {"steps": 600, "sweeps": 8, "eval_every": 200, "eval_episodes": 5, "capacity": 32}
    config = kqjax.configure(env, **settings)
    kqjax.train(config, out=tmp_path / "a", callback=lambda row: True)
    warmup = stored(tmp_path / "a")["agent.buffer.rows"][0, :200]
    run = kqjax.resume(tmp_path / "a", env=env)
    kqjax.train(config, out=tmp_path / "b")
    assert_same_run(tmp_path / "a", tmp_path / "b")
    assert "chose the model-based rule" in run.summary["choice"]
    rows = stored(tmp_path / "a")["agent.buffer.rows"]
    np.testing.assert_array_equal(rows[0, :200], warmup)
    if env is Homing:
        assert final_miss(run.policy(), Homing()) < 0.02
    else:
        np.testing.assert_allclose(run.policy()([1.0]), [0.5, -0.25], atol=0.25)
