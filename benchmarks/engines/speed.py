"""Time per step and peak memory, one seed on one core, beside NumPy. Needs a quiet machine.

Each measurement runs in a process of its own.
"""

import time
import timeit
from typing import Any

import numpy as np

import kqjax
from benchmarks.baselines.plain_numpy import Baseline
from benchmarks.support import common

ORDERS = {"paper-16": 64, "paper-8": 750}


def bare_products(order: int) -> float:
    """Microseconds for Rk and Rᵀy in NumPy's float32: the median of 9 timings."""
    root = np.random.default_rng(0).random((order, order), np.float32)
    k, number = root[0].copy(), 1_000_000 // order
    seconds = timeit.repeat(lambda: root.T @ (root @ k), number=number, repeat=9)
    return float(np.median(seconds)) / number * 1e6


def measure(
    source: str, settings: dict[str, Any], tuned: bool, beside_numpy: bool
) -> dict[str, Any]:
    if tuned:
        common.set_up(1)
    config = kqjax.configure(source, **settings)
    run = kqjax.train(config, seed=common.FIRST_SEED)
    result = {
        "us_per_step": run.summary["train_seconds"] / config.steps * 1e6,
        "compile_seconds": run.summary["compile_seconds"],
        "order": run.policy().order,
        "peak_mb": common.peak_mb(),
    }
    if beside_numpy:
        result["bare_products_us"] = bare_products(ORDERS[source])
        baseline, start, steps = Baseline(config, run.policy()), time.perf_counter(), 0
        while time.perf_counter() < start + 5:
            baseline.step(config.explore_end)
            steps += 1
        result["numpy_us_per_step"] = (time.perf_counter() - start) / steps * 1e6
        result["numpy_order"] = len(baseline.weights)
    return {name: round(value, 2) for name, value in result.items()}


def main() -> None:
    args = common.parser(__doc__).parse_args()
    cases: dict[str, tuple] = {name: (name, {}, True, True) for name in ORDERS}
    cases["paper-16 without tune_cpu"] = ("paper-16", {}, False, False)
    longer = {"steps": 5_000_000, "eval_every": 25_000}
    cases["paper-16, ten times the steps"] = ("paper-16", longer, True, False)
    for replay in ("uniform", "prioritized"):
        for size in (10_000, 1_000_000):
            settings = {"replay": replay, "buffer_size": size, "steps": 1_000_000}
            cases[f"{replay} replay from {size:,}"] = ("paper-12", settings, True, False)
    cases["pendulum"] = ("pendulum", {}, True, False)
    results = {
        name: common.show(name, common.isolated("benchmarks.engines.speed:measure", *case, cores=1))
        for name, case in cases.items()
    }
    common.save(args.results, "speed", results)


if __name__ == "__main__":
    main()
