import csv
import errno
import json
import os

import jax
import numpy as np
import pytest
import safetensors.numpy
from probes import TESTS, Chain, HostChain, assert_same_run

import kqjax

FIXTURES = TESTS / "fixtures" / "format-1"
CONFIG = kqjax.configure("paper-16", steps=2000, eval_every=500, eval_episodes=2)


@pytest.fixture
def folder(tmp_path):
    kqjax.train(CONFIG, seeds=2, seed=7, out=tmp_path / "mes essais é")
    return tmp_path / "mes essais é"


def test_the_run_folder(folder):
    run = kqjax.load_run(folder)
    with open(folder / "metrics.csv") as file:
        rows = list(csv.DictReader(file))
    columns = "seed,step,train_return,eval_return,bellman_error,model_order"
    assert ",".join(rows[0]).startswith(columns)
    assert [(int(r["seed"]), int(r["step"])) for r in rows] == [
        (s, t) for s in (7, 8) for t in (500, 1000, 1500, 2000)
    ]
    np.testing.assert_array_equal(
        np.float32([r["bellman_error"] for r in rows]), run.metrics["bellman_error"].ravel()
    )
    summary = json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary == run.summary
    assert min(summary["compile_seconds"], summary["train_seconds"]) > 0
    assert kqjax.configure(folder / "config.toml") == CONFIG

    policy = kqjax.load_policy(folder, index=1)
    assert policy.order == run.metrics["model_order"][1, -1]
    ratio = run.metrics["bellman_error"][1, -1] / run.metrics["normalized_bellman_error"][1, -1]
    np.testing.assert_allclose(ratio, policy.expansion.norm(), rtol=1e-3)
    with pytest.raises(kqjax.InputError, match="from 0 to 1"):
        run.policy(2)


def test_a_folder_is_not_overwritten_unasked(folder):
    (folder / "notes.txt").write_text("mine")
    with pytest.raises(kqjax.InputError, match="already holds"):
        kqjax.train(CONFIG, seeds=2, out=folder)
    assert kqjax.load_run(folder).summary["seeds"] == [7, 8]
    kqjax.train(CONFIG, seeds=[3, 1], out=folder, overwrite=True)
    assert kqjax.load_run(folder).summary["seeds"] == [3, 1]
    assert (folder / "notes.txt").read_text() == "mine"


def test_extending_equals_a_longer_run(tmp_path):
    config = kqjax.configure(
        "probes:Chain", rule="least-squares", steps=400, capacity=16, fit_every=50
    )
    kqjax.train(config, out=tmp_path / "a")
    kqjax.resume(tmp_path / "a", steps=800)
    kqjax.train(kqjax.configure(config, steps=800), out=tmp_path / "b")
    assert_same_run(tmp_path / "a", tmp_path / "b")
    with pytest.raises(kqjax.InputError, match="new total"):
        kqjax.resume(tmp_path / "a", steps=500)


def test_a_full_disk_leaves_the_last_checkpoint_whole(folder, monkeypatch):
    before = (folder / "checkpoint.safetensors").read_bytes()

    def no_space(descriptor):
        os.ftruncate(descriptor, 100)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", no_space)
    with pytest.raises(OSError, match="No space left"):
        kqjax.resume(folder, steps=3000)
    assert (folder / "checkpoint.safetensors").read_bytes() == before
    assert not list(folder.glob("*.partial"))


def test_an_edited_config_is_not_silently_ignored(folder):
    path = folder / "config.toml"
    path.write_text(path.read_text().replace("discount = 0.99", "discount = 0.9"))
    with pytest.raises(
        kqjax.InputError, match=r"discount in .* is not what the run was trained with"
    ):
        kqjax.resume(folder)


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b[: len(b) // 2],
        lambda b: b"",
        lambda b: b[:-9] + bytes([b[-9] ^ 1]) + b[-8:],
        lambda b: b.replace(b"0.99,", b"0.98,"),
    ],
    ids=["cut short", "empty", "one bit", "a setting"],
)
def test_a_damaged_checkpoint(folder, damage):
    path = folder / "checkpoint.safetensors"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(kqjax.InputError, match="damaged"):
        kqjax.load_policy(folder)


