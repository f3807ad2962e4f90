"""What each release stored still opens."""

import json
import re
import shutil

import numpy as np
import pytest
from probes import TESTS, rewrite, stored

import kqjax

FIXTURES = TESTS / "fixtures"
RUNS = [
    "format-1/least-squares",
    "format-1/prioritized",
    "format-1/gymnasium",
    "format-2/learned-metric",
    "format-2/value-gradient",
    "d0345ee/learned-metric",
    "d0345ee/value-gradient",
    "format-3/model-based",
    "format-3/handover",
    "format-4/actor-critic",
    "format-4/model-based",
    "format-4/sweep",
]


def assert_as_stored(policy, name):
    version, _, name = name.partition("/")
    expected = json.loads((FIXTURES / version / "expected.json").read_text())[name]
    np.testing.assert_allclose(
        policy.q(expected["obs"], expected["action"]), expected["q"], rtol=1e-3
    )
    if "greedy" in expected:
        np.testing.assert_allclose(policy(expected["obs"]), expected["greedy"], atol=2e-3)


@pytest.mark.filterwarnings("ignore::kqjax.TrainingWarning")
@pytest.mark.parametrize("name", RUNS)
def test_runs_open_and_go_on(name, tmp_path):
    folder = shutil.copytree(FIXTURES / name, tmp_path / "run")
    old = kqjax.load_run(folder)
    assert_as_stored(old.policy(0), name)
    if "sweep" not in name:
        assert kqjax.configure(folder / "config.toml") == old.config
    new = kqjax.resume(folder, steps=2 * old.summary["step"])
    np.testing.assert_array_equal(new.metrics["eval_return"][:, :2], old.metrics["eval_return"])
    assert new.metrics["step"].shape[1] == 4
    assert kqjax.load_run(folder).config == new.config
    assert np.isfinite(new.metrics["eval_return"]).all()
    if name.endswith(("learned-metric", "value-gradient")) or name.startswith("format-3"):
        assert new.summary["rule"] == ("model-based" if "format-3" in name else "actor-critic")
        assert_as_stored(kqjax.load_policy(folder / f"until-step-{old.summary['step']}"), name)
        before, after = (stored(x) for x in (FIXTURES / name, folder))
        assert after["agent.buffer.added"] == 2 * before["agent.buffer.added"]
        if old.config.buffer_size is None:  # or else the new steps have filled its ring
            kept = np.s_[:, : old.summary["step"], :-2]  # older buffers lack their truncations
            np.testing.assert_array_equal(*(x["agent.buffer.rows"][kept] for x in (before, after)))


@pytest.mark.filterwarnings("ignore::kqjax.TrainingWarning")
def test_a_run_that_had_left_its_model_goes_on_under_the_actor_critic(tmp_path):
    def hand_over(record, arrays):
        arrays["state/agent.own.handed_over_at"] += 300

    rewrite(folder := shutil.copytree(FIXTURES / "format-3/handover", tmp_path / "run"), hand_over)
    run = kqjax.resume(folder, steps=600)
    assert (run.summary["rule"], run.summary["step"]) == ("actor-critic", 600)
    assert_as_stored(kqjax.load_policy(folder / "until-step-400"), "format-3/handover")


@pytest.mark.parametrize(
    ("path", "name"),
    [
        ("format-1/policy.npz", RUNS[0]),
        ("format-2/policy.npz", RUNS[3]),
        ("format-2/fit", "format-2/fit"),
        ("d0345ee/policy.npz", RUNS[6]),
        ("d0345ee/fit", "d0345ee/fit"),
        ("format-3/policy.npz", RUNS[7]),
        ("format-3/fit", "format-3/fit"),
        ("format-4/policy.npz", "format-4/actor-critic"),
        ("format-4/greedy.npz", "format-4/sweep"),
        ("format-4/fit", "format-4/fit"),
    ],
)
def test_policies_open(path, name):
    assert_as_stored(kqjax.load_policy(FIXTURES / path), name)


@pytest.mark.parametrize(
    ("path", "reader"),
    [("format-1/policy.npz", 0), ("format-3/policy.npz", 1), ("format-4/policy.npz", 1)],
)
def test_the_manuals_numpy_lines_run_their_own_kind_only(path, reader, tmp_path, monkeypatch):
    manual = (TESTS.parent / "docs/formats.md").read_text(encoding="utf-8")
    readers = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    obs = np.array([[1.0, 0, 0], [0, 1, 2], [-1, 0, -1], [0.8, 0.6, -2]])
    monkeypatch.chdir(tmp_path)
    policy, names = kqjax.load_policy(FIXTURES / path), {}
    kqjax.save_policy(policy, "policy.npz")
    exec(readers[reader], names)
    np.testing.assert_allclose([names["act"](x) for x in obs], policy(obs), atol=0.02)
    with pytest.raises(KeyError):
        exec(readers[1 - reader], {})
