"""The model-free rules with one part at a time turned off. It resumes when stopped."""

import functools
import math
import warnings
from typing import Any, NamedTuple

import kqjax
from benchmarks.support import common, recording

SEEDS = range(common.AUTOMATIC_SEED, common.AUTOMATIC_SEED + 5)
EPISODES = 20
PARTS: dict[str, dict[str, Any]] = {
    "all parts": {},
    "metric": {"metric_exponent": 0},
    "traces": {"trace_decay": 0},
    "pessimism": {"pessimism": 0},
    "traces and pessimism": {"trace_decay": 0, "pessimism": 0},
    "advantage learning": {"action_gap": 0},
    "caution": {"caution": 0},
    "smoothing": {"action_smoothing": 0},
    "settling": {"settle_after": 1},
    "forgetting": {"forget_beyond": math.inf},
}


class Case(NamedTuple):
    task: str
    steps: int
    parts: tuple[str, ...]
    logger: str | None = None  # to fit a log instead: "random", or the preset that acts under noise


_SHARED = ("metric", "traces", "pessimism")
CASES = {
    "Hopper": Case("Hopper-v5", 25_000, (*_SHARED, "smoothing", "settling")),
    "LunarLander": Case("LunarLander-v3", 25_000, (*_SHARED, "advantage learning")),
    "InvertedDoublePendulum": Case("InvertedDoublePendulum-v5", 6000, _SHARED),
    "InvertedPendulum": Case("InvertedPendulum-v5", 5000, (*_SHARED, "traces and pessimism")),
    "MountainCar": Case("MountainCar-v0", 15_000, ("metric", "traces", "advantage learning")),
    "Puck": Case("benchmarks.tasks.puck:Puck", 6000, (*_SHARED, "forgetting")),
    "CartPole log": Case("CartPole-v1", 4000, ("pessimism", "caution"), "random"),
    "Pendulum log": Case("Pendulum-v1", 4000, ("pessimism", "caution"), "pendulum"),
}


def learned(case: Case, settings: dict[str, Any], seed: int) -> kqjax.Policy:
    quiet = {"eval_episodes": 0, "held_out_steps": 0}
    if case.logger is None:
        config = common.model_free(case.task, steps=case.steps, **quiet, **settings)
        return kqjax.train(config, seed=seed).policy()
    controller = None
    if case.logger != "random":
        good = kqjax.train(common.model_free(case.logger, **quiet), seed=seed).policy()
        controller = recording.noisy(good, 0.3, seed)
    log = recording.record(case.task, case.steps, seed, controller)
    return kqjax.fit(log, rule="learned-metric", **settings)


def measure(name: str, part: str) -> list[float]:
    """Each seed's mean greedy return."""
    common.set_up(1)
    warnings.simplefilter("ignore", kqjax.TrainingWarning)
    case, returns = CASES[name], []
    for seed in SEEDS:
        policy = learned(case, PARTS[part], seed)
        returns.append(kqjax.evaluate(policy, case.task, episodes=EPISODES, seed=seed).mean())
    return [round(float(x), 1) for x in returns]


def on_core(name: str, part: str, core: int) -> Any:
    case, function = CASES[name], "benchmarks.learners.ablations:measure"
    key = (SEEDS, case.logger, common.model_free(case.task, steps=case.steps, **PARTS[part]))
    run = functools.partial(common.isolated, function, name, part, cores=1, first=core)
    return common.show(f"{name}, {part}", common.remembered(f"ablations-{name}-{part}", key, run))


def main() -> None:
    args = common.parser(__doc__).parse_args()
    jobs = [(name, part) for name, case in CASES.items() for part in ("all parts", *case.parts)]
    found = common.on_each_core([functools.partial(on_core, *job) for job in jobs])
    results: dict[str, dict] = {name: {} for name in CASES}
    for (name, part), returns in zip(jobs, found, strict=True):
        results[name][part] = returns
    common.save(args.results, "ablations", results)


if __name__ == "__main__":
    main()
