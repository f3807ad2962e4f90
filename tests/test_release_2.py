"""Programs written against the release at d0345ee. They pass there, and are never to be edited.

With ``test_release.py`` they use each public name, argument, setting and flag of that release's
manual.
"""

import ctypes
import json
import shlex
import shutil
import subprocess
from pathlib import Path

import gymnasium
import numpy as np
import onnxruntime
import pandas as pd
import pytest
from probes import Homing, Target, finish, python

import kqjax
from kqjax import plots

FIXTURES = Path(__file__).parent / "fixtures" / "d0345ee"
SHARED = {
    "kernel": "matern",
    "steps": 600,
    "capacity": 40,
    "discount": 0.8,
    "fit_every": 100,
    "fits_a_doubling": 4,
    "pessimism": 0.5,
    "metric_exponent": 0.4,
    "metric_radius": 1.0,
    "trace_decay": 0.3,
    "action_noise": 0.4,
    "forget_beyond": 3.0,
    "settle_after": 0.8,
    "settle_until": 600,
    "eval_every": 300,
    "eval_episodes": 2,
    "eval_horizon": 20,
    "held_out_steps": 16,
    "loop": "stepwise",
}
OWN = {
    "learned-metric": {"misfit_ridge": 1.0, "action_gap": 0.4, "caution": 0.1},
    "value-gradient": {"action_step": 0.3, "action_smoothing": 0.1},
}
COLUMNS = {"observations": ["x"], "actions": ["u"], "reward": "reward", "episode": "run"}

pytestmark = pytest.mark.filterwarnings("ignore::kqjax.TrainingWarning")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def frame():
    rng, rows = np.random.default_rng(0), []
    for run in range(60):
        x = rng.uniform(-1, 1)
        for t, u in enumerate(rng.uniform(-1, 1, 10)):
            rows.append({"run": run, "t": t, "x": x, "u": u, "reward": -(x**2), "failed": 0})
            x = np.clip(x + 0.4 * u, -1, 1)
    return pd.DataFrame(rows)


@pytest.mark.parametrize("rule", OWN)
def test_the_settings_of_the_rules_that_learn_their_metric(rule):
    settings = SHARED | OWN[rule]
    config = kqjax.configure("probes:Homing", rule=rule, env_params={"goal": 0.0}, **settings)
    assert {name: getattr(config, name) for name in settings} == settings
    rows = []
    run = kqjax.train(config, out="a", callback=lambda row: rows.append(row) or True)
    assert [(row["seed"], row["step"]) for row in rows] == [(0, 300)]
    run = kqjax.resume("a", callback=rows.append)
    assert (run.summary["rule"], rows[-1]["step"]) == (rule, 600)
    assert run.summary["evaluation_seconds"] > 0
    result = run.summary["results"][0]
    assert (result["eval_horizon"], result["cut_episodes"]) == (20, 0)
    assert result["eval_steps"] > 0
    assert run.policy()([0.8]) < 0 < run.policy()([-0.8])
    assert kqjax.evaluate(run.policy(), Homing, episodes=2, horizon=1).min() > -1


@pytest.mark.parametrize(
    "settings",
    [{}, OWN["learned-metric"], OWN["value-gradient"] | SHARED | {"steps": 600}],
    ids=["none", "a regression's", "the value gradient's"],
)
def test_the_default_rule_takes_each_setting_and_gives_a_whole_policy(settings):
    config = kqjax.configure(Target(), **{"steps": 600, "capacity": 40} | settings)
    run = kqjax.sweep(config, {"discount": [0.5], "regularizer": [0.01]}, callback=lambda row: None)
    policy, obs = run.policy(), np.array([[0.0], [1.0]])
    assert policy(obs).shape == (2, 2)
    np.testing.assert_allclose(policy([1.0]), [0.5, -0.25], atol=0.25)
    np.testing.assert_allclose(policy.value(obs), policy.q(obs, policy(obs)), atol=1e-3)
    np.testing.assert_allclose(policy.value([1.0]), 1, atol=0.3)
    why = policy.explain([1.0])
    np.testing.assert_allclose(why.prior + why.contributions.sum() + why.rest, why.q, atol=1e-3)
    assert policy.order <= 40
    assert policy.compress(budget=1e-4).order <= policy.order
    assert policy.metric.directions.shape == (1, 1)
    np.testing.assert_allclose(policy.metric.shares, [1])


def test_a_config_takes_the_settings_of_another_rule_later():
    config = kqjax.configure(Target())
    for name, value in (OWN["learned-metric"] | OWN["value-gradient"] | SHARED).items():
        if name != "steps":
            assert getattr(kqjax.configure(config, **{name: value}), name) == value
    assert kqjax.configure(config, softmax_sharpness=1.0).softmax_sharpness == 1
    assert kqjax.configure(config, loop="blocks").loop == "blocks"
    assert kqjax.configure(config, rule="learned-metric").rule == "learned-metric"


