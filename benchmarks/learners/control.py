"""MuJoCo and Box2D without a model: return against steps and seconds.

Each seed gets a core and a process of its own, and is remembered, so the command resumes when
stopped. It needs the extras mujoco and box2d.
"""

import functools
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import kqjax
from benchmarks.support import common, recording


class Case(NamedTuple):
    steps: int
    episodes: int  # of each evaluation


SEEDS = range(common.AUTOMATIC_SEED, common.AUTOMATIC_SEED + 5)
TUNED = {
    "InvertedPendulum-v5": Case(5_000, 5),
    "InvertedDoublePendulum-v5": Case(10_000, 5),
    "Hopper-v5": Case(50_000, 5),
    "HalfCheetah-v5": Case(30_000, 5),
    "Reacher-v5": Case(30_000, 50),
    "LunarLander-v3": Case(50_000, 10),
    "LunarLanderContinuous-v3": Case(50_000, 10),
}
# These had no part in choosing the defaults.
CASES = TUNED | {
    "Walker2d-v5": Case(20_000, 5),
    "Swimmer-v5": Case(20_000, 3),
    "BipedalWalker-v3": Case(20_000, 3),
}


def ours(name: str, seed: int, settings: dict[str, Any], evaluations: int = 10) -> list:
    """[step, seconds with compilation, greedy return] at each evaluation."""
    common.set_up(1)
    warnings.simplefilter("ignore", kqjax.TrainingWarning)
    case, points, start = CASES[name], [], time.perf_counter()
    schedule = {"steps": case.steps, "eval_every": case.steps // evaluations}
    config = common.model_free(name, **schedule, eval_episodes=case.episodes, **settings)

    def note(row: dict[str, Any]) -> None:
        seconds = round(time.perf_counter() - start, 1)
        points.append([row["step"], seconds, round(row["eval_return"], 2)])

    kqjax.train(config, seed=seed, callback=note)
    return points


def our_curve(name: str, seed: int, core: int) -> list:
    function = "benchmarks.learners.control:ours"
    measure = functools.partial(common.isolated, function, name, seed, {}, cores=1, first=core)
    key = (CASES[name], common.model_free(name, steps=CASES[name].steps))
    return common.show(f"{name} {seed}", common.remembered(f"{name}-{seed}", key, measure))


def summarize(name: str, curves: list) -> dict[str, Any]:
    log = recording.record(name, 5000, common.FIRST_SEED)
    ends = np.flatnonzero(log["terminals"] | log["timeouts"])
    random = float(log["rewards"][: ends[-1] + 1].sum() / len(ends))
    returns = np.array(curves)[..., 2]
    steady = returns[:, -1] - random >= 0.9 * (returns.max(axis=1) - random)
    return {
        "median": float(np.median(returns[:, -1])),
        "final": returns[:, -1].tolist(),
        "seconds": [curve[-1][1] for curve in curves],
        "random": round(random, 1),
        "within_10%_of_own_best": int(steady.sum()),
        "curves": curves,
    }


def plot(results: dict[str, Any], path: Path) -> None:
    rows = -(-len(results) // 2)
    figure = Figure(figsize=(13, 2.4 * rows), layout="constrained")
    for i, (name, result) in enumerate(results.items()):
        for column, unit in enumerate(("steps", "seconds on one core")):
            panel = figure.add_subplot(rows, 4, 2 * i + column + 1, xlabel=unit)
            panel.set_title(name, fontsize=10)
            panel.locator_params(axis="x", nbins=4)
            for curve in map(np.array, result["curves"]):
                panel.plot(curve[:, column], curve[:, 2], color="C0", linewidth=1)
    figure.suptitle("Greedy return of each seed")
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--tasks", nargs="+", choices=CASES, default=list(CASES))
    args = parser.parse_args()
    jobs = [functools.partial(our_curve, name, seed) for name in args.tasks for seed in SEEDS]
    found = iter(common.on_each_core(jobs))
    results = {name: summarize(name, [next(found) for _ in SEEDS]) for name in args.tasks}
    common.save(args.results, "control", results)
    plot(results, common.PICTURES / "control.png")


if __name__ == "__main__":
    main()
