"""Three speed-ups of `kqjax train`, each over three seeds and three turns, with an empty cache.

It needs two quiet cores, the extra mujoco, and a clone with its history. It resumes when stopped:
to measure again, delete benchmarks/work/speedups.
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.support import common

SEEDS, TURNS = (100, 110, 120), 3


class Case(NamedTuple):
    words: str
    clock: str
    commit: str = ""  # that today's code is timed beside. Without one, two cores are beside one


CASES = {
    "step": Case("paper-8", "train_seconds", "1054a6b"),
    "devices": Case("paper-16 --seeds 10", "train_seconds"),
    "workers": Case("gymnasium:InvertedPendulum-v5 --seeds 4", "whole_seconds"),
}


def seconds(case: Case, seed: int, package: Path, cores: int) -> float:
    words = [*case.words.split(), "--seed", str(seed), "--quiet", "--out", "run"]
    command = common.pinned([sys.executable, "-m", "kqjax", "train", *words], cores)
    with tempfile.TemporaryDirectory() as work:
        env = os.environ | {"PYTHONPATH": str(package), "XDG_CACHE_HOME": work}
        start = time.perf_counter()
        subprocess.run(command, cwd=work, env=env, check=True, capture_output=True)
        clocks = {"whole_seconds": time.perf_counter() - start}
        clocks |= json.loads(Path(work, "run", "summary.json").read_text())
    return round(clocks[case.clock], 2)


def turn(case: Case, seed: int) -> list[float]:
    """The seconds of the slow way, and of the fast one."""
    before = common.checkout(case.commit) if case.commit else common.ROOT
    return [seconds(case, seed, before, 1), seconds(case, seed, common.ROOT, 2 - bool(case.commit))]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    args = parser.parse_args()
    for name in args.cases:
        case = CASES[name]
        pairs = [
            common.remembered(f"speedups/{name}-{x}-{i}", case, functools.partial(turn, case, x))
            for i in range(TURNS)
            for x in SEEDS
        ]
        least, median, most = np.quantile([a / b for a, b in pairs], [0, 0.5, 1]).round(2).tolist()
        found = common.show(name, {"median": median, "range": [least, most], "each": pairs})
        common.save(args.results, f"speedups-{name}", found)


if __name__ == "__main__":
    main()
