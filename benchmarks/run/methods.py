"""The methods: each trains seeds on a case, and gives a row for each. A method is one entry."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import kqjax
from benchmarks.baselines.rltools_sac import SAC
from benchmarks.run import ablations, fits
from benchmarks.run.cases import Case, Row
from benchmarks.run.tasks import TASKS

_EVALUATIONS, _EPISODES = 5, 3  # they do not touch training, and are thinned only to save time
_LOOKS = 20  # at a policy, within a race's budget
_PEERS_BUDGET = 8  # times kqjax's steps


class Method(NamedTuple):
    train: Callable[[Case, list[int]], Iterator[Row]]
    commit: str = ""  # of the kqjax that its process imports, if not the checkout's


def _config(case: Case, **settings: Any) -> kqjax.Config:
    if case.steps:
        schedule = {"eval_every": case.steps // _EVALUATIONS, "eval_episodes": _EPISODES}
        settings = {"steps": case.steps} | schedule | settings
    task = TASKS[case.task]
    source, own = task.arguments() if task.arguments else (task.source, {})
    return kqjax.configure(source, **own | settings | dict(case.changes))


def _rows(case: Case, run: kqjax.Run) -> Iterator[Row]:
    """Loss and training return are means over the run's last tenth."""
    summary, metrics = run.summary, run.metrics
    late = metrics["step"][0] > 0.9 * summary["steps"]
    for i, result in enumerate(summary["results"]):
        yield {
            "seed": result["seed"],
            "score": float(TASKS[case.task].score(run.policy(i))),
            "evaluations": metrics["eval_return"][i].tolist(),
            "order": result["model_order"],
            "loss": float(metrics["train_loss"][i, late].mean()),
            "train_return": float(metrics["train_return"][i, late].mean()),
            **{name: result[name] for name in ("overflows", "stopped_at")},
            **{name: summary[name] for name in ("rule", "compile_seconds", "train_seconds")},
            "warnings": len(summary["warnings"]),
        }


def one_by_one(case: Case, seeds: list[int]) -> Iterator[Row]:
    if plant := ablations.LOGS.get(case.task):
        yield from fits.judged(Case(plant, changes=(("logger", "weak, short"),)), seeds)
        return
    config = _config(case)
    for seed in seeds:
        yield from _rows(case, kqjax.train(config, [seed]))


def without(part: ablations.Part, case: Case, seeds: list[int]) -> Iterator[Row]:
    with mock.patch(part.name, part.stand_in):
        yield from one_by_one(case, seeds)


def in_one_program(case: Case, seeds: list[int]) -> Iterator[Row]:
    return _rows(case, kqjax.train(_config(case), seeds, batching="vmap"))


def _race(case: Case, seed: int, looks: Iterator[tuple[int, float, Any]]) -> Row:
    """Up to the first policy that reaches the goal. Scoring is off the clock."""
    assert case.goal is not None
    curve = []
    for step, seconds, policy in looks:
        curve.append([step, seconds, float(TASKS[case.task].score(policy))])
        if curve[-1][2] >= case.goal:
            return {"seed": seed, "curve": curve, "seconds": seconds}
    return {"seed": seed, "curve": curve, "seconds": math.inf}


def racing(case: Case, seeds: list[int]) -> Iterator[Row]:
    """kqjax's own driver, stopped at each look."""
    from kqjax.runs import driver
    from kqjax.storage.checkpoint import Record
    from kqjax.storage.parts import Parts

    assert case.steps
    first = _config(case, eval_every=case.steps // _LOOKS, eval_episodes=0, held_out_steps=0)

    def looks(record: Record) -> Iterator[tuple[int, float, Any]]:
        driver.note_settings(record, config := first)
        with contextlib.closing(driver.make_engine(config, record, "auto", None)) as engine:
            while record.step < config.steps:
                record.compile_seconds = record.train_seconds = 0.0  # the engine's clock goes on
                config = driver.drive(config, record, engine, None, False, lambda _: True)
                yield record.step, record.train_seconds, kqjax.Run(Parts.of(record)).policy()

    for seed in seeds:
        record = Record({}, {}, [seed], {})
        row = _race(case, seed, looks(record))
        yield row | {"compile_seconds": record.compile_seconds, "rule": record.settings["rule"]}


def rltools_sac(case: Case, seeds: list[int]) -> Iterator[Row]:
    assert case.steps
    learner = SAC(case.task.removeprefix("gymnasium:"), _PEERS_BUDGET * case.steps)
    for seed in seeds:
        row = _race(case, seed, learner.train(seed, case.steps // _LOOKS))
        yield row | {"compile_seconds": learner.compile_seconds}


def rounded(value: Any) -> Any:
    """For JSON: five digits, and None for what is not finite."""
    if isinstance(value, list):
        return list(map(rounded, value))
    if isinstance(value, dict):
        return {name: rounded(x) for name, x in value.items()}
    if isinstance(value, float):
        return float(f"{value:.5g}") if np.isfinite(value) else None
    return value


METHODS = {
    "kqjax": Method(one_by_one),
    "kqjax, one program": Method(in_one_program),
    "kqjax at f271641": Method(one_by_one, "f271641"),
    "kqjax, racing": Method(racing),
    "RLtools SAC": Method(rltools_sac),
    "from a log": Method(fits.in_a_loop),
    "from a simulator": Method(fits.in_a_loop),
    "fit": Method(fits.judged),
    **{f"without {k}": Method(functools.partial(without, x)) for k, x in ablations.PARTS.items()},
}
