"""A fit improves on its logger, finds the state that a log lacks, or says that it cannot tell."""

import json

import numpy as np
import pandas as pd
import pytest

import kqjax
from benchmarks.tasks.plants import heated
from kqjax import plots

NAMES = {"observations": ["x"], "actions": ["u"], "episode": "run"}
SMALL = {"capacity": 32, "sweeps": 10, "discount": 0.9}


def weak_logger(noise=0.1, gain=0.2, knock=0.0):
    rng, rows = np.random.default_rng(0), []
    for run in range(50):
        x = rng.uniform(-1, 1)
        for _ in range(20):
            u = np.clip(noise * rng.normal() - gain * x, -1, 1)
            rows.append((run, x, u, -(x**2)))
            x += 0.5 * u - knock * x * (len(rows) % 47 == 0)
    return pd.DataFrame(rows, columns=["run", "x", "u", "r"])


def pi_after_a_wandering_goal():
    rng, rows = np.random.default_rng(0), []
    for run in range(50):
        x, goal, u, last = 0.0, rng.uniform(-1, 1), 0.0, 0.0
        for _ in range(20):
            u, last = u + 0.8 * (goal - x - last) + 0.1 * (goal - x), goal - x
            rows.append((run, x, goal, u, -(last**2)))
            x, goal = 0.7 * x + 0.3 * u, goal + 0.05 * rng.normal()
    return pd.DataFrame(rows, columns=["run", "x", "goal", "u", "r"])


def fitted(frame, folder, **names):
    policy = kqjax.fit(kqjax.read_log(frame, **NAMES | names), out=folder, overwrite=True, **SMALL)
    return policy, json.loads((folder / "fit.json").read_text())


@pytest.mark.slow
@pytest.mark.filterwarnings("error::kqjax.TrainingWarning")
def test_a_weak_logger_is_beaten_by_about_what_is_said(tmp_path):
    frame = weak_logger()
    policy, report = fitted(frame, tmp_path, reward="r")
    x, cost = frame.x[::20].to_numpy()[:, None], 0
    for _ in range(19):
        x, cost = x + 0.5 * np.asarray(policy(x)), cost + np.sum(x**2)
    without_dither = np.sum(frame.x[::20] ** 2) * np.sum(0.81 ** np.arange(19))
    true_gain = 1 - cost / without_dither
    assert (report["verdict"]["outcome"], report["warnings"]) == ("better", [])
    assert true_gain > 0.3 and abs(report["verdict"]["gain"] - true_gain) < 0.1
    assert len(plots.held_out(tmp_path).axes) == 4


@pytest.mark.parametrize(
    ("frame", "reason"),
    [
        (weak_logger(noise=0), "follows from the observations alone"),
        (pi_after_a_wandering_goal(), "follows from the observations alone"),
        (weak_logger().assign(x=np.random.default_rng(1).random(1000)), "does not follow"),
        (weak_logger().assign(goal=np.repeat([0, 0.1, -0.1, 0.05], 250)), "change only 3 time"),
        (weak_logger().assign(r=np.random.default_rng(1).random(1000)), "rewards do not follow"),
    ],
    ids=["no excitation", "a PI", "no dynamics", "few set points", "no sense in the rewards"],
)
@pytest.mark.slow
def test_a_useless_log_gets_a_plain_no(frame, reason, tmp_path):
    with pytest.warns(kqjax.TrainingWarning, match=reason):
        seen = [name for name in ("x", "goal") if name in frame]
        report = fitted(frame, tmp_path, reward="r", observations=seen)[1]
    assert report["verdict"]["outcome"] == "unknown"
    assert any(reason in line for line in report["warnings"])


