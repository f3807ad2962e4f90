"""The default rule with no settings but the steps: on plants beside a PI, and on benchmarks.

Each case gets a core and a process, and each seed is remembered, so the command resumes.
It needs the packages of benchmarks/tasks/plants.py, dm-control, and the extras mujoco and box2d.
"""

import collections
import functools
import json
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import kqjax
from benchmarks.support import common
from benchmarks.tasks import control_suite, plants
from kqjax.envs.task import DeviceTask

_SPARSE = ("ball_in_cup-catch", "reacher-easy", "reacher-hard", "cartpole-swingup_sparse")
_BALANCE = "cartpole-balance at every tick"
_DISCRETE = ("CartPole-v1", "Acrobot-v1", "MountainCar-v0", "LunarLander-v3")  # no default there
_GAITS = ("Hopper-v5", "Walker2d-v5")  # whose best evaluation is compared with their last
_EPISODES = {"Reacher-v5": 100, "LunarLander-v3": 20, "LunarLanderContinuous-v3": 20}  # or 10
_DOUBLE, _CAR = "InvertedDoublePendulum-v5", "MountainCarContinuous-v0"


class Case(NamedTuple):
    task: str
    steps: int
    seeds: int = 5
    without: str = ""  # one of PARTS

    def __str__(self) -> str:
        return f"{self.task}, {self.steps}" + f", without {self.without}" * bool(self.without)


def _untested(champion: Any, *_: Any) -> tuple:
    return champion, False, False


# Each part is turned off by a patch of the code, and tried on a task that calls for it.
_MOTOR, _FINE = Case("shunt motor", 3000), Case(_BALANCE, 5000)
# These have many seeds, since only some of them fail.
_BRIEF, _SWING = Case("Pendulum-v1", 900, 20), Case("pendulum-swingup", 9000, 8)
_SLOW, _RARE = Case("separately excited motor", 3000, 10), Case(_SPARSE[-1], 25_000, 10)
_POLE = Case("cartpole-swingup", 25_000, 3)
PARTS = {
    "the handover": ("handover._POOR", np.inf, Case("HalfCheetah-v5", 10_000, 3)),
    "the champion": ("handover.Champion.after", _untested, Case("Hopper-v5", 50_000)),
    "standing atoms": ("fitted.value_gradient._RENEWAL", 10**6, Case("Walker2d-v5", 20_000, 3)),
    "resting": ("rehearsal.model_based._RESTING", 1, Case("Pendulum-v1", 8000)),
    "emphasis": ("parts.rows._RARE_SHARE", 0, _RARE),
    "fresh starts": ("rehearsal.model_based._PATIENCE", 10**6, _SWING),
    "the bonus": ("rehearsal.model_based._searching", lambda _: 0.0, Case(_CAR, 15_000, 3)),
    "strides": ("model.validation._STRAIGHT", -1, _FINE),
    "checking the step before": ("model.validation._WORTH_RECALLING", np.inf, _FINE),
    "scaled steps": ("rehearsal.model_based._LEAST_SCALE", 1, Case("motor", 3000)),
    "held-out stretches": ("model.regression._RUN", 1, Case("motor", 3000)),
    "the short horizon": ("rehearsal.contest._RIVAL_SHARE", 10**6, _MOTOR),
    "shrinking": ("model.regression._SIGNIFICANT", 0, Case("motor", 1000)),
    "constraints": ("model.model.Constraints.enforced", lambda _, x: x, _POLE),
}
GROUPS = {
    "plants": [Case(name, 3000) for name in plants.PLANTS],
    "pendulums": [
        Case("Pendulum-v1", 1000),
        Case("Pendulum-v1", 8000),
        Case(_DOUBLE, 2500),
        Case("InvertedPendulum-v5", 2500),
    ],
    "classic": [
        Case(_CAR, 15_000),
        Case("benchmarks.tasks.linear_quadratic:LinearQuadratic", 15_000, 3),
        Case("FrozenLake-v1", 15_000, 3),
        Case(_DOUBLE, 10_000),
        *(Case(name, 15_000) for name in ("CartPole-v1", "Acrobot-v1", "MountainCar-v0")),
        _FINE,
    ],
    "joints": [
        Case("Hopper-v5", 50_000),
        Case("HalfCheetah-v5", 30_000),
        Case("LunarLanderContinuous-v3", 50_000),
        Case("LunarLander-v3", 50_000),
        Case("Walker2d-v5", 20_000),
        Case("Reacher-v5", 30_000),
    ],
    "untuned": [Case(name, 20_000, 3) for name in ("Swimmer-v5", "BipedalWalker-v3")],
    "suite": [Case(name, 25_000, 3) for name in control_suite.TASKS],
    "sparse": [Case(name, 25_000, 3) for name in _SPARSE],
    "short": [Case(name, 1000) for name in list(plants.TUNED)[:4]],
    "ablations": [
        *(part[2]._replace(without=name) for name, part in PARTS.items()),
        PARTS["the handover"][2],
        *(_BRIEF, _SWING, _SLOW, _RARE),
        # Where a part might be expected to gain, and gains little or nothing.
        *(x._replace(without="shrinking") for x in (_MOTOR, _SLOW, _POLE, Case(_DOUBLE, 2500))),
        *(x._replace(without="emphasis") for x in (_SWING, _POLE)),
        *(x._replace(without="constraints") for x in (_BRIEF, Case(_DOUBLE, 2500))),
    ],
}


