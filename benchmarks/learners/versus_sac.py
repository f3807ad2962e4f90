"""Seconds of one core to a return, beside RLtools' SAC, in Gymnasium's environments.

Both sides of a task run in turn on one core, and are scored on the same starts, off the clock.
Each side is remembered, so the command resumes. It needs the extra mujoco, and what
benchmarks/baselines/rltools_sac.py names.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium
import jax
import numpy as np
from matplotlib.figure import Figure

import kqjax
from benchmarks.baselines.rltools_sac import SAC
from benchmarks.support import common, yardsticks
from kqjax.config.config import plain_values
from kqjax.runs.driver import make_engine
from kqjax.runs.run import describe_spaces
from kqjax.storage.checkpoint import Record

SEEDS = range(common.DEFAULT_RULE_SEED, common.DEFAULT_RULE_SEED + 3)
PEER = "RLtools SAC"
_GAITS, _LONG_BUDGET = ("Hopper-v5", "HalfCheetah-v5"), 60_000  # smaller rounds need more steps
_pendulum = jax.jit(yardsticks.pendulum_returns)


class Case(NamedTuple):
    goal: float
    steps: int  # kqjax's budget. The peer gets up to eight times as many
    seconds: float  # at which the returns are compared
    episodes: int  # of a score


CASES = {
    "Hopper-v5": Case(2700, 50_000, 30, 3),
    "HalfCheetah-v5": Case(2800, 30_000, 30, 2),
    "Reacher-v5": Case(-5, 30_000, 15, 50),
    "InvertedDoublePendulum-v5": Case(9100, 10_000, 4, 5),
    "InvertedPendulum-v5": Case(950, 5000, 2, 5),
    "Pendulum-v1": Case(-160, 5000, 2, 0),
}


def score(task: str, policy: Callable[[Any], Any]) -> float:
    if task == "Pendulum-v1":
        if isinstance(policy, kqjax.Policy):
            return float(_pendulum(policy).mean())
        shape = jax.ShapeDtypeStruct((len(yardsticks.PENDULUM_STARTS), 1), "f")
        on_host = functools.partial(jax.pure_callback, policy, shape)
        return float(yardsticks.pendulum_returns(on_host).mean())
    envs = _environments(task)
    obs = np.array([env.reset(seed=i)[0] for i, env in enumerate(envs)])
    running, total = set(range(len(envs))), 0.0
    while running:
        actions = np.asarray(policy(obs))
        for i in sorted(running):
            obs[i], reward, terminated, truncated, _ = envs[i].step(actions[i])
            total += reward
            running -= {i} if terminated or truncated else set()
    return total / len(envs)


@functools.cache
def _environments(task: str) -> list[gymnasium.Env]:
    return [gymnasium.make(task) for _ in range(CASES[task].episodes)]


class Ours:
    def __init__(self, config: kqjax.Config) -> None:
        self._config, self.compile_seconds = config, 0.0

    def train(self, seed: int, every: int) -> Iterator[tuple[int, float, kqjax.Policy]]:
        config, last = self._config, None
        record = Record(plain_values(config), describe_spaces(config.task), [seed], {})
        with contextlib.closing(make_engine(config, record, "auto", None)) as engine:
            for step in range(every, config.steps + 1, every):
                engine.run_to(step)
                self.compile_seconds = max(self.compile_seconds, engine.clock.compile_seconds)
                record.state = engine.snapshot()
                policy = kqjax.Run(record, config).policy()
                if not np.array_equal(policy.expansion.weights, last):
                    yield step, engine.clock.train_seconds, policy
                last = np.array(policy.expansion.weights)


def configs(task: str) -> dict[str, kqjax.Config]:
    source, steps = f"gymnasium:{task}", CASES[task].steps
    sides: dict[str, dict[str, Any]] = {
        "kqjax": {"steps": steps},
        "haste=3": {"steps": _LONG_BUDGET if task in _GAITS else steps, "haste": 3},
    }
    return {name: kqjax.configure(source, **settings) for name, settings in sides.items()}


def measure(task: str, side: str) -> dict[str, Any]:
    common.set_up(1)
    warnings.simplefilter("ignore")
    case, curves = CASES[task], []
    learner = SAC(task, 8 * case.steps) if side == PEER else Ours(configs(task)[side])
    every = 250 if case.steps <= 10_000 else 1000
    for seed in SEEDS:
        curves.append(curve := [])
        for step, seconds, policy in learner.train(seed, every):
            curve.append([step, round(seconds, 2), round(score(task, policy), 1)])
            if seconds > case.seconds and max(point[2] for point in curve) >= case.goal:
                break
    return {"compile_seconds": round(learner.compile_seconds, 1), "curves": curves}


def summarize(case: Case, result: dict[str, Any]) -> dict[str, Any]:
    """A seed that never reaches the goal has None, and counts as infinitely slow."""
    curves = result["curves"]
    firsts = [next((x[:2] for x in curve if x[2] >= case.goal), [np.inf] * 2) for curve in curves]
    then = [([-np.inf] + [x[2] for x in curve if x[1] <= case.seconds])[-1] for curve in curves]
    steps, seconds = np.median(firsts, axis=0).tolist()
    found = {
        "steps": steps,
        "seconds": seconds,
        "with_compilation": round(seconds + result["compile_seconds"], 1),
        "return_at_equal_seconds": float(np.median(then)),
    }
    each = [x if np.isfinite(x) else None for _, x in firsts]
    return {k: x if np.isfinite(x) else None for k, x in found.items()} | {"each_seed": each}


def on_core(task: str, core: int) -> dict[str, Any]:
    found = {}
    for side, key in {PEER: CASES[task], **configs(task)}.items():
        function = "benchmarks.learners.versus_sac:measure"
        run = functools.partial(common.isolated, function, task, side, cores=1, first=core)
        result = common.remembered(f"versus-sac/{task}-{side}", (key, SEEDS), run)
        found[side] = common.show(f"{task}, {side}", summarize(CASES[task], result)) | result
    return found


def plot(results: dict[str, Any], path: Path) -> None:
    rows = -(-len(results) // 3)
    figure = Figure(figsize=(11, 3 * rows), layout="constrained")
    for number, (task, sides) in enumerate(results.items()):
        panel = figure.add_subplot(rows, 3, number + 1)
        for color, (side, result) in zip(("C1", "C0", "C2"), sides.items(), strict=True):
            for i, curve in enumerate(map(np.array, result["curves"])):
                panel.plot(*curve.T[1:], color=color, linewidth=1, label=None if i else side)
        panel.axhline(CASES[task].goal, color="gray", linestyle="--", linewidth=1)
        panel.set(title=task, xlabel="seconds of training", ylabel="greedy return", xscale="log")
        panel.legend(fontsize="small")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--tasks", nargs="+", choices=CASES, default=list(CASES))
    args = parser.parse_args()
    found = common.on_each_core([functools.partial(on_core, task) for task in args.tasks])
    results = dict(zip(args.tasks, found, strict=True))
    common.save(args.results, "versus_sac", results)
    plot(results, common.PICTURES / "versus-sac.png")


if __name__ == "__main__":
    main()
