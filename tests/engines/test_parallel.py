"""Several environments for one seed."""

import gymnasium
import jax
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from probes import QUICK, Homing, final_miss

import kqjax
from kqjax.envs.host_vector import HostEnvs
from kqjax.learners.parts.rows import Rows
from kqjax.storage import states
from kqjax.storage.folder import Folder


def saved_rows(folder, config):
    state = states.unflatten(config.plan, Folder(folder).load().state, config.capacity)
    return Rows.of(jax.tree.map(lambda x: x[0], state.agent.buffer))


def test_on_the_device_episodes_stay_whole_and_stops_change_nothing():
    config = kqjax.configure(
        "Pendulum-v1",
        env_params={"max_steps_in_episode": 20},
        **QUICK | {"num_envs": 7, "steps": 420, "rule": "least-squares"},
    )
    start = kqjax.init(config, jax.random.key(0))
    whole, metrics = kqjax.advance(config, start, 420)
    cut = kqjax.advance(config, kqjax.advance(config, start, 101)[0], 319)[0]
    jax.tree.map(np.testing.assert_array_equal, whole.policy, cut.policy)
    rows = Rows.of(whole.agent.buffer)
    assert whole.step == rows.used == 420 and metrics.episodes == 21
    assert np.flatnonzero(rows.firsts).tolist() == list(range(0, 420, 20))
    assert len(np.unique(rows.steps.obs[np.asarray(rows.firsts)], axis=0)) == 21
    assert metrics.train_return == pytest.approx(float(rows.steps.reward.sum()) / 21, rel=1e-5)
    newest = rows.at_times(np.arange(413, 420))
    assert newest.tolist() == list(range(59, 420, 60)), "the last step of each environment"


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
    rows = saved_rows(tmp_path, config)
    t = jax.tree.map(lambda x: np.asarray(x)[:1000], rows.steps)
    np.testing.assert_allclose(t.next_obs, np.clip(t.obs + 0.4 * t.action, -1, 1), atol=1e-6)
    misses = t.reward[:, None] + (t.next_obs - [0, 0.3, -0.3]) ** 2
    assert np.abs(misses).min(axis=1).max() < 1e-6
    assert rows.longest_episode == 7 and not t.terminal.any()


def test_a_reset_cancels_a_pending_auto_reset_in_other_processes():
    vector = AsyncVectorEnv(lanes(), shared_memory=False, context="loky")
    task = kqjax.configure(vector).task
    envs, push = HostEnvs(task, task.env, 0), np.full((3, 1), 0.1)
    for _ in range(2):
        envs.start(range(3))
        first, (outcome, stepped) = envs.obs, envs.step(push)
        np.testing.assert_allclose(outcome.final_obs, np.minimum(first + 0.04, 1), atol=1e-6)
        assert stepped.all() and envs.step(push)[0].truncated[0]
    vector.close()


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
    t = jax.tree.map(lambda x: np.asarray(x)[:1000], saved_rows(tmp_path, config).steps)
    np.testing.assert_allclose(t.next_obs, np.clip(t.obs + 0.4 * t.action, -1, 1), atol=1e-6)