def source(task: str) -> Any:
    if task in (*control_suite.TASKS, *_SPARSE):
        return functools.partial(control_suite.make, task)
    if task == _BALANCE:
        return functools.partial(control_suite.make, "cartpole-balance", 1)
    return plants.PLANTS.get(task, task)


@functools.cache
def _pi_cost(task: str) -> tuple[float, float]:
    plant = plants.PLANTS[task]()
    return plants.cost(plant, plants.PI(plant, plants.GAINS[task]))


def scored(task: str, policy: kqjax.Policy, config: kqjax.Config) -> dict[str, float]:
    if task in plants.PLANTS:
        ours, theirs = plants.cost(plants.PLANTS[task](), policy), _pi_cost(task)
        names = ("cost", "change", "pi_cost", "pi_change")
        return {"score": ours[0] / theirs[0], **dict(zip(names, (*ours, *theirs), strict=True))}
    if "LinearQuadratic" in task:
        from benchmarks.tasks import linear_quadratic

        return {"score": linear_quadratic.cost_ratio(policy)}
    if isinstance(config.task, DeviceTask) or task == "FrozenLake-v1":
        return {"score": common.score(policy, config)}
    returns = kqjax.evaluate(
        policy, config, episodes=_EPISODES.get(task, 10), seed=common.FIRST_SEED
    )
    return {"score": returns.mean()}


def one_seed(case: Case, config: kqjax.Config, seed: int) -> dict[str, Any]:
    start = time.process_time()
    run = kqjax.train(config, seed=seed)
    summary, policy = run.summary, run.policy()
    cost = {"cpu_seconds": time.process_time() - start, "peak_mb": common.peak_mb()}
    cost |= {name: summary[name] for name in ("compile_seconds", "train_seconds")}
    result = summary["results"][0]
    found = scored(case.task, policy, config) | cost
    found |= {name: result[name] for name in ("eval_return", "constant_return", "random_return")}
    found |= {"best_evaluation": run.metrics["eval_return"].max()}
    found |= {"handed_over_at": result["handed_over_at"] or 0}
    rounded = {name: float(f"{x:.5g}") for name, x in found.items()}
    return {
        "seed": seed,
        "rule": config.rule,
        **rounded,
        **{x: summary[x] for x in ("warnings", "advice")},
    }


def measure(task: str, steps: int, seeds: int, without: str) -> list[dict[str, Any]]:
    common.set_up(1)
    warnings.simplefilter("ignore")
    case = Case(task, steps, seeds, without)
    if without:
        mock.patch(f"kqjax.learners.{PARTS[without][0]}", PARTS[without][1]).start()
    # Evaluation does not touch training. It is thinned only to save time.
    count, episodes = (10, 5) if task in _GAITS else (4, 3)
    schedule = {"steps": steps, "eval_every": steps // count, "eval_episodes": episodes}
    named = {"rule": "model-based"} if task in _DISCRETE else {}
    config = kqjax.configure(source(task), **schedule, **named)
    return [
        common.remembered(
            f"model-based/{case}-{x}", config, functools.partial(one_seed, case, config, x)
        )
        for x in range(common.DEFAULT_RULE_SEED, common.DEFAULT_RULE_SEED + seeds)
    ]


def on_core(case: Case, core: int) -> dict[str, Any]:
    rows = common.isolated("benchmarks.learners.model_based:measure", *case, cores=1, first=core)
    scores = [row["score"] for row in rows]
    common.show(str(case), [np.median(scores), scores, [len(row["warnings"]) for row in rows]])
    return {"median": np.median(scores), "seeds": rows}


def warned(folder: Path) -> dict[str, collections.Counter]:
    """Of all saved runs but the ablations: those that beat constant actions, and the others."""
    table: dict[str, collections.Counter] = collections.defaultdict(collections.Counter)
    for path in (folder / f"model_based-{group}.json" for group in GROUPS if group != "ablations"):
        cases = json.loads(path.read_text()).values() if path.exists() else []
        for row in (row for case in cases for row in case.get("seeds", [])):
            kind = "better" if row["eval_return"] > row["constant_return"] else "no better"
            table[kind].update(runs=1, warned=bool(row["warnings"]))
    return table


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=list(GROUPS))
    args = parser.parse_args()
    cases = [case for group in args.groups for case in GROUPS[group]]
    results = common.on_each_core([functools.partial(on_core, case) for case in cases])
    found = dict(zip(cases, results, strict=True))
    for group in args.groups:
        common.save(args.results, f"model_based-{group}", {str(x): found[x] for x in GROUPS[group]})
    common.show("beside constant actions", warned(args.results))


if __name__ == "__main__":
    main()
