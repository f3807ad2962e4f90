"""Policies from CSV logs, through `kqjax fit`: their returns, and time and memory by length.

The MuJoCo logs come from policies that benchmarks.learners.control has left in its work folder.
It resumes when stopped.
"""

import contextlib
import functools
import io
import time
from typing import Any

import numpy as np

import kqjax
from benchmarks.learners.control import SEEDS, policy_path
from benchmarks.support import common, recording, yardsticks
from kqjax import cli

CONTROLLERS = {"InvertedDoublePendulum-v5": 0.35, "Hopper-v5": 0.4}  # the noise that spoils each
SEEDS_OF_LOGS = list(range(120, 140))
FOLDER = common.WORK / "logs"


def fitted(
    label: str, log: dict[str, np.ndarray] | None, words: list[str] | None = None
) -> kqjax.Policy:
    FOLDER.mkdir(parents=True, exist_ok=True)
    words = words or recording.write_csv(log, FOLDER / f"{label}.csv")
    with contextlib.redirect_stdout(io.StringIO()):
        status = cli.main(
            ["fit", *words, "--out", str(FOLDER / label), "--overwrite", "--no-cache"]
        )
    assert status == 0
    return kqjax.load_policy(FOLDER / label)


def pendulum(seed: int) -> float:
    policy = fitted(f"pendulum-{seed}", recording.record("Pendulum-v1", 20_000, seed))
    return round(float(yardsticks.pendulum_returns(policy).mean()), 1)


def mediocre(name: str) -> list[dict[str, float]]:
    common.set_up(1)
    rows = []
    for seed in SEEDS[:3]:
        controller = recording.noisy(
            kqjax.load_policy(policy_path(name, seed)), CONTROLLERS[name], seed
        )
        log = recording.record(name, 20_000, seed, controller)
        episodes = max(np.sum(log["terminals"] | log["timeouts"]), 1)
        returns = kqjax.evaluate(fitted(f"{name}-{seed}", log), name, episodes=10, seed=seed)
        rows.append(
            {"controller": round(log["rewards"].sum() / episodes), "fitted": round(returns.mean())}
        )
    return rows


def write(rows: int) -> list[str]:
    FOLDER.mkdir(parents=True, exist_ok=True)
    log = recording.record("Pendulum-v1", rows, common.FIRST_SEED)
    return recording.write_csv(log, FOLDER / f"{rows}.csv")


def cost(words: list[str]) -> dict[str, float]:
    start = time.perf_counter()
    policy = fitted("long", None, words)
    found = {"seconds": round(time.perf_counter() - start, 1), "peak_mb": common.peak_mb()}
    return found | {"return": round(float(yardsticks.pendulum_returns(policy).mean()), 1)}


def call(function: str, argument: Any, core: int) -> Any:
    name, label = f"benchmarks.logs.fitting:{function}", argument
    if function == "cost":
        argument = common.isolated("benchmarks.logs.fitting:write", argument, cores=1, first=core)
    measure = functools.partial(common.isolated, name, argument, cores=1, first=core)
    return common.show(function, common.remembered(f"logs/{function}-{label}", argument, measure))


def main() -> None:
    parts = {"cost": [10**6, 10**5], "mediocre": list(CONTROLLERS), "pendulum": SEEDS_OF_LOGS}
    parser = common.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    args = parser.parse_args()
    jobs = [(part, argument) for part in args.parts for argument in parts[part]]
    found = common.on_each_core([functools.partial(call, *job) for job in jobs])
    results: dict[str, dict] = {part: {} for part in args.parts}
    for (part, argument), result in zip(jobs, found, strict=True):
        results[part][argument] = result
    common.save(args.results, "fitting", results)


if __name__ == "__main__":
    main()
