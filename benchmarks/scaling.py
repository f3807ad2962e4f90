"""On a CPU: one core against two, vmap against sequential, and 256 seeds. Needs a quiet machine."""

import json
import resource
import time
from typing import Any

import kqjax
from benchmarks import common


def measure(source: str, settings: dict[str, Any], seeds: int, batching: str) -> dict[str, float]:
    common.set_up()
    start = time.perf_counter()
    run = kqjax.train(
        kqjax.configure(source, **settings), seeds=seeds, seed=common.FIRST_SEED, batching=batching
    )
    return {
        "train_seconds": round(run.summary["train_seconds"], 2),
        "wall_seconds": round(time.perf_counter() - start, 2),
        "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000,
    }


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--measure", help="internal: one measurement, as JSON")
    args = parser.parse_args()
    if args.measure:
        print(json.dumps(measure(*json.loads(args.measure))))
        return
    cases = {
        "256 seeds of paper-16, 100,000 steps": (
            2,
            "paper-16",
            {"steps": 100_000, "eval_every": 50_000},
            256,
            "auto",
        )
    }
    for name, shorter in {"paper-16": 150_000, "pendulum": 2000}.items():
        for cores in (1, 2):
            cases[f"10 seeds of {name}, {cores} core(s)"] = (cores, name, {}, 10, "auto")
        settings = {"steps": shorter, "eval_every": shorter}
        for way in ("sequential", "vmap"):
            cases[f"32 seeds of {name}, {shorter} steps, {way}"] = (2, name, settings, 32, way)
    results = {
        name: common.show(
            name,
            common.in_process("benchmarks.scaling", "--measure", json.dumps(case), cores=cores),
        )
        for name, (cores, *case) in cases.items()
    }
    common.save(args.results, "scaling", results)


if __name__ == "__main__":
    main()
