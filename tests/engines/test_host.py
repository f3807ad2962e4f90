"""Gymnasium seeds in worker processes, and what survives a failure."""

import os
import shlex
import time

import probes
import psutil
import pytest
from probes import QUICK, Homing, assert_same_run, final_miss, finish, python

import kqjax
from kqjax.engines import process
from kqjax.storage.folder import Folder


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


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(process, "usable_cores", lambda: 2)


@pytest.mark.parametrize(
    ("fails_at", "kept"), [(333, 313), (430, 400)], ids=["training", "evaluation"]
)
def test_a_simulators_exception_loses_no_finished_step(fails_at, kept, tmp_path):
    settings = QUICK | {"held_out_steps": 0}
    with pytest.raises(ConnectionError, match="saved every finished step"):
        kqjax.train(kqjax.configure(Flaky(fails_at), **settings), out=tmp_path / "a")
    assert Folder(tmp_path / "a").load().state["step"].tolist() == [kept]
    kqjax.resume(tmp_path / "a", env=Flaky())
    kqjax.train(kqjax.configure(Flaky(), **settings), out=tmp_path / "b")
    assert_same_run(tmp_path / "a", tmp_path / "b")


def test_an_exception_in_a_worker_is_raised_after_saving(two_cores, monkeypatch, tmp_path):
    config = kqjax.configure(Flaky, env_params={"fails_at": 333}, **QUICK)
    with pytest.raises(ConnectionError):
        kqjax.train(config, seeds=3, out=tmp_path)
    record = Folder(tmp_path).load()
    assert (record.machine["devices"], record.state["step"].tolist()) == (2, [333, 333, 200])
    monkeypatch.setenv("PLANT_MENDED", "1")
    monkeypatch.setattr(process, "usable_cores", lambda: 1)
    assert kqjax.resume(tmp_path, env=Flaky).metrics["step"].tolist() == [[200, 400, 600]] * 3


def test_a_worker_keeps_its_seeds_however_much_its_memory_grows(two_cores):
    run = kqjax.train(kqjax.configure(Hungry, **QUICK | {"eval_episodes": 0}), seeds=2)
    assert (run.summary["machine"]["devices"], run.summary["step"]) == (2, 600)


def test_workers_are_not_used_if_they_would_see_another_environment(two_cores, monkeypatch):
    monkeypatch.setattr(probes.Homing, "push", lambda self, action: -action[0])
    with pytest.warns(kqjax.TrainingWarning, match="it behaves differently there"):
        run = kqjax.train(kqjax.configure("probes:Homing", **QUICK), seeds=2)
    assert final_miss(run.policy(1), Homing()) < 0.15

    held = Homing(0.5)
    with pytest.warns(kqjax.TrainingWarning, match="the factory holds an environment"):
        kqjax.train(kqjax.configure(lambda: Homing(held.goal), **QUICK), seeds=2)


def test_mujoco_learns_alike_on_one_core_and_two_and_after_a_kill(tmp_path):
    one, two = tmp_path / "one", tmp_path / "two"
    train = shlex.split(
        "-m kqjax train gymnasium:InvertedPendulum-v5 --seeds 3 --steps 2000 --quiet "
        "--set capacity=192 eval_every=500 eval_episodes=1 checkpoint_seconds=0"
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
    assert kqjax.load_run(two).summary["step"] < 2000
    finish(python("-m", "kqjax", "resume", two, "--cores", 2))
    assert kqjax.load_run(two).summary["machine"]["devices"] == 2
    assert_same_run(one, two)
