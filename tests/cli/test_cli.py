import shlex
import shutil

import psutil
import pytest
from probes import TESTS, python

import kqjax


def test_from_training_to_export(command, tmp_path):
    train = shlex.split("train probes:Chain --seeds 2 --steps 4e2")
    train += ["--set", "rule=least-squares", "capacity=16", "env_params.prize=7"]
    out, err = command(*train, "--set", "discount=.5")
    assert "Chosen automatically" in out
    assert "step 400/400: median return 7.0" in err
    folder = tmp_path / "runs" / "probes-Chain"
    assert kqjax.load_run(folder).config.discount == 0.5
    assert "runs/probes-Chain-2" in command(*train)[0]

    assert "600 steps" in command("resume", folder, "--steps", 600)[0]
    assert (
        "3 episodes each: median of the means 7.00" in command("eval", folder, "--episodes", 3)[0]
    )
    command("plot", folder, "--animate")
    assert all(
        (folder / name).stat().st_size > 5000 for name in ("curves.png", "maps.png", "rollout.gif")
    )
    command("export", folder, "p.npz", "--atoms", 3)
    assert kqjax.load_policy("p.npz").order == 3
    assert "exists" in command("export", folder, "p.npz", code=2)[1]


def test_sweep(command):
    grid = ["--grid", "discount=0.5,.9", "bandwidth=[0.2,1],[0.3,1]"]
    out, _ = command(
        "sweep", "probes:Chain", "--steps", 400, "--set", "rule=least-squares", *grid, "--out", "s"
    )
    assert kqjax.load_run("s").summary["grid"] == {
        "discount": [0.5, 0.9],
        "bandwidth": [[0.2, 1], [0.3, 1]],
    }
    assert "95% interval" in out
    command("plot", "s", "--index", 3)


def test_eval_in_gymnasium(command):
    shutil.copytree(TESTS / "fixtures" / "format-1" / "least-squares", "a")
    outputs = [
        command("eval", "a", "--gymnasium", "--episodes", 2, "--seed", seed)[0]
        for seed in (1, 1, 2)
    ]
    assert "gymnasium:Pendulum-v1" in outputs[0]
    assert outputs[0] == outputs[1] != outputs[2]


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["train", "pendulum", "--set", "discont=0.9"], "Did you mean 'discount'?"),
        (["train", "pendulum", "--set", "discount"], "KEY=VALUE"),
        (["train", "pendulum", "--set", "bandwidth=1,2"], "needs 4"),
        (["train", "pendulum", "--seeds", "0"], "seeds must be in"),
        (["train", "pendulum", "--processes", "2"], "go together"),
        (["train", "pendulum", "--stepz", "2"], "unrecognized"),
        (["resume", "nowhere"], "not a run folder"),
        (["eval", "."], "not a run folder"),
        ([], "required"),
    ],
)
def test_a_mistake_gets_one_line(command, tmp_path, args, message):
    out, err = command(*args, code=2)
    assert message in err
    assert (out, err.count("\n")) == ("", 1)
    assert not list(tmp_path.iterdir())


def points(folder, tag):
    from tensorboardX.proto.event_pb2 import Event

    data, found = b"".join(path.read_bytes() for path in sorted(folder.iterdir())), []
    while data:  # each record: its length, a checksum, the event, and a checksum
        size = int.from_bytes(data[:8], "little")
        event, data = Event.FromString(data[12 : 12 + size]), data[16 + size :]
        found += [x.simple_value for x in event.summary.value if x.tag == tag]
    return found


@pytest.mark.slow
def test_tensorboard_gets_the_metrics_and_loses_those_of_an_overwritten_run(command, tmp_path):
    train = "train probes:Chain --steps 400 --set rule=kq --tensorboard --out a --overwrite"
    command(*shlex.split(train), "--seeds", 2)
    found = points(tmp_path / "a/tensorboard/seed=1", "model_order")
    assert found == kqjax.load_run("a").metrics["model_order"][1].tolist()
    command(*shlex.split(train), "--seeds", 2, "--seed", 1)
    assert sorted(x.name for x in (tmp_path / "a/tensorboard").iterdir()) == ["seed=1", "seed=2"]
    assert points(tmp_path / "a/tensorboard/seed=1", "model_order") == found


@pytest.mark.slow
def test_tensorboard_holds_no_file_and_tells_long_names_apart(command, tmp_path):
    digits, before = "0.123456789012", len(psutil.Process().open_files())
    grid = [f"{name}={digits}" for name in ("discount", "step_size", "averaging_rate", "parsimony")]
    sweep = "sweep probes:Chain --steps 20 --seeds 75 --set rule=kq capacity=8 eval_every=20"
    command(*sweep.split(), "--tensorboard", "--out", "a", "--grid", *grid, "regularizer=0,0.1")
    assert len(psutil.Process().open_files()) <= before
    folders = list((tmp_path / "a/tensorboard").iterdir())
    assert len(folders) == 150 and max(len(x.name) for x in folders) == 100
    assert all(len(points(folder, "eval_return")) == 1 for folder in folders)


@pytest.mark.slow
def test_a_code_page_that_lacks_a_letter(tmp_path):
    code_page = {"PYTHONIOENCODING": "cp1252"}
    process = python("-m", "kqjax", "presets", env=code_page)
    assert b"paper-16" in process.stdout.buffer.read()
    assert process.wait() == 0
    rows = (f"{i % 7 / 7},{i % 5 / 5},{-(i % 7)}" for i in range(200))
    (tmp_path / "a.csv").write_text("\n".join(["θ,u,r", *rows]), encoding="utf-8")
    fit = "fit a.csv --observations θ --actions u --reward r --set rule=least-squares capacity=16"
    process = python("-m", "kqjax", *fit.split(), cwd=tmp_path, env=code_page)
    assert rb"\u03b8" in process.stdout.buffer.read()
    assert process.wait() == 0
