"""Gymnasium seeds in worker processes, and what survives a failure."""

import os
import shlex
import time
import warnings

import jax
import probes
import psutil
import pytest
from probes import QUICK, Homing, assert_same_run, final_miss, finish, python, stored

import kqjax


class Flaky(Homing):
    def __init__(self, fails_at=None):
        super().__init__()
        self.fails_at = fails_at

    def step(self, action):
        if self.steps_taken == self.fails_at and "PLANT_MENDED" not in os.environ:
            raise ConnectionError("no answer")
        return super().step(action)


class Hungry(Homing):
    def step(self, action):
        if self.steps_taken == 100:
            self.hoard = b"x" * 400_000_000
            time.sleep(1.1)  # loky looks at a worker's memory once a second
        return super().step(action)


class Tripped(Exception):
    def __init__(self, code, place):
        super().__init__(f"relay {code} tripped in {place}")
        self.code = code


class Worn(UserWarning):
    def __init__(self, part, hours):
        super().__init__(f"{part} has run for {hours} hours")


class Fragile(Homing):
    def __init__(self, exits=False):
        super().__init__()
        self.exits = exits

    def step(self, action):
        if self.steps_taken == 333:
            if self.exits:
                os._exit(3)
            warnings.warn(Worn("the pump", 9), stacklevel=1)
            raise Tripped(7, "the hall")
        return super().step(action)


class Inspecting(Homing):
    def reset(self, **options):
        if self.steps_taken > 100:
            raise RuntimeError(repr([jax.config.jax_threefry_partitionable]))
        return super().reset(**options)


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)


@pytest.mark.parametrize(
    ("fails_at", "kept"), [(333, 313), (430, 400)], ids=["training", "evaluation"]
)
@pytest.mark.slow
def test_a_simulators_exception_loses_no_finished_step(fails_at, kept, tmp_path):
    settings = QUICK | {"held_out_steps": 0}
    with pytest.raises(ConnectionError, match="saved every finished step"):
        kqjax.train(kqjax.configure(Flaky(fails_at), **settings), out=tmp_path / "a")
    assert stored(tmp_path / "a")["step"].tolist() == [kept]
    kqjax.resume(tmp_path / "a", env=Flaky())
    kqjax.train(kqjax.configure(Flaky(), **settings), out=tmp_path / "b")
    assert_same_run(tmp_path / "a", tmp_path / "b")


@pytest.mark.slow
def test_an_exception_in_a_worker_is_raised_after_saving(two_cores, monkeypatch, tmp_path):
    config = kqjax.configure(Flaky, env_params={"fails_at": 333}, **QUICK)
    with pytest.raises(ConnectionError):
        kqjax.train(config, seeds=3, out=tmp_path)
    assert kqjax.load_run(tmp_path).summary["machine"]["devices"] == 2
    assert stored(tmp_path)["step"].tolist() == [333, 333, 200]
    monkeypatch.setenv("PLANT_MENDED", "1")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0})
    assert (
        kqjax.resume(tmp_path, env=Flaky).metrics["step"].tolist()
        == [[200, 400, 600, 800, 1000]] * 3
    )


@pytest.mark.slow
def test_a_workers_own_exception_and_warning_arrive_whole(two_cores, tmp_path):
    with (
        pytest.warns(Worn, match="the pump has run for 9 hours"),
        pytest.raises(Tripped, match="relay 7 tripped in the hall") as caught,
    ):
        kqjax.train(kqjax.configure(Fragile, **QUICK), seeds=2, out=tmp_path)
    assert caught.value.code == 7
    assert stored(tmp_path)["step"].tolist() == [333, 333]


@pytest.mark.slow
def test_a_worker_that_exits_is_named_by_its_seeds(two_cores, tmp_path):
    config = kqjax.configure(Fragile, env_params={"exits": True}, **QUICK, checkpoint_seconds=0)
    with pytest.raises(RuntimeError, match=r"trained seed\(s\) 4, 6 ended") as caught:
        kqjax.train(config, seeds=3, seed=4, out=tmp_path)
    assert "last checkpoint" in caught.value.__notes__[0]
    assert kqjax.load_run(tmp_path).summary["step"] == 200


@pytest.mark.slow
def test_workers_get_jaxs_options(two_cores):
    with jax.threefry_partitionable(False), pytest.raises(RuntimeError, match="False"):
        kqjax.train(kqjax.configure(Inspecting, **QUICK | {"warmup_steps": 200}), seeds=2)


@pytest.mark.slow
def test_a_worker_keeps_its_seeds_however_much_its_memory_grows(two_cores):
    run = kqjax.train(kqjax.configure(Hungry, **QUICK | {"eval_episodes": 0}), seeds=2)
    assert (run.summary["machine"]["devices"], run.summary["step"]) == (2, 1000)


@pytest.mark.slow
def test_workers_are_not_used_if_they_would_see_another_environment(two_cores, monkeypatch):
    monkeypatch.setattr(probes.Homing, "push", lambda self, action: -action[0])
    with pytest.warns(kqjax.TrainingWarning, match="it behaves differently there"):
        run = kqjax.train(kqjax.configure("probes:Homing", **QUICK), seeds=2)
    assert final_miss(run.policy(1), Homing()) < 0.15

    held = Homing(0.5)
    with pytest.warns(kqjax.TrainingWarning, match="the factory holds an environment"):
        kqjax.train(kqjax.configure(lambda: Homing(held.goal), **QUICK), seeds=2)


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.long
def test_mujoco_learns_alike_on_one_core_and_two_and_after_a_kill(tmp_path):
    one, two = tmp_path / "one", tmp_path / "two"
    train = shlex.split(
        "-m kqjax train gymnasium:InvertedPendulum-v5 --seeds 3 --steps 8000 --quiet "
        "--set rule=actor-critic eval_every=1000 eval_episodes=1 checkpoint_seconds=0"
    )
    finish(python(*train, "--cores", 1, "--out", one))
    assert sorted(kqjax.load_run(one).metrics["eval_return"][:, -1])[1] > 900

    first = python(*train, "--cores", 2, "--out", two)
    while not (two / "metrics.csv").exists() or len((two / "metrics.csv").read_text().split()) < 2:
        assert first.poll() is None, first.communicate()[1]
        time.sleep(0.01)
    workers = psutil.Process(first.pid).children()
    first.kill()
    finish(first, -9)  # returns once every process that shares its output has ended
    assert len(workers) >= 2
    assert kqjax.load_run(two).summary["step"] < 8000
    finish(python("-m", "kqjax", "resume", two, "--cores", 2))
    assert kqjax.load_run(two).summary["machine"]["devices"] == 2
    assert_same_run(one, two)
