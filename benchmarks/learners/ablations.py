"""The learned-metric rule with one part at a time turned off. It resumes when stopped."""

import functools
import warnings
from typing import Any

import kqjax
from benchmarks.support import common

TASKS = {"InvertedDoublePendulum-v5": 5000, "Pendulum-v1": 5000, "LunarLander-v3": 10_000}
PARTS: dict[str, dict[str, Any]] = {
    "all parts": {},
    "no learned metric": {"metric_exponent": 0},
    "no traces": {"trace_decay": 0},
    "no advantage learning": {"action_gap": 0},
    "no caution": {"caution": 0},
    "no pessimism": {"pessimism": 0},
}


def measure(name: str) -> dict[str, list[float]]:
    common.set_up(1)
    warnings.simplefilter("ignore", kqjax.TrainingWarning)
    results = {}
    for part, settings in PARTS.items():
        steps = TASKS[name]
        config = kqjax.configure(name, steps=steps, eval_every=steps, held_out_steps=0, **settings)
        run = common.trained(f"ablations/{name}/{part}", config, seeds=5)
        results[part] = [round(float(x), 1) for x in run.metrics["eval_return"][:, -1]]
    return results


def on_core(name: str, core: int) -> Any:
    return common.show(
        name, common.isolated("benchmarks.learners.ablations:measure", name, cores=1, first=core)
    )


def main() -> None:
    args = common.parser(__doc__).parse_args()
    found = common.on_each_core([functools.partial(on_core, name) for name in TASKS])
    common.save(args.results, "ablations", dict(zip(TASKS, found, strict=True)))


if __name__ == "__main__":
    main()
