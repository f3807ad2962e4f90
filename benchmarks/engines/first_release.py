"""Today's code beside the first release, in turns: time a step, and whole commands.

Needs a clone with its history, the extra mujoco, and a quiet machine. It resumes when stopped:
to measure again, delete benchmarks/work/first-release.
"""

import functools
import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.support import common
from kqjax.engines.process import available_cores

RUNS = {
    # One small fit at the end, and a simulator that takes no time: the rest is kqjax's own.
    "host step": "idle:Idle --steps 20000 --set rule=least-squares bandwidth=[1,1,1,4] "
    "fit_every=20000 sweeps=1 buffer_size=256 capacity=16 eval_episodes=1",
    "paper-16": "paper-16",
    "paper-8": "paper-8",
}
IDLE = """
import gymnasium, numpy as np
class Idle(gymnasium.Env):
    observation_space, action_space = gymnasium.spaces.Box(-1, 1, (3,)), gymnasium.spaces.Box(-1, 1)
    obs = np.zeros(3, np.float32)
    def reset(self, seed=None, options=None):
        self.time = 0
        return self.obs, {}
    def step(self, action):
        self.time += 1
        return self.obs, 0.0, False, self.time == 200, {}
"""
SEEDS = "gymnasium:InvertedPendulum-v5 --seeds 4"


def timed(package: Path, words: str, cores: int, work: Path, cache: str) -> float:
    env = os.environ | {"PYTHONPATH": str(package), "XDG_CACHE_HOME": str(work / cache)}
    command = common.pinned([sys.executable, "-m", "kqjax", *shlex.split(words)], cores)
    start = time.perf_counter()
    subprocess.run(command, cwd=work, env=env, check=True, capture_output=True)
    return round(time.perf_counter() - start, 2)


def train(package: Path, words: str, cores: int, work: Path, cache: str = "") -> dict[str, Any]:
    """With an empty cache, unless one is named."""
    out = Path(tempfile.mkdtemp(dir=work))
    words = f"train {words} --seed {common.FIRST_SEED} --quiet --out {out.name}"
    whole = timed(package, words, cores, work, cache or f"{out.name}/cache")
    summary = json.loads((out / "summary.json").read_text())
    return {
        "whole_seconds": whole,
        "compile_seconds": round(summary["compile_seconds"], 2),
        "us_per_step": round(summary["train_seconds"] / summary["steps"] * 1e6, 2),
        "metrics": (out / "metrics.csv").read_text(),
    }


def compared(pairs: list[list[dict[str, Any]]], labels: tuple[str, ...]) -> dict[str, Any]:
    """Medians over the turns."""
    metrics = {x.pop("metrics") for pair in pairs for x in pair}
    result: dict[str, Any] = {"same_metrics": len(metrics) == 1}
    for i, label in enumerate(labels):
        result[label] = {
            name: round(float(np.median([pair[i][name] for pair in pairs])), 2)
            for name in pairs[0][i]
        }
    return result


def in_turns(words: str, turns: int, work: Path) -> dict[str, Any]:
    pairs = [[train(package, words, 1, work) for package in packages()] for _ in range(turns)]
    return {"turns": turns} | compared(pairs, ("then", "now"))


def start_up(turns: int, work: Path) -> dict[str, Any]:
    then, now = packages()
    runs = [
        [train(package, "pendulum", 2, work, f"kept-{turn}") for package in (then, now, now)]
        for turn in range(turns)
    ]
    result = compared(runs, ("then", "empty cache", "warm cache"))
    return result | {
        x: [timed(p, x, 2, work, "") for p in (then, now)] for x in ("--help", "presets")
    }


def by_cores(work: Path) -> dict[str, Any]:
    runs = [train(common.ROOT, SEEDS, count, work) for count in (1, 2)]
    return compared([runs], ("one core", "two cores"))


def packages() -> tuple[Path, Path]:
    return common.checkout(common.FIRST_RELEASE), common.ROOT


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--turns", type=int, default=3)
    args = parser.parse_args()
    cases: dict[str, Any] = {
        name: functools.partial(in_turns, words, 1 if name == "paper-8" else args.turns)  # is long
        for name, words in RUNS.items()
    }
    if available_cores() > 1:
        cases |= {SEEDS: by_cores, "start-up": functools.partial(start_up, args.turns)}
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "idle.py").write_text(IDLE)
        for name, case in cases.items():
            measure = functools.partial(case, Path(folder))
            label = "first-release/" + re.sub(r"\W", "-", name)
            results[name] = common.show(name, common.remembered(label, args.turns, measure))
    common.save(args.results, "first_release", results)


if __name__ == "__main__":
    main()
