"""On a CPU: one core against two, and 256 seeds. Needs a quiet machine."""

import time
from typing import Any

import kqjax
from benchmarks.support import common


def measure(source: str, settings: dict[str, Any], seeds: int) -> dict[str, float]:
    common.set_up()
    start = time.perf_counter()
    run = kqjax.train(kqjax.configure(source, **settings), seeds=seeds, seed=common.FIRST_SEED)
    return {
        "train_seconds": round(run.summary["train_seconds"], 2),
        "wall_seconds": round(time.perf_counter() - start, 2),
        "peak_mb": common.peak_mb(),
    }


def main() -> None:
    args = common.parser(__doc__).parse_args()
    cases: list[tuple] = []  # a name, the cores, then the arguments of `measure`
    for name, turns in (("paper-16", 7), ("pendulum", 1)):
        one = (f"10 seeds of {name}, one core", 1, name, {}, 10)
        cases += turns * [one, (f"10 seeds of {name}", 2, name, {}, 10)]
    cases.append(("256 seeds of paper-16, 100,000 steps", 2, "paper-16", {"steps": 100_000}, 256))
    results: dict[str, list] = {}
    for name, cores, *case in cases:
        found = common.isolated("benchmarks.engines.scaling:measure", *case, cores=cores)
        results.setdefault(name, []).append(common.show(name, found))
    common.save(args.results, "scaling", results)


if __name__ == "__main__":
    main()
