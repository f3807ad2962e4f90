"""Several environments for one seed."""

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from probes import QUICK, Homing, final_miss, stored, stored_steps

import kqjax


def lanes():
    def lane(goal, length):
        return lambda: gymnasium.wrappers.TimeLimit(Homing(goal), length)

    return [lane(0.0, 2), lane(0.3, 7), lane(-0.3, 5)]


@pytest.mark.parametrize("mode", AutoresetMode)
def test_each_auto_reset_mode_gives_true_steps_and_counts_them(mode, tmp_path):
    vector = SyncVectorEnv(lanes(), autoreset_mode=mode, copy=False)
    config = kqjax.configure(vector, **QUICK | {"eval_episodes": 0, "held_out_steps": 0})
    kqjax.train(config, out=tmp_path)
    assert 1000 <= sum(env.unwrapped.steps_taken for env in vector.envs) < 1003
    t, sources = stored_steps(tmp_path), stored(tmp_path)["agent.buffer.sources"][0, :1000]
    np.testing.assert_allclose(t.next_obs, np.clip(t.obs + 0.4 * t.action, -1, 1), atol=1e-6)
    misses = t.reward[:, None] + (t.next_obs - [0, 0.3, -0.3]) ** 2
    assert np.abs(misses).min(axis=1).max() < 1e-6
    lengths = [set(np.diff(np.flatnonzero(t.truncated[sources == i]))) for i in range(3)]
    assert lengths == [{2}, {7}, {5}] and not t.terminal.any()


@pytest.mark.slow
def test_a_class_gets_a_process_for_each_environment_and_resumes(tmp_path):
    config = kqjax.configure(Homing, **QUICK, num_envs=3)
    kqjax.train(config, out=tmp_path, callback=lambda row: True)
    run = kqjax.resume(tmp_path, env=Homing)
    alone = kqjax.train(kqjax.configure(Homing, **QUICK))
    ours, theirs = (x.summary["results"][0] for x in (run, alone))
    assert ours["constant_return"] == pytest.approx(theirs["constant_return"]), "the same starts"
    assert ours["eval_return"] > 0.5 * ours["constant_return"], "half the cost"


def test_a_change_that_other_processes_cannot_see_keeps_the_environments_here(monkeypatch):
    monkeypatch.setattr(Homing, "push", lambda _, action: -action[0])
    with pytest.warns(kqjax.TrainingWarning, match="environments take turns"):
        run = kqjax.train(kqjax.configure(Homing, **QUICK, num_envs=3))
    assert final_miss(run.policy(), Homing()) < 0.15


def test_what_cannot_be_multiplied_is_named():
    with pytest.raises(kqjax.InputError, match="never copied"):
        kqjax.train(kqjax.configure(Homing(), **QUICK, num_envs=3))
    with pytest.raises(kqjax.InputError, match="holds 3 environments"):
        kqjax.configure(SyncVectorEnv(lanes()), num_envs=2)
    with pytest.warns(kqjax.TrainingWarning, match="num_envs has no effect"):
        kqjax.configure("paper-16", num_envs=2)
    with pytest.warns(kqjax.TrainingWarning, match="never gets to the end of an episode"):
        kqjax.configure("Pendulum-v1", steps=3000, num_envs=64)


class Reusing(Homing):
    def observe(self):
        vars(self).setdefault("array", np.zeros(1, "f"))[:] = self.x
        return self.array


@pytest.mark.filterwarnings("ignore::kqjax.TrainingWarning")
def test_an_observation_array_that_is_reused_still_gives_an_episodes_last(tmp_path):
    held = Homing()  # so that the environments stay in this process
    config = kqjax.configure(lambda: Reusing(held.goal), **QUICK, num_envs=2)
    kqjax.train(config, out=tmp_path)
    t = stored_steps(tmp_path)
    np.testing.assert_allclose(t.next_obs, np.clip(t.obs + 0.4 * t.action, -1, 1), atol=1e-6)
