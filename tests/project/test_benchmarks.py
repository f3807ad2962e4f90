"""The benchmarks take hours, so only their ground truth, settings and write-up are checked here."""

import json

import jax
import numpy as np
import pytest
from probes import finish, python

import kqjax
from benchmarks.run import __main__ as runner
from benchmarks.run import tables
from benchmarks.run.store import Store
from benchmarks.run.suites import SUITES
from benchmarks.support import common
from benchmarks.tasks import known_q

STORED = sorted(path.stem for path in common.RESULTS.glob("*.jsonl"))


def test_the_known_q_is_the_fixed_point_of_its_environment():
    env, keys = known_q.KnownQ(), jax.random.split(jax.random.key(0), 100_000)
    s, a = np.array([0.6]), np.array([-0.3])
    step = jax.vmap(lambda key: env.step_env(key, known_q.State(0, s), a, None))
    next_s, _, reward, *_ = step(keys)
    best = known_q.optimal_q(next_s, np.linspace(-1, 1, 101)).max(axis=1)
    backup = reward.mean() + known_q.DISCOUNT * best.mean()
    np.testing.assert_allclose(backup, known_q.optimal_q(s, a), atol=3e-3)


def test_each_departure_changes_its_preset_and_has_its_seeds_stored():
    for case in SUITES["departures"].cases:
        assert kqjax.configure(case.task, **dict(case.changes)) != kqjax.configure(case.task)
        assert len(Store(common.RESULTS, "departures").rows(case)) == len(case.seeds)


@pytest.mark.parametrize("suite", [x for x in STORED if SUITES[x].table])
def test_the_manuals_table_follows_from_the_stored_seeds(suite):
    page, table = runner.PAGE.read_text("utf-8"), runner.table(Store(common.RESULTS, suite), suite)
    assert table.count("\n") > 2 and table in page
    assert tables.filled(page, suite, table) == page != tables.filled(page, suite, "")


@pytest.mark.slow
@pytest.mark.optimized
def test_the_runner_resumes_and_a_part_leaves_the_rest(tmp_path):
    earlier = (common.RESULTS / "paper.jsonl").read_text().splitlines()[:-1]
    (tmp_path / "paper.jsonl").write_text("\n".join(earlier) + "\n")
    words = ("-m", "benchmarks.run", "paper", "--tasks", "paper-16", "--results", tmp_path)
    out = finish(python(*words))[0]
    *kept, new = (tmp_path / "paper.jsonl").read_text().splitlines()
    assert kept == earlier and json.loads(new)["seed"] == 109
    assert out.count("\n|") == 18


@pytest.mark.slow
@pytest.mark.long
def test_the_gpu_check_runs_whole_on_a_cpu(tmp_path):
    finish(python("-m", "benchmarks.gpu", "--small", "--results", tmp_path))
    found = json.loads((tmp_path / "gpu-small.json").read_text())
    checks = [x["passed"] for x in found.values() if "passed" in x]
    assert len(checks) == 9 and all(checks)
    assert found["paper-16, 4 seeds, a whole run"]["seed_steps_a_second"] > 0
    assert found["Pendulum, rejax SAC, 2 seeds"]["returns"][0] < 0
