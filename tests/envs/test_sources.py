"""kqjax trains on the environment that it was given, whatever kind of object that is."""

import threading

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from probes import QUICK, Homing, assert_same_run, final_miss, stored_steps

import kqjax


class Rebuilt(Homing, gymnasium.utils.EzPickle):
    """A copy of it forgets what was changed, as in MuJoCo and Box2D."""

    def __init__(self):
        Homing.__init__(self)
        gymnasium.utils.EzPickle.__init__(self)
        self.port = threading.Lock()


@pytest.mark.parametrize(
    "give",
    [lambda env: env, lambda env: lambda: gymnasium.Wrapper(env)],
    ids=["object", "factory of one"],
)
def test_an_object_is_used_itself_by_every_seed(give):
    env = Rebuilt()
    env.goal = 0.6
    run = kqjax.train(kqjax.configure(give(env), **QUICK), seeds=2)
    assert env.steps_taken > 2 * QUICK["steps"]
    assert not env.closed
    assert max(final_miss(run.policy(i), env) for i in range(2)) < 0.15


def test_taking_turns_in_one_object_equals_having_ones_own(tmp_path):
    settings = QUICK | {"eval_every": 155}  # in mid-episode
    kqjax.train(kqjax.configure(Homing(0.3), **settings), out=tmp_path / "a")
    kqjax.train(kqjax.configure(Homing, env_params={"goal": 0.3}, **settings), out=tmp_path / "b")
    assert_same_run(tmp_path / "a", tmp_path / "b")


def test_factories_take_their_arguments(command, tmp_path, monkeypatch):
    (tmp_path / "lab_plants.py").write_text(
        "import gymnasium, probes\n"
        "gymnasium.register('lab/Homing-v0', 'probes:Homing', max_episode_steps=4)\n"
        "def make(goal, label='none'):\n"
        "    return probes.Homing(goal if label is None else -goal)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    for source, goal in (
        ("lab_plants:make", -0.2),
        ("lab_plants:lab/Homing-v0", 0.2),
        ("probes:Homing", 0.2),
    ):
        assert kqjax.configure(source, env_params={"goal": 0.2}).task.env.unwrapped.goal == goal
    assert kqjax.configure("lab_plants:lab/Homing").task.time_limit == 4
    config = kqjax.configure("lab_plants:make", env_params={"goal": 0.2, "label": None}, **QUICK)
    kqjax.train(config, out="run")
    assert kqjax.resume("run").config.task.env.goal == 0.2
    with pytest.raises(kqjax.InputError, match=r"cannot make lab_plants:make: .* 'goal'"):
        kqjax.configure("lab_plants:make")


@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_vector_environment_gives_each_lanes_own_episodes(mode, tmp_path):
    def lane(goal, length):
        return lambda: gymnasium.wrappers.TimeLimit(Homing(goal), length)

    vector = SyncVectorEnv([lane(0.0, 2), lane(5.0, 7)], autoreset_mode=mode)
    quiet = {"num_envs": 1, "eval_episodes": 0, "held_out_steps": 0}
    kqjax.train(kqjax.configure(vector, **QUICK | quiet), out=tmp_path)
    t = stored_steps(tmp_path)
    np.testing.assert_allclose(t.next_obs, np.clip(t.obs + 0.4 * t.action, -1, 1), atol=1e-5)
    ends = np.flatnonzero(t.truncated)
    found = set(zip(np.diff(ends, prepend=-1), t.reward[ends] < -10, strict=True))
    assert found == {(2, False), (7, True)}


def test_running_statistics_stay_with_the_object_and_the_checkpoint(tmp_path):
    def made():
        space = gymnasium.spaces.Box(90, 110, (1,))
        shifted = gymnasium.wrappers.TransformObservation(Homing(), lambda x: 10 * x + 100, space)
        return gymnasium.wrappers.NormalizeObservation(shifted)

    env, other = made(), made()
    with pytest.warns(kqjax.TrainingWarning, match="NormalizeObservation keeps running"):
        kqjax.train(kqjax.configure(env, **QUICK), out=tmp_path)
        kqjax.resume(tmp_path, env=other)
    assert 66 <= env.obs_rms.count < 68, "the steps and resets of the warm-up"
    assert not env.update_running_mean
    np.testing.assert_array_equal(
        [other.obs_rms.mean, other.obs_rms.var], [env.obs_rms.mean, env.obs_rms.var]
    )
    assert final_miss(kqjax.load_policy(tmp_path), env) < 0.2


def test_an_endless_episode_is_evaluated_up_to_a_stated_horizon():
    env = Homing()
    env.length = np.inf
    with pytest.warns(kqjax.TrainingWarning, match="outlasted 1000 steps"):
        run = kqjax.train(kqjax.configure(env, **QUICK))
    result = run.summary["results"][0]
    assert (result["eval_horizon"], result["cut_episodes"]) == (1000, 2)
    before = env.steps_taken
    kqjax.evaluate(run.policy(), env, episodes=3, horizon=5)
    assert env.steps_taken == before + 15


def test_evaluation_is_counted_and_can_be_turned_off():
    on, off = Homing(), Homing()
    run = kqjax.train(kqjax.configure(on, **QUICK, held_out_steps=40))
    evaluations, baselines = 5, 5 + 3  # five constants are tried, then three ways to act compared
    counted = 40 + (evaluations + baselines) * 2 * 10
    assert run.summary["results"][0]["eval_steps"] == on.steps_taken - 1000 == counted
    run = kqjax.train(kqjax.configure(off, **QUICK | {"eval_episodes": 0}, held_out_steps=0))
    assert off.steps_taken == 1000
    assert np.isnan([run.metrics["eval_return"], run.metrics["bellman_error"]]).all()


@pytest.mark.parametrize(
    ("method", "broken", "message"),
    [
        ("step", lambda self, action: Homing.step(self, action)[:4], "gives 4 values.* truncated"),
        ("reset", lambda self: np.zeros(1), "takes no seed"),
        ("reset", lambda self, seed: np.zeros(1), r"must give \(obs, info\)"),
        ("observe", lambda self: np.zeros(2), r"observations must end in shape \(1,\)"),
    ],
)
def test_a_broken_interface_is_named(method, broken, message):
    with pytest.raises(kqjax.InputError, match=message):
        kqjax.train(kqjax.configure(type("Old", (Homing,), {method: broken}), **QUICK))
