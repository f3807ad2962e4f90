"""Sweeps over the environment, and over settings that change the program."""

import numpy as np
import pandas as pd
import pytest

import kqjax
from kqjax import plots

pytestmark = pytest.mark.filterwarnings("ignore::kqjax.TrainingWarning")
SETTINGS = {"rule": "kq", "steps": 600, "eval_every": 300, "bandwidth": [0.2, 0.4], "capacity": 16}


def test_rules_by_plants_give_one_result_that_resumes(tmp_path):
    config = kqjax.configure("probes:Chain", **SETTINGS)
    grid = {"env_params.prize": [2.0, 5.0], "rule": ["kq", "semi-gradient"]}
    whole = kqjax.sweep(config, grid, seeds=2)
    kqjax.sweep(config, grid, seeds=2, out=tmp_path, callback=lambda row: True)
    frame = kqjax.resume(tmp_path).to_frame()
    pd.testing.assert_frame_equal(*(x.drop(columns="seconds") for x in (frame, whole.to_frame())))
    last = frame[frame.step == 600]
    assert last.eval_return.tolist() == last["env_params.prize"].tolist() == [2] * 4 + [5] * 4
    assert last.rule.tolist() == 2 * (["kq"] * 2 + ["semi-gradient"] * 2)
    assert np.all(frame.groupby("index").seconds.diff().dropna() > 0)
    assert len(pd.read_csv(tmp_path / "metrics.csv")) == 16

    run = kqjax.load_run(tmp_path)
    own = run.config_of(7)
    assert (own.rule, own.task.params.prize, run.ranking[0]["iqm"]) == ("semi-gradient", 5, 5)
    assert len(plots.curves(run, metric="model_order", against="seconds").axes[0].lines) == 4
    with pytest.raises(kqjax.InputError, match="already holds"):
        kqjax.train(config, out=tmp_path)


def test_the_command_line_sweeps_the_plant_and_evaluates_each_job_in_its_own(command):
    words = "probes:Chain --steps 600 --set rule=kq bandwidth=0.2,0.4 capacity=16 --out a"
    command("sweep", *words.split(), "--grid", "env_params.prize=2,5")
    assert kqjax.load_run("a").metrics["eval_return"][:, -1].tolist() == [2, 5]
    assert "5.00" in command("eval", "a", "--index", 1, "--episodes", 2)[0]
