"""Tasks of MuJoCo Playground and Brax, with no settings but the steps: two seeds in one program.

It needs the extras playground and brax.
"""

import functools
import time
import warnings
from typing import Any

import kqjax
from benchmarks.support import common

STEPS = {
    "playground:CartpoleBalance": 5000,
    "playground:CartpoleSwingup": 10_000,
    "playground:PendulumSwingup": 10_000,
    "brax:inverted_double_pendulum": 5000,
}


def measure(task: str) -> dict[str, Any]:
    common.set_up(1)
    warnings.simplefilter("ignore")
    start, steps = time.perf_counter(), STEPS[task]
    # Evaluation does not touch training. It is thinned only to save time.
    config = kqjax.configure(task, steps=steps, eval_every=steps)
    summary = kqjax.train(config, seeds=2, seed=common.DEFAULT_RULE_SEED).summary
    return {
        "steps": steps,
        "returns": [round(x["eval_return"], 1) for x in summary["results"]],
        "constant_returns": [round(x["constant_return"], 1) for x in summary["results"]],
        **{name: round(summary[name]) for name in ("compile_seconds", "train_seconds")},
        "seconds": round(time.perf_counter() - start),
        "warnings": summary["warnings"],
    }


def on_core(task: str, core: int) -> Any:
    function = "benchmarks.engines.suites:measure"
    run = functools.partial(common.isolated, function, task, cores=1, first=core)
    key = (common.DEFAULT_RULE_SEED, STEPS[task])
    return common.show(task, common.remembered(f"suites/{task.replace(':', '-')}", key, run))


def main() -> None:
    args = common.parser(__doc__).parse_args()
    found = common.on_each_core([functools.partial(on_core, task) for task in STEPS])
    common.save(args.results, "suites", dict(zip(STEPS, found, strict=True)))


if __name__ == "__main__":
    main()
