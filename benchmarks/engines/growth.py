"""Time and memory of the default rule on one core, at a run's steps and at ten times as many."""

import warnings

import kqjax
from benchmarks.support import common

STEPS = (3000, 30_000, 300_000)


def measure(steps: int) -> dict[str, float]:
    common.set_up(1)
    warnings.simplefilter("ignore")
    run = kqjax.train(kqjax.configure("Pendulum-v1", steps=steps), seed=common.FIRST_SEED)
    clocks = {name: round(run.summary[name], 1) for name in ("train_seconds", "compile_seconds")}
    return clocks | {
        "peak_mb": common.peak_mb(),
        "return": round(common.score(run.policy(), run.config), 1),
    }


def main() -> None:
    args, function = common.parser(__doc__).parse_args(), "benchmarks.engines.growth:measure"
    found = {
        f"{x} steps": common.show(str(x), common.isolated(function, x, cores=1)) for x in STEPS
    }
    common.save(args.results, "growth", found)


if __name__ == "__main__":
    main()
