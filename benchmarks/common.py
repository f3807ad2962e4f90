"""What the benchmark commands share."""

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

import kqjax
from benchmarks import yardsticks
from kqjax.runs.driver import describe_machine

RESULTS = Path(__file__).parent / "results"
WORK = Path(__file__).parent / "work"  # run folders; not committed
FIRST_SEED = 100  # settings are tuned on seeds below it

_pendulum = jax.jit(yardsticks.pendulum_returns)


def parser(description: str | None) -> argparse.ArgumentParser:
    found = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    found.add_argument(
        "--results", type=Path, default=RESULTS, help="the folder to write results to"
    )
    return found


def set_up(cores: int | None = None) -> None:
    """As the command line does."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    kqjax.tune_cpu(cores)


def trained(name: str, config: kqjax.Config, seeds: int = 10, work: Path = WORK) -> kqjax.Run:
    """Train in a folder of this name, or go on with the run there if its settings are these."""
    folder = work / name
    if (folder / "checkpoint.safetensors").exists():
        run = kqjax.load_run(folder)
        if run.config == config and len(run) == seeds:
            return run if run.summary["step"] == config.steps else kqjax.resume(folder)
        shutil.rmtree(folder)
    return kqjax.train(config, seeds=seeds, seed=FIRST_SEED, out=folder)


def score(policy: kqjax.Policy, config: kqjax.Config) -> float:
    """The mean greedy return: on the fixed starts where there are any, else on 100 random ones."""
    name = config.task.name.removeprefix("gymnasium:")
    if name == "Pendulum-v1":
        return float(_pendulum(policy).mean())
    if name == "MountainCarContinuous-v0":
        return float(yardsticks.mountain_car_returns(policy).mean())
    return float(kqjax.evaluate(policy, config, episodes=100, seed=FIRST_SEED).mean())


def scores(run: kqjax.Run) -> list[float]:
    return [round(score(run.policy(i), run.config), 2) for i in range(len(run))]


def in_process(
    module: str, *args: Any, cores: int | None = None, python: str = sys.executable
) -> Any:
    """Run a module afresh, on the first ``cores`` cores, and give the JSON on its last line."""
    command = [python, "-m", module, *map(str, args)]
    if cores and shutil.which("taskset"):
        command = [
            "taskset",
            "-c",
            ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores])),
            *command,
        ]
    output = subprocess.run(
        command, cwd=Path(__file__).parent.parent, stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(output.stdout.splitlines()[-1])


def save(folder: Path, name: str, results: dict[str, Any]) -> None:
    """Write ``results`` with the machine, one entry a line."""
    cpu = Path("/proc/cpuinfo")
    models = (
        [line for line in cpu.read_text().splitlines() if line.startswith("model name")]
        if cpu.exists()
        else []
    )
    processor = models[0].partition(": ")[2] if models else platform.processor()
    machine = describe_machine() | {
        "processor": processor,
        "cores": os.cpu_count(),
        "python": platform.python_version(),
    }
    entries = [
        f" {json.dumps(key)}: {json.dumps(value, default=np.ndarray.tolist)}"
        for key, value in ({"machine": machine} | results).items()
    ]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.json").write_text("{\n" + ",\n".join(entries) + "\n}\n")


def show(name: str, result: Any) -> Any:
    print(f"{name}: {json.dumps(result)}", flush=True)
    return result
