"""One environment against eight, where a step sleeps for 20 ms: the whole of `kqjax.train`."""

import functools
import time
import warnings
from typing import Any

import kqjax
from benchmarks.support import common, yardsticks

SEED, STEPS = 420, 3000


def measure(count: int) -> dict[str, Any]:
    common.set_up(1)
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    config = kqjax.configure("benchmarks.tasks.slow:SlowPendulum", steps=STEPS, num_envs=count)
    run = kqjax.train(config, seed=SEED)
    clocks = {name: round(x) for name, x in run.summary.items() if name.endswith("_seconds")}
    found = {"seconds": round(time.perf_counter() - start), **clocks}
    return found | {"return": round(float(yardsticks.pendulum_returns(run.policy()).mean()), 1)}


def main() -> None:
    args, results = common.parser(__doc__).parse_args(), {}
    for count in (8, 1):
        function = "benchmarks.engines.several_envs:measure"
        run = functools.partial(common.isolated, function, count, cores=1)
        found = common.remembered(f"several-envs/{count}", (SEED, STEPS), run)
        results[f"{count} environment(s)"] = common.show(str(count), found)
    common.save(args.results, "several_envs", results)


if __name__ == "__main__":
    main()
