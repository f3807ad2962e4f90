"""What the benchmark commands share."""

import argparse
import contextlib
import io
import json
import os
import pkgutil
import platform
import queue
import re
import resource
import shutil
import subprocess
import sys
import tarfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import kqjax
from benchmarks.support import yardsticks
from kqjax.engines.process import available_cores
from kqjax.runs.driver import describe_machine
from kqjax.storage.files import write_atomically

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "benchmarks" / "results"
PICTURES = ROOT / "docs"
WORK = ROOT / "benchmarks" / "work"  # run folders; not committed
FIRST_SEED = 100  # settings are tuned on seeds below it
FRESH_SEED = 500  # and those from here on have had no part in any choice

_WIDEST = 600  # characters of a result that are printed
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
    """As the command line does, but compilation is always paid for."""
    kqjax.tune_cpu(cores, cache=False)


def trained(name: str, config: kqjax.Config, seeds: int = 10, first: int = FIRST_SEED) -> kqjax.Run:
    """Train in a folder of this name, or go on with the run there if its settings are these."""
    folder = WORK / name
    if (folder / "checkpoint.safetensors").exists():
        run = kqjax.load_run(folder)
        if run.config == config and run.summary["seeds"] == list(range(first, first + seeds)):
            return run if run.summary["step"] == config.steps else kqjax.resume(folder)
        shutil.rmtree(folder)
    return kqjax.train(config, seeds=seeds, seed=first, out=folder)


def score(policy: kqjax.Policy, config: kqjax.Config) -> float:
    """The mean greedy return: on the fixed starts where there are any, else on 100 random ones."""
    name = config.task.name.removeprefix("gymnasium:")
    if name == "Pendulum-v1":
        return float(_pendulum(policy).mean())
    if name == "MountainCarContinuous-v0":
        return float(yardsticks.mountain_car_returns(policy).mean())
    return float(kqjax.evaluate(policy, config, episodes=100, seed=FIRST_SEED).mean())


def in_process(
    module: str, *args: Any, cores: int | None = None, first: int = 0, python: str = sys.executable
) -> Any:
    """Run a module afresh, on ``cores`` cores, and give the JSON on its last line."""
    command = pinned([python, "-m", module, *map(str, args)], cores, first)
    output = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(output.stdout.splitlines()[-1])


def isolated(function: str, *args: Any, cores: int, first: int = 0) -> Any:
    """``"module:function"`` called in a process of its own. Arguments and result are JSON."""
    return in_process(
        "benchmarks.support.common", function, json.dumps(args), cores=cores, first=first
    )


def remembered(name: str, key: Any, measure: Callable[[], Any]) -> Any:
    """``measure()``, unless it was already measured under this name and ``key``."""
    path, stamp = WORK / f"{name}.json", repr(key)
    if path.exists() and (saved := json.loads(path.read_text()))["key"] == stamp:
        return saved["result"]
    result = measure()
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, json.dumps({"key": stamp, "result": result}).encode())
    return result


def on_each_core(tasks: list[Callable[[int], Any]]) -> list[Any]:
    """Call each task, in order, with the number of a core that is free."""
    free: queue.Queue[int] = queue.Queue()
    for core in range(cores := available_cores()):
        free.put(core)

    def run(task: Callable[[int], Any]) -> Any:
        core = free.get()
        try:
            return task(core)
        finally:
            free.put(core)

    with ThreadPoolExecutor(cores) as pool:
        return list(pool.map(run, tasks))


def checkout(commit: str) -> Path:
    """A folder that holds the package as it was at ``commit``."""
    folder = WORK / commit
    if not (folder / "kqjax").exists():
        archive = subprocess.check_output(["git", "archive", commit, "kqjax"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def pinned(command: list[str], cores: int | None, first: int = 0) -> list[str]:
    """``command``, held to ``cores`` cores from the ``first`` on."""
    if not (cores and shutil.which("taskset")):
        return command
    chosen = sorted(os.sched_getaffinity(0))[first : first + cores]
    return ["taskset", "-c", ",".join(map(str, chosen)), *command]


def peak_mb() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return round(peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6)


def processor() -> str:
    with contextlib.suppress(OSError, IndexError):
        return re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return platform.processor()


def stored(folder: Path, name: str) -> dict[str, Any]:
    path = folder / f"{name}.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def save(folder: Path, name: str, results: dict[str, Any]) -> None:
    """Write ``results`` with the machine, one entry a line. The file's other entries stay."""
    results = {k: x for k, x in stored(folder, name).items() if k != "machine"} | results
    machine = describe_machine() | {
        "processor": processor(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
    }
    entries = [
        f" {json.dumps(key, ensure_ascii=False)}: {json.dumps(value, default=np.ndarray.tolist)}"
        for key, value in ({"machine": machine} | results).items()
    ]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.json").write_text("{\n" + ",\n".join(entries) + "\n}\n", encoding="utf-8")


def show(name: str, result: Any) -> Any:
    print(f"{name}: {json.dumps(result)[:_WIDEST]}", flush=True)
    return result


if __name__ == "__main__":  # the other end of `isolated`
    print(json.dumps(pkgutil.resolve_name(sys.argv[1])(*json.loads(sys.argv[2]))))
