"""Controllers that track: from a log and from a simulator, under what a real plant does."""

import json

import controllers
import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Box
from probes import rewrite

import kqjax
from benchmarks.support import boards
from benchmarks.tasks.loops import LOOPS

SERVO = LOOPS["servo"]


def assert_holds(loop, policy):
    ours, pi = loop.figures(policy), loop.figures(loop.pi())
    assert ours["error"] < 1.05 * pi["error"]
    assert ours["low gain"] < 1.25 * pi["low gain"] and ours["high gain"] < 1.25 * pi["high gain"]
    assert ours["offset"] < 0.005 and ours["swing"] < 0.02 and ours["shortfall"] < 0.03


@pytest.mark.slow
@pytest.mark.optimized
def test_a_run_gives_a_controller_that_holds_and_keeps_it(tmp_path):
    config = kqjax.configure(SERVO.plant(), steps=1500, rule="actor-critic", eval_episodes=2)
    run = kqjax.train(config, out=tmp_path)
    assert_holds(SERVO, policy := run.policy())
    far = SERVO.play(policy, np.full(400, 40.0), 0).true
    assert 1.5 < far.iloc[-1] <= policy.loops.high + 0.01, "it runs off to a far set point"
    said = run.summary["results"][0]["tracking"]
    assert said["loops"]["controller"]["error"] < said["loops"]["PI"]["error"]
    assert said["eval_return"] > run.summary["results"][0]["constant_return"]
    opened = kqjax.load_policy(tmp_path)
    assert opened.provenance.sample_time == 0.01
    for x in (opened, policy):
        x.reset(action=[3.0])
        assert x([0.2, 0, 1]) == pytest.approx(3)
    assert opened([0.3, 0, 1]) == policy([0.3, 0, 1])
    rewrite(tmp_path, lambda record, arrays: record["loops"][0].update(eval_return=-1e9))
    assert "no better" in kqjax.load_run(tmp_path).summary["warnings"][0]

    def falls_short(record, arrays):
        record["loops"][0]["eval_return"], arrays["metrics/eval_return"][:] = 1e3, 1e4

    rewrite(tmp_path, falls_short)
    assert "lost much by tracking" in kqjax.load_run(tmp_path).summary["warnings"][0]

    def earns_nothing(record, arrays):
        record["loops"][0]["eval_return"], arrays["latest/constant_return"] = 0.0, np.ones(1)

    rewrite(tmp_path, earns_nothing)
    assert "no better" in kqjax.load_run(tmp_path).summary["warnings"][0], "0 was taken for none"


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.filterwarnings("error::kqjax.TrainingWarning")
def test_a_drifting_room_does_not_spoil_a_step_test(tmp_path):
    rng, heat = np.random.default_rng(0), np.full(2000, 22.0)
    room, power = 22 + np.cumsum(rng.normal(0, 0.05, 2000)), np.repeat(rng.uniform(0, 100, 80), 25)
    for t in range(1999):
        heat[t + 1] = heat[t] + 0.04 * power[t] - 0.08 * (heat[t] - room[t])
    frame = pd.DataFrame({"T": heat, "room": room, "Q": power})
    columns = {"observations": ["T", "room"], "actions": ["Q"], "track": {"T": 45}}
    log = kqjax.read_log(frame, **columns, action_space=Box(0, 100, (1,)))
    policy = kqjax.fit(log, out=tmp_path)
    report = json.loads((tmp_path / "fit.json").read_text())
    assert (report["origin"], report["verdict"]["outcome"]) == ("rehearsal", "better")
    cold, hot = (policy.reset() or policy([x, 22, 45]) for x in (40, 50))
    assert cold > hot + 20
    if not (board := boards.BOARDS["ATmega328P"]).missing:
        flat = np.float32(np.c_[heat, room, np.full(2000, 45)][:100])
        flat[[40, 70], 0] = -127, -999
        found = boards.run(board, policy, flat, tmp_path)
        controllers.assert_agree(found[:2], controllers.by_python(policy, flat))
        assert found.faults.sum() == 2 and found.actions[40] == 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"track": {0: 3}}, "from 0 to 2"),
        ({"track": {0: 0}}, "at most once"),
        ({"track": [0, 1]}, "such as"),
        ({"track": {0: 1}, "rule": "kq"}, "keeps its steps"),
    ],
)
def test_a_bad_track_is_refused(settings, message):
    with pytest.raises(kqjax.InputError, match=message):
        kqjax.configure("Pendulum-v1", **settings)
