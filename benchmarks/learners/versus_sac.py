"""Pendulum: return against steps and seconds, beside rejax's SAC.

Each gets one core, and the machine should be quiet.
rejax needs an older gymnax, so the first call installs it into an environment of its own.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import kqjax
from benchmarks.support import common
from kqjax.engines import programs

EVERY, GOAL = 200, -160
REJAX_NEEDS = ("flax", "optax", "distrax", "chex", "gymnasium", "matplotlib", "seaborn")
# Those of tune_cpu's choices that speed SAC up too.
SAC_TUNING = {
    "PJRT_NPROC": "1",
    "XLA_FLAGS": "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000",
}


def ours(seeds: list[int]) -> dict:
    """Each seed is extended by EVERY steps at a time, so that it can be scored off the clock."""
    common.set_up(1)
    programs.keep_whole_programs()  # as the command line does
    whole, curves, compiling = kqjax.configure("pendulum"), [], []
    unscored = {"eval_episodes": 0, "held_out_steps": 0}
    config = kqjax.configure(whole, steps=EVERY, buffer_size=whole.steps, **unscored)
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            run, curve = kqjax.train(config, seed=seed, out=folder), []
            compiling.append(round(run.summary["compile_seconds"], 2))
            for step in range(EVERY, whole.steps + 1, EVERY):
                run = run if step == EVERY else kqjax.resume(folder, steps=step)
                score = common.score(run.policy(), config)
                curve.append([step, round(run.summary["train_seconds"], 3), round(score, 1)])
        curves.append(curve)
    return {"compile_seconds": compiling[0], "jax": jax.__version__, "curves": curves}


def cold_and_warm(measure: Callable[[list[int]], dict], cache_variable: str) -> dict:
    """With the disk cache empty, and then with what that call has left in it."""
    seeds = list(range(common.LEAST_SQUARES_SEED, common.LEAST_SQUARES_SEED + 10))
    with tempfile.TemporaryDirectory() as folder:
        os.environ |= {cache_variable: folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        cold = measure(seeds)
        warm = measure(seeds[:1])
    del os.environ[cache_variable]
    return cold | {"warm_compile_seconds": warm["compile_seconds"]}


def rejax_python() -> str:
    folder = common.WORK / "rejax"
    python, ready = str(folder / "bin" / "python"), folder / "ready"
    if not ready.exists():
        subprocess.run([sys.executable, "-m", "venv", str(folder)], check=True)
        needs = [f"jax=={jax.__version__}", *REJAX_NEEDS]
        for packages in (needs, ["--no-deps", "rejax==0.1.3", "gymnax==0.0.9"]):
            subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
        ready.touch()
    return python


def summarize(result: dict) -> dict:
    """Medians over seeds. A seed that never reaches the goal counts as infinitely slow."""
    firsts = [
        next((point[:2] for point in curve if point[2] >= GOAL), [np.inf] * 2)
        for curve in result["curves"]
    ]
    steps, seconds = np.median(firsts, axis=0).tolist()
    return {
        "steps_to_goal": steps,
        "seconds_to_goal": round(seconds, 3),
        "with_compilation": round(seconds + result["compile_seconds"], 2),
        "with_a_warm_cache": round(seconds + result["warm_compile_seconds"], 2),
        "seeds_reaching_goal": int(np.isfinite(firsts)[:, 0].sum()),
        "final_return": float(np.median([curve[-1][2] for curve in result["curves"]])),
    }


def plot(results: dict, path: Path) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for color, (name, result) in zip(("C0", "C1"), results.items(), strict=True):
        curves = np.array(result["curves"])
        middle = np.median(curves, axis=0)
        for column, panel in enumerate(panels):
            panel.plot(
                curves[..., column].T, curves[..., 2].T, color=color, alpha=0.2, linewidth=0.7
            )
            panel.plot(middle[:, column], middle[:, 2], color=color, linewidth=2.2, label=name)
    for panel in panels:
        panel.axhline(GOAL, color="gray", linestyle="--", linewidth=1, label=str(GOAL))
    panels[0].set(
        xlabel="environment steps", ylabel="greedy return on 500 fixed starts", ylim=(-700, -120)
    )
    panels[1].set(xlabel="seconds of training on one core", xscale="log", xlim=(0.1, None))
    panels[0].legend(loc="lower right")
    figure.suptitle("Pendulum: each seed, and their median")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--rejax-python", help="a Python that has rejax already")
    args = parser.parse_args()
    python = args.rejax_python or rejax_python()
    results = {}
    results["kqjax"] = cold_and_warm(
        lambda seeds: common.isolated("benchmarks.learners.versus_sac:ours", seeds, cores=1),
        "XDG_CACHE_HOME",
    )
    os.environ |= SAC_TUNING
    results["rejax SAC"] = cold_and_warm(
        lambda seeds: common.in_process(
            "benchmarks.baselines.rejax_sac", EVERY, *seeds, cores=1, python=python
        ),
        "JAX_COMPILATION_CACHE_DIR",
    )
    summaries = {
        f"{name}, medians": common.show(name, summarize(result)) for name, result in results.items()
    }
    common.save(args.results, "versus_sac", summaries | results)
    plot(results, args.results / "versus_sac.png")


if __name__ == "__main__":
    main()