def test_newer_formats(tmp_path):
    safetensors.numpy.save_file({}, tmp_path / "checkpoint.safetensors", {"format": "99"})
    np.savez(tmp_path / "policy.npz", format=99)
    for path in (tmp_path, tmp_path / "policy.npz"):
        with pytest.raises(kqjax.InputError, match="Upgrade kqjax"):
            kqjax.load_policy(path)


def test_a_diverging_seed_is_stopped_and_named_while_the_others_go_on():
    config = kqjax.configure(
        CONFIG, steps=40_000, eval_every=20_000, value_max=np.inf, max_capacity=96
    )
    with pytest.warns(kqjax.TrainingWarning) as caught:
        run = kqjax.sweep(config, {"value_max": [np.inf, 100]})
    stopped, healthy = (result["stopped_at"] for result in run.summary["results"])
    assert healthy is None
    assert f"seed 0, value_max=inf diverged: at step {stopped}. Set value_max" in str(
        caught[0].message
    )
    assert np.isfinite(run.policy(0).expansion.weights).all()
    assert np.isfinite(run.metrics["train_loss"][1]).all()


@pytest.mark.parametrize("rule", ["hybrid", "least-squares", "actor-critic"])
@pytest.mark.slow
def test_a_lane_with_nan_from_its_environment_stops_alone(rule):
    config = kqjax.configure(
        Chain(),
        env_params={"poison": 0.001},
        rule=rule,
        steps=700,
        capacity=16,
        bandwidth=[0.2, 0.4],
    )
    with pytest.warns(kqjax.TrainingWarning, match="the environment gave NaN"):
        run = kqjax.train(config, seeds=6, batching="vmap")
    stops = [result["stopped_at"] for result in run.summary["results"]]
    assert 0 < stops.count(None) < 6
    assert run.metrics["eval_return"][stops.index(None), -1] != 0
    assert all(np.isfinite(run.policy(i).value([1.0])) for i in range(6))


def test_a_full_dictionary_is_reported():
    config = kqjax.configure("paper-8", steps=500, capacity=16, max_capacity=16)
    with pytest.warns(kqjax.TrainingWarning, match="full at max_capacity = 16") as caught:
        run = kqjax.train(config)
    assert run.policy().order == 15
    assert f"in {run.metrics['overflows'][0, -1]} steps" in str(caught[0].message)


@pytest.mark.parametrize("rule", ["least-squares", "semi-gradient"])
@pytest.mark.slow
def test_a_gymnasium_object_learns_and_resumes_in_mid_episode(rule, tmp_path):
    env = HostChain()
    config = kqjax.configure(
        env,
        rule=rule,
        steps=400,
        eval_every=200,
        discount=0.5,
        capacity=4 if rule == "semi-gradient" else 32,
        fit_every=50,
    )
    kqjax.train(config, seeds=2, out=tmp_path / "a")
    with pytest.raises(kqjax.InputError, match="Pass it again"):
        kqjax.resume(tmp_path / "a", steps=800)
    run = kqjax.resume(tmp_path / "a", steps=800, env=env)
    kqjax.train(kqjax.configure(config, steps=800), seeds=2, out=tmp_path / "b")
    assert_same_run(tmp_path / "a", tmp_path / "b")
    policy = run.policy(1)
    np.testing.assert_allclose(policy.value([[0.0], [1.0], [2.0]]), [0.25, 0.5, 1], atol=0.06)
    assert kqjax.evaluate(policy, env, episodes=3).tolist() == [1, 1, 1]
    with pytest.raises(kqjax.InputError, match="cannot run inside compiled code"):
        kqjax.init(config, jax.random.key(0))


def test_a_callback_sees_each_row_and_may_stop_the_run(folder, tmp_path):
    rows = []

    def until_1000(row):
        rows.append(row)
        return row["step"] == 1000

    run = kqjax.train(CONFIG, seeds=2, seed=7, out=tmp_path / "b", callback=until_1000)
    assert [(row["seed"], row["step"]) for row in rows] == [
        (7, 500),
        (8, 500),
        (7, 1000),
        (8, 1000),
    ]
    assert rows[-1]["model_order"] == run.policy(1).order
    kqjax.resume(tmp_path / "b", callback=until_1000)
    assert len(rows) == 8
    assert_same_run(folder, tmp_path / "b")