@pytest.mark.slow
def test_a_good_loggers_few_transients_are_not_passed_over(tmp_path):
    """It leaves nothing to gain: nearly all its cost is in each episode's first two rows."""
    report = fitted(weak_logger(noise=0.02, gain=2), tmp_path, reward="r")[1]["verdict"]
    assert report["outcome"] != "better"
    assert report["policy_return"] == pytest.approx(report["logger_return"], rel=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kqjax.TrainingWarning")
def test_rare_large_errors_forbid_a_promise_where_episodes_can_fail(tmp_path):
    def report(noise, knock):
        frame = weak_logger(noise, knock=knock).assign(failed=np.arange(1000) % 200 == 19)
        return fitted(frame, tmp_path, reward="r", terminal="failed")[1]

    smooth, knocked, random = report(0.05, 0), report(0.05, 0.5), report(0.5, 2)
    assert (smooth["origin"], smooth["verdict"]["outcome"]) == ("rehearsal", "better")
    assert knocked["verdict"]["model_error"] < 0.1 and knocked["origin"] == "clone"
    assert (random["origin"], random["verdict"]["outcome"]) == ("rehearsal", "unknown")
    assert "misses sudden changes" in random["warnings"][0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kqjax.TrainingWarning")
def test_a_hard_push_is_not_blamed_for_the_error_that_called_for_it(tmp_path):
    """As in a series motor: the current is slow, the logger is stiff, and the voltage is read."""
    rng, rows = np.random.default_rng(0), []
    for run in range(50):
        x, volts, goal = 0.0, 0.0, rng.uniform(-0.3, 0.3)
        for _ in range(60):
            u = np.clip(30 * (goal - x) + 0.05 * rng.normal(), -1, 1)
            rows.append((run, x, volts, goal, u, -abs(goal - x - 0.01 * u)))
            x, volts, goal = x + 0.01 * u, u, goal + 0.005 * rng.normal()
    frame = pd.DataFrame(rows, columns=["run", "x", "volts", "goal", "u", "r"])
    policy, report = fitted(frame, tmp_path, reward="r", observations=["x", "volts", "goal"])
    assert report["verdict"]["outcome"] != "better"
    assert policy([0, 0, 0.25]) > 0.9 and policy([0, 0, -0.25]) < -0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kqjax.TrainingWarning")
def test_dropping_the_loggers_dither_is_no_gain(tmp_path):
    frame = weak_logger(noise=0.4, gain=2)
    report = fitted(frame, tmp_path, reward="r")[1]["verdict"]
    assert report["outcome"] == "unknown"
    assert report["logger_return"] > 0.6 * frame.r.sum() / 50


def step_test():
    plates = sensors = np.array([21.0, 20.0])
    powers, rows = [(0, 0), (100, 0), (100, 60), (10, 60), (10, 90), (60, 90), (60, 20)], []
    for t in range(660):
        power = np.array(powers[(t + 90) // 110])
        rows.append([*sensors, *power])
        plates, sensors = heated(plates, sensors, power, lag=15)
    frame = pd.DataFrame(rows, columns=["T 1", "T 2", "q1", "q2"])
    return frame + np.random.default_rng(0).normal(0, 0.05, (660, 4)) * [1, 1, 0, 0]


@pytest.mark.slow
@pytest.mark.optimized
def test_a_step_test_gives_a_controller_for_any_set_point(command, tmp_path):
    step_test().to_csv(tmp_path / "a.csv", index=False)
    log = ["a.csv", "--observations", "T 1", "T 2", "--actions", "q1", "q2"]
    log += ["--track", "T 1=45", "T 2=35"]
    out = command("fit", *log, "--out", "fit")[0]
    assert "offset under a load" in out and "Verdict: the controller is better" in out
    assert (tmp_path / "fit/held-out.png").exists()
    policy = kqjax.load_policy("fit")
    for wanted in ([45, 35], [39, 38]):
        plates = sensors = np.full(2, 21.0)
        policy.reset()
        for _ in range(700):
            plates, sensors = heated(plates, sensors, np.asarray(policy([*sensors, *wanted])), 15)
        np.testing.assert_allclose(sensors, wanted, atol=1)
    policy.reset()
    for _ in range(4000):  # under a draught, which the log never had
        plates, sensors = heated(plates, sensors, np.asarray(policy([*sensors, 39, 38])), 15)
        plates -= 0.01
    np.testing.assert_allclose(sensors, [39, 38], atol=0.1)
    highest = step_test()["T 1"].max()
    far, near = (policy.reset() or policy([*sensors, x, 38]) for x in (150, 1.1 * highest))
    np.testing.assert_allclose(far, near, atol=0.01)
    terms = out.partition("] over")[2].partition(", coverage")[0]
    assert terms and terms in command("estimate", "fit", *log)[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kqjax.TrainingWarning")
def test_a_late_action_gets_memory_whatever_states_the_goal(tmp_path):
    frame = weak_logger(noise=0.5, gain=0)
    frame["u"] = frame.u.shift(-1).fillna(0)
    assert "past action" in fitted(frame, tmp_path, reward="r")[1]["chosen"][0]
