"""Programs that use the manual's names for logs and exports. See ``test_names.py``."""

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
from probes import TESTS, finish, python

import kqjax
from kqjax import plots

FIXTURES = TESTS / "fixtures" / "d0345ee"
COLUMNS = {"observations": ["x"], "actions": ["u"], "reward": "reward", "episode": "run"}

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::kqjax.TrainingWarning")]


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
    settings = {"discount": 0.8, "capacity": 64, "buffer_size": 1000, "rule": "least-squares"}
    policy = kqjax.fit(log, out="fit", overwrite=True, **settings)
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
        "export fit p.c --fallback 0 --force",
        "export fit p.onnx --fallback 0 --force",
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

    policy = policy.guarded(fallback=[0])
    kqjax.save_policy(policy, "p.onnx", force=True)
    (found,) = onnxruntime.InferenceSession("p.onnx").run(["action"], {"observation": obs})
    np.testing.assert_allclose(found, policy(obs), atol=0.01)
    kqjax.save_policy(policy, "p.c", name="pole", force=True)
    if shutil.which("cc"):
        Path("alone").mkdir()
        shutil.copy("p.c", "alone")
        line = "cc -std=c99 -shared -fPIC p.c -lm -o p.so"
        subprocess.run(line.split(), cwd="alone", check=True)
        action = np.zeros(1, "f")
        ctypes.CDLL(str(Path("alone/p.so").resolve())).pole_control(obs[1].ctypes, action.ctypes)
        np.testing.assert_allclose(action, policy(obs[1]), atol=0.01)


def test_the_flags_that_train():
    flags = "--no-cache --tensorboard --quiet --cores 1"
    lines = [
        f"train probes:Chain --steps 200 --set rule=kq eval_episodes=0 --out a {flags}",
        f"resume a --steps 300 {flags}",
    ]
    code = f"""
import shlex, kqjax, kqjax.cli
kqjax.tune_cpu(1, cache=False)
assert [kqjax.cli.main(shlex.split(line)) for line in {lines}] == [0, 0]
"""
    finish(python("-c", code))
    assert list(Path("a/tensorboard/seed=0").iterdir())
