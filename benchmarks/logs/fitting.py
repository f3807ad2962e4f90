"""Policies from CSV logs, through `kqjax fit`: their returns, and time and memory by length.

The MuJoCo logs come from policies that benchmarks.learners.control has left in its work folder.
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
SEEDS_OF_LOGS = list(range(common.FIRST_SEED, common.FIRST_SEED + 20))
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


def pendulum(seeds: list[int]) -> dict[str, Any]:
    policies = (fitted(f"pendulum-{s}", recording.record("Pendulum-v1", 20_000, s)) for s in seeds)
    returns = [round(float(yardsticks.pendulum_returns(policy).mean()), 1) for policy in policies]
    return {"median": float(np.median(returns)), "worst": min(returns), "seeds": returns}


def mediocre(name: str) -> list[dict[str, float]]:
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
    name = f"benchmarks.logs.fitting:{function}"
    if function == "cost":
        argument = common.isolated("benchmarks.logs.fitting:write", argument, cores=1, first=core)
    return common.show(function, common.isolated(name, argument, cores=1, first=core))


def main() -> None:
    parts = {"pendulum": [SEEDS_OF_LOGS], "mediocre": list(CONTROLLERS), "cost": [10**5, 10**6]}
    parser = common.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    args = parser.parse_args()
    jobs = [(part, argument) for part in args.parts for argument in parts[part]]
    found = common.on_each_core([functools.partial(call, *job) for job in jobs])
    names = [part if part == "pendulum" else f"{part}, {argument}" for part, argument in jobs]
    common.save(args.results, "fitting", dict(zip(names, found, strict=True)))


if __name__ == "__main__":
    main()
