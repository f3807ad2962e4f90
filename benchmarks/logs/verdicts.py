"""Fits to logs of many kinds: how each compares with its logger, and what its verdict said.

Each kind gets a core and a process, and each log is remembered, so the command resumes.
It needs the packages of benchmarks/tasks/plants.py, and the extra mujoco.
"""

import collections
import functools
import json
import time
import warnings
from typing import Any

import numpy as np

import kqjax
from benchmarks.support import common, recording, yardsticks
from benchmarks.tasks import plants

FIRST_SEED, ROWS, LONG_LOG = 270, 3000, 20_000
# A PI's strength, the noise on its actions, and the share of the rows.
LOGGERS = {
    "weak PI": (0.15, 0.05, 1),
    "tuned PI": (1, 0.05, 1),
    "weak PI without noise": (0.15, 0, 1),
    "a short log": (0.15, 0.05, 0.1),
    "random": (0, 1, 1),
}
# The noise that spoils each trained policy, and the steps that train it.
TRAINED = {"InvertedDoublePendulum-v5": (0.35, 2500), "Hopper-v5": (0.4, 20_000)}
PLANTS = ("heaters", "motor", "tanks", "reactor")
JOBS = {name: [("weak PI", 5), *((x, 1) for x in list(LOGGERS)[1:])] for name in PLANTS}
JOBS |= {name: [("trained", 3)] for name in TRAINED} | {"Pendulum-v1": [("random", 3)]}


def of_a_plant(task: str, logger: str, seed: int) -> tuple[dict, float, Any]:
    """The log, the logger's true return, and the function that gives a policy's."""
    plant, (strength, noise, share) = plants.PLANTS[task](), LOGGERS[logger]
    controller = plants.PI(plant, plants.GAINS[task], strength)
    log = plants.log_of(plant, controller, share * ROWS, 10_000 * seed, noise)
    return log, -plants.cost(plant, controller, noise=noise)[0], lambda x: -plants.cost(plant, x)[0]


def of_a_benchmark(task: str, logger: str, seed: int) -> tuple[dict, float, Any]:
    def score(policy: kqjax.Policy) -> float:
        if task == "Pendulum-v1":
            return yardsticks.pendulum_returns(policy).mean()
        return kqjax.evaluate(policy, task, episodes=10, seed=seed).mean()

    controller = logger == "trained" and recording.noisy(teacher(task), TRAINED[task][0], seed)
    log = recording.record(task, LONG_LOG, seed, controller or None)
    ends = np.flatnonzero(log["terminals"] | log["timeouts"])
    return log, log["rewards"][: ends[-1] + 1].sum() / len(ends), score


@functools.cache
def teacher(task: str) -> kqjax.Policy:
    config = kqjax.configure(task, steps=TRAINED[task][1], eval_episodes=0)
    return common.trained(f"teacher-{task}", config, 1, FIRST_SEED).policy()


def one_log(task: str, logger: str, seed: int) -> dict[str, Any]:
    log, theirs, score = (of_a_plant if task in plants.PLANTS else of_a_benchmark)(
        task, logger, seed
    )
    folder, start = common.WORK / "verdicts" / f"{task}-{logger}-{seed}", time.process_time()
    policy = kqjax.fit(log, out=folder, overwrite=True)
    seconds, report = time.process_time() - start, json.loads((folder / "fit.json").read_text())
    ours, said = float(score(policy)), report["verdict"]
    return {
        "logger": logger,
        "seed": seed,
        "logger_return": float(f"{theirs:.4g}"),
        "return": float(f"{ours:.4g}"),
        "gain": round(float((ours - theirs) / abs(theirs)), 3),
        "verdict": said["outcome"],
        "stated_gain": said["gain"] and round(said["gain"], 3),
        "origin": report["origin"],
        "cpu_seconds": round(seconds),
    }


def measure(task: str) -> list[dict[str, Any]]:
    common.set_up(1)
    warnings.simplefilter("ignore")
    logs = [(task, logger, FIRST_SEED + i) for logger, count in JOBS[task] for i in range(count)]
    return [common.remembered(f"verdicts/{x}", x, functools.partial(one_log, *x)) for x in logs]


def on_core(task: str, core: int) -> Any:
    found = common.isolated("benchmarks.logs.verdicts:measure", task, cores=1, first=core)
    return common.show(task, found)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--tasks", nargs="+", choices=JOBS, default=list(JOBS))
    args = parser.parse_args()
    found = common.on_each_core([functools.partial(on_core, task) for task in args.tasks])
    table: dict[str, collections.Counter] = collections.defaultdict(collections.Counter)
    for row in (row for rows in found for row in rows):
        truth = "better" if row["gain"] > 0 else "within 10%" if row["gain"] > -0.1 else "worse"
        table[row["verdict"]][truth] += 1
    results = {"verdicts against the truth": common.show("table", table)}
    common.save(args.results, "verdicts", results | dict(zip(args.tasks, found, strict=True)))


if __name__ == "__main__":
    main()
