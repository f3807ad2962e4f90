"""The effect of each departure from the paper, and tests of why some rows differ. Resumable."""

import math
import warnings

import numpy as np

import kqjax
from benchmarks import common, paper_table

PRINTED_START = {"train_env_params": {"start_max": 0.4}}

# (row, changes, seeds). A Pendulum seed costs 10 to 50 times a Mountain Car one.
CASES: list[tuple[int, dict, int]] = [
    (16, {"value_max": math.inf, "max_capacity": 96}, 10),
    (16, {"parsimony": 0.1, "capacity": 144}, 10),
    (16, {"time_limit_is_terminal": True}, 10),
    (16, {"action_search": "random", "action_starts": 20}, 10),
    (11, {"priority_exponent": 1.0, **PRINTED_START}, 10),
    (12, {"priority_exponent": 1.0, **PRINTED_START}, 10),
    (14, {"explore_hold": 30}, 4),
    (8, {"steps": 20_000}, 2),
    (8, {"steps": 20_000, "parsimony": 2.0, "capacity": 1024}, 2),
    (5, {"parsimony": 32.0}, 2),
    (5, {"discount": 0.9}, 2),
    (5, {"action_search": "random", "action_starts": 2, "ascent_steps": 0}, 2),
]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=range(1, 17), help="default: all")
    args = parser.parse_args()
    common.set_up()
    warnings.simplefilter("ignore", kqjax.TrainingWarning)
    results = {}
    for i, (row, changes, seeds) in enumerate(CASES):
        if row not in args.rows:
            continue
        run = common.trained(f"departure-{i}", kqjax.configure(f"paper-{row}", **changes), seeds)
        found = paper_table.by_seed(run)
        found["stopped_at"] = np.array([result["stopped_at"] for result in run.summary["results"]])
        name = f"row {row}: " + ", ".join(f"{key}={value}" for key, value in changes.items())
        plain = {
            key: [None if x != x else x for x in values.tolist()] for key, values in found.items()
        }
        results[name] = common.show(name, plain)
    common.save(args.results, "departures", results)


if __name__ == "__main__":
    main()
