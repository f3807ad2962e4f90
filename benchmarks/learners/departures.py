"""The effect of each departure from the paper, and tests of why some rows differ. Resumable."""

import math
import re
import warnings

import kqjax
from benchmarks.learners import paper_table
from benchmarks.support import common

UNCAPPED = {"value_max": math.inf}

# (row, changes to its preset, seeds). Runs of over 1,000 atoms are slow, so they get two seeds.
CASES: list[tuple[int, dict, int]] = [
    (16, UNCAPPED | {"max_capacity": 96}, 10),
    (12, UNCAPPED | {"max_capacity": 96}, 10),
    (4, UNCAPPED | {"capacity": 1024, "max_capacity": 1024}, 2),
    (3, UNCAPPED | {"capacity": 1024, "max_capacity": 1024}, 2),
    (16, {"parsimony": 0.1, "capacity": 144}, 10),
    (5, {"parsimony": 2.0, "capacity": 384}, 10),
    (8, {"parsimony": 2.0, "capacity": 1536}, 2),
    (16, {"action_search": "random", "action_starts": 20}, 10),
    (14, {"action_search": "grid", "action_starts": 9}, 10),
    (4, {"batch_size": 1, "step_size": 0.25, "parsimony": 8.0, "capacity": 832}, 10),
    *((row, {"priority_exponent": 1.0}, 10) for row in (11, 12)),
    *((row, {"explore_hold": 1}, 10) for row in (10, 14, 15)),
    *((row, {"time_limit_is_terminal": False}, 10) for row in (10, 14)),
    *((row, {"time_limit_is_terminal": True}, 10) for row in (2, 6, 16)),
    (2, {"batch_size": 16}, 2),
    (13, {"eval_every": 100_000}, 10),  # so that the training return covers the whole run
]


def main() -> None:
    args = common.parser(__doc__).parse_args()
    common.set_up()
    warnings.simplefilter("ignore", kqjax.TrainingWarning)
    results = {}
    for row, changes, seeds in CASES:
        name = f"row {row}: " + ", ".join(f"{key}={value}" for key, value in changes.items())
        config = kqjax.configure(f"paper-{row}", **changes)
        run = common.trained(re.sub(r"\W+", "-", name), config, seeds)
        results[name] = common.show(name, paper_table.by_seed(run))
    common.save(args.results, "departures", results)


if __name__ == "__main__":
    main()
