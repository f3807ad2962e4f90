"""Kill a run 20 times, resume it each time, and compare its end with that of an undisturbed run."""

import contextlib
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.support import common
from kqjax.storage.folder import CHECKPOINT, METRICS, Folder

KILLS = 20
RUNS = {
    "prioritized replay": "paper-11 --set eval_every=4000 capacity=32",
    "least squares": "pendulum --set fit_every=40 eval_every=40 eval_episodes=2 sweeps=20",
}


def start(work: Path, *args: object) -> subprocess.Popen:
    env = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(work / "cache")}
    return subprocess.Popen(
        [sys.executable, "-m", "kqjax", *map(str, args), "--quiet"],
        env=env,
        stdout=subprocess.DEVNULL,
    )


def saved_at(folder: Path) -> int:
    with contextlib.suppress(FileNotFoundError):
        return (folder / CHECKPOINT).stat().st_mtime_ns
    return 0


def state_bytes(folder: Path) -> dict[str, bytes]:
    return {name: x.tobytes() for name, x in Folder(folder).load().state.items()}


def trial(source: str, work: Path, rng: random.Random) -> dict:
    whole, broken = work / "whole", work / "broken"
    train = ["train", *source.split(), "checkpoint_seconds=0"]
    train += ["--seeds", "2", "--seed", str(common.FIRST_SEED), "--out"]
    assert start(work, *train, whole).wait() == 0
    command, partial, steps, mid_save = [*train, broken], broken / f".{CHECKPOINT}.partial", [], 0
    for kill in range(KILLS):
        seen, process = {saved_at(broken)}, start(work, *command)
        while len(seen) < 3 and process.poll() is None:  # until it has made some progress
            seen.add(saved_at(broken))
            time.sleep(0.001)
        time.sleep(rng.uniform(0, 0.1))
        while kill % 2 and not partial.exists() and process.poll() is None:
            pass  # every other kill aims at a save
        process.kill()
        assert process.wait() == -9, "the run ended before it could be killed"
        mid_save += partial.exists()
        steps.append(Folder(broken).load().step)
        command = ["resume", broken]
    assert start(work, *command).wait() == 0
    return {
        "same_state": state_bytes(whole) == state_bytes(broken),
        "same_metrics": (whole / METRICS).read_bytes() == (broken / METRICS).read_bytes(),
        "kills_during_a_save": mid_save,
        "resumed_from": steps,
    }


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--run", choices=RUNS, default="prioritized replay")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as work:
        result = common.show(args.run, trial(RUNS[args.run], Path(work), random.Random(0)))
    common.save(args.results, "kill_and_resume", {args.run: result})
    sys.exit(not (result["same_state"] and result["same_metrics"]))


if __name__ == "__main__":
    main()
