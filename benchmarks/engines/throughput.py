"""Seed-steps per second against the number of seeds and against capacity, on whatever JAX finds.

The same command serves a CPU, a GPU or a TPU; the results name the device and the versions.
"""

import warnings

import jax

import kqjax
from benchmarks.support import common

STEPS = {"paper-16": 20_000, "pendulum": 1000, "Pendulum-v1": 500}


def rate(name: str, seeds: int, batching: str, **settings: int) -> int:
    config = kqjax.configure(
        name, steps=STEPS[name], eval_every=STEPS[name], eval_episodes=1, **settings
    )
    run = kqjax.train(config, seeds=seeds, seed=common.FIRST_SEED, batching=batching)
    return round(seeds * config.steps / run.summary["train_seconds"])


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[2, 8, 32])
    parser.add_argument("--capacities", type=int, nargs="+", default=[64, 128, 256])
    parser.add_argument("--batching", nargs="+", help="default: vmap, and on a CPU sequential too")
    args = parser.parse_args()
    common.set_up()
    ways = args.batching or (["sequential", "vmap"] if jax.default_backend() == "cpu" else ["vmap"])
    warnings.simplefilter("ignore", kqjax.TrainingWarning)  # the small capacities are meant to fill
    results, most = {"devices": jax.device_count()}, max(args.seeds)
    for name in STEPS:
        for batching in ways:
            label = f"{name}, {batching}, by seeds"
            results[label] = common.show(label, {n: rate(name, n, batching) for n in args.seeds})
    for batching in ways:
        label = f"paper-16, {batching}, {most} seeds, by capacity"
        rates = {
            m: rate("paper-16", most, batching, capacity=m, max_capacity=m) for m in args.capacities
        }
        results[label] = common.show(label, rates)
    common.save(args.results, f"throughput-{jax.default_backend()}", results)


if __name__ == "__main__":
    main()
