"""The benchmarks take hours, so only their ground truth, settings and write-up are checked here."""

import csv

import jax
import numpy as np
from probes import TESTS

import kqjax
from benchmarks.learners import departures, paper_table
from benchmarks.support import common
from benchmarks.tasks import known_q


def test_the_known_q_is_the_fixed_point_of_its_environment():
    env, keys = known_q.KnownQ(), jax.random.split(jax.random.key(0), 100_000)
    s, a = np.array([0.6]), np.array([-0.3])
    step = jax.vmap(lambda key: env.step_env(key, known_q.State(0, s), a, None))
    next_s, _, reward, *_ = step(keys)
    best = known_q.optimal_q(next_s, np.linspace(-1, 1, 101)).max(axis=1)
    backup = reward.mean() + known_q.DISCOUNT * best.mean()
    np.testing.assert_allclose(backup, known_q.optimal_q(s, a), atol=3e-3)


def test_each_departure_changes_its_preset():
    for row, changes, _ in departures.CASES:
        assert kqjax.configure(f"paper-{row}", **changes) != kqjax.configure(f"paper-{row}")


def test_the_manuals_table_follows_from_the_committed_seeds():
    manual = (TESTS.parent / "docs" / "results.md").read_text(encoding="utf-8")
    with open(common.RESULTS / "paper_table.csv") as file:
        results = list(csv.DictReader(file))
    for number in paper_table.ROWS:
        seeds = [result for result in results if result["row"] == str(number)]
        found = {name: [float(x[name]) if x[name] else None for x in seeds] for name in seeds[0]}
        assert found["seed"] == list(range(100, 110))
        assert paper_table.line(number, kqjax.configure(f"paper-{number}"), found) in manual
