import shlex
import shutil

import pytest
from probes import TESTS

import kqjax
from kqjax import cli


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("kqjax.runs.process.tune_cpu", lambda cores: None)  # JAX has started

    def run(*args, code=0):
        found = cli.main([str(arg) for arg in args])
        out, err = capsys.readouterr()
        assert found == code, err
        return out, err

    return run


def test_from_training_to_export(command, tmp_path):
    train = shlex.split("train probes:Chain --seeds 2 --steps 4e2")
    train += ["--set", "capacity=16", "env_params.prize=7"]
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
        "sweep", "probes:Chain", "--steps", 400, "--set", "capacity=16", *grid, "--out", "s"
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


def test_presets(command):
    assert len(command("presets")[0].splitlines()) == 19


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
