"""Controllers that track: from a log and from a simulator, under what a real plant does."""

import json

import controllers
import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Box

import kqjax
from benchmarks.support import boards
from benchmarks.tasks.loops import LOOPS
from kqjax.envs.memory import Memory
from kqjax.offline import law, plant, segments, structure
from kqjax.offline.structure import Fixed
from kqjax.runs.report import summary
from kqjax.storage.folder import Folder

SERVO, EXCHANGER = LOOPS["servo"], LOOPS["exchanger"]


def logged(loop, strength=0.5):
    return loop.play(loop.pi(strength), loop.set_points(3000, 0), 0)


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
    record = Folder(tmp_path).load()
    record.loops[0]["eval_return"], record.latest["constant_return"] = 0.0, np.ones(1)
    assert summary.troubles(record, 0)[0].is_grave, "a return of 0 was taken for none"


def test_a_dead_time_is_found_in_a_closed_loop_without_dither():
    log = EXCHANGER.read(logged(EXCHANGER))
    steps = segments.of_log(log, 5000)
    assert structure.choose(log.task, steps, [1], Fixed(None, None, None)).memory.past_actions >= 5
    seen = segments.remembered(steps, Memory(log.task.observations, log.task.actions, 1, 8))
    assert seen.without().row.min() == 8, "a guessed past is fitted"


def test_the_verdicts_rows_choose_no_structure():
    log = SERVO.read(logged(SERVO))
    steps, fixed = segments.of_log(log, 5000), Fixed(None, None, None)
    inside = np.convolve(steps.fold == segments.FOR_THE_VERDICT, np.ones(41), "same") == 41
    spoiled = steps._replace(action=np.where(inside[:, None], -steps.action, steps.action))
    assert inside.sum() > 300
    assert structure.choose(log.task, steps, [2], fixed) == structure.choose(
        log.task, spoiled, [2], fixed
    )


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


def test_a_copy_of_a_pi_has_its_integral():
    log = EXCHANGER.read(logged(EXCHANGER))
    steps, setting = segments.of_log(log, 5000), plant.Setting.of(log.task, None, log.goal)
    like = controllers.random_policy("actor", log.task.observations, log.task.actions)
    like = law.blank(like, setting, steps)
    found, explained = law.copied(like, setting, steps)
    assert explained > 0.999
    np.testing.assert_allclose(50 * found.slopes, [[-0.98, 0.98]], rtol=1e-3)
    np.testing.assert_allclose(np.exp(found.log_rate), 2 / 33, rtol=1e-3)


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