def test_logs(frame):
    frame.to_csv("log.csv", index=False, sep=";", decimal=",", encoding="cp1252")
    log = kqjax.read_log(
        source="log.csv",
        **COLUMNS,
        time="t",
        terminal="failed",
        encoding="cp1252",
        decimal=",",
        action_space=gymnasium.spaces.Box(-1, 1, (1,)),
    )
    assert log.observations.shape == log.actions.shape == log.next_observations.shape == (540, 1)
    assert (len(log.rewards), log.terminated.any(), sum(log.left_out.values())) == (540, False, 60)
    settings = {"discount": 0.8, "capacity": 64, "buffer_size": 1000, "rule": "learned-metric"}
    settings |= {"pessimism": 1, "trace_decay": 0, "metric_exponent": 0.5, "metric_radius": 2}
    policy = kqjax.fit(log, out="fit", overwrite=True, **settings, **OWN["learned-metric"])
    assert policy([0.8]) < 0 < policy([-0.8])
    report = json.loads(Path("fit/fit.json").read_text())
    kept = "format transitions used episodes left_out settings train_loss warnings estimate"
    assert set(kept.split()) <= report.keys()
    found = kqjax.estimate(policy=lambda x: -x, log=log, discount=1.0, horizon=5)
    assert found.interval[0] <= found.value <= found.interval[1] < 0.1
    assert (found.horizon, found.discount, found.coverage > 0.8) == (5, 1, True)
    arrays = {name: getattr(log, name) for name in ("observations", "actions", "rewards")}
    np.savez("log.npz", **arrays, next_observations=log.next_observations)
    assert len(kqjax.read_log("log.npz").rewards) == 540


def test_the_commands_for_logs(frame, command):
    frame.to_csv("log.csv", index=False)
    columns = "--observations x --actions u --reward reward --episode run --time t"
    columns += " --terminal failed --encoding utf-8 --decimal . --no-cache"
    for line in (
        f"fit log.csv {columns} --out fit --overwrite --set discount=0.8 capacity=64",
        f"estimate fit log.csv {columns} --index 0 --discount 0.9 --horizon 5",
        "eval fit",
        "eval fit --env probes:Homing --episodes 2 --horizon 5",
        "plot fit",
        "export fit p.c",
        "export fit p.onnx",
    ):
        command(*shlex.split(line))
    policy = kqjax.load_policy("fit")
    assert policy([0.8]) < 0 < policy([-0.8])
    assert policy(np.array([[0.8], [-0.8]])).shape == (2, 1)
    assert Path("fit/maps.png").exists()


def test_policies_are_merged_compressed_drawn_and_exported(command):
    policy = kqjax.load_policy(FIXTURES / "learned-metric")
    obs = np.float32([[1, 0, 0], [0, 1, 2], [-1, 0, -1]])
    assert kqjax.merge(policies=[policy, policy]).order > 0
    assert policy.compress(atoms=4, observations=obs).order <= 4
    assert "observation[" in str(policy.metric)
    assert plots.maps(policy, axes="metric").axes
    assert plots.maps(policy, axes=("observation[0]", "observation[2]")).axes
    command("plot", FIXTURES / "learned-metric", "--metric", "--out", "figures")

    kqjax.save_policy(policy, "p.onnx")
    (found,) = onnxruntime.InferenceSession("p.onnx").run(["action"], {"observation": obs})
    np.testing.assert_allclose(found, policy(obs), atol=0.01)
    kqjax.save_policy(policy, "p.c")
    if shutil.which("cc"):
        Path("alone").mkdir()
        shutil.copy("p.c", "alone")
        line = "cc -std=c99 -shared -fPIC -DKQJAX_ACT=steer p.c -lm -o p.so"
        subprocess.run(line.split(), cwd="alone", check=True)
        action = np.zeros(1, "f")
        ctypes.CDLL(str(Path("alone/p.so").resolve())).steer(obs[1].ctypes, action.ctypes)
        np.testing.assert_allclose(action, policy(obs[1]), atol=0.01)


def test_the_flags_that_train():
    flags = "--no-cache --tensorboard --quiet --cores 1"
    lines = [
        f"train probes:Chain --steps 200 --set capacity=16 eval_episodes=0 --out a {flags}",
        f"resume a --steps 300 {flags}",
    ]
    code = f"""
import shlex, kqjax, kqjax.cli
kqjax.tune_cpu(1, cache=False)
assert [kqjax.cli.main(shlex.split(line)) for line in {lines}] == [0, 0]
"""
    finish(python("-c", code))
    assert list(Path("a/tensorboard/seed=0").iterdir())
