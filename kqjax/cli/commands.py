"""What each command does. Its docstring is its line of help."""

import argparse
import itertools
import os
import re
from pathlib import Path
from typing import Any

import jax

import kqjax
from kqjax import configuration
from kqjax.cli import tables, values
from kqjax.envs import lookup
from kqjax.errors import InputError
from kqjax.runs import process


def train(args: argparse.Namespace) -> int:
    """Train one or more seeds."""
    config, options = _new_run(args)
    return _finish(kqjax.train(config, **options), options["out"])


def sweep(args: argparse.Namespace) -> int:
    """Train on a grid of settings, and rank its points."""
    grid = values.grid(args.grid)
    config, options = _new_run(args)
    return _finish(kqjax.sweep(config, grid, **options), options["out"])


def resume(args: argparse.Namespace) -> int:
    """Continue or extend a run."""
    run = kqjax.resume(args.folder, steps=args.steps, env=args.env, **_set_up(args))
    return _finish(run, args.folder)


def evaluate(args: argparse.Namespace) -> None:
    """Run the saved policies greedily."""
    run = kqjax.load_run(args.folder)
    source = args.env or run.config
    if args.gymnasium:
        task = kqjax.configure(source).task
        if task.kind == "gymnax" and task.description["env_params"]:
            raise InputError(
                "this run has gymnax env_params, which Gymnasium cannot take. Name one with --env"
            )
        source = source if task.kind == "gymnasium" else lookup.GYMNASIUM + task.name
    config = kqjax.configure(source)
    returns = {
        index: kqjax.evaluate(run.policy(index), config, episodes=args.episodes, seed=args.seed)
        for index in (range(len(run)) if args.index is None else [args.index])
    }
    tables.print_returns(run, config.task.name, returns)


def plot(args: argparse.Namespace) -> None:
    """Draw learning curves, and maps of the value and the policy."""
    from kqjax import plots  # matplotlib is slow to import

    run = kqjax.load_run(args.folder)
    policy, view = run.policy(args.index), {"axes": args.axes, "at": args.at}
    figures = {"curves.png": plots.curves(run), "maps.png": plots.maps(policy, **view)}
    animation = plots.rollout(policy, args.env or run.config, **view) if args.animate else None
    out = Path(args.out or args.folder).expanduser()
    out.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(out / name, dpi=120)
        print(out / name)
    if animation:
        animation.save(out / "rollout.gif", writer="pillow")
        print(out / "rollout.gif")


def export(args: argparse.Namespace) -> None:
    """Write one policy to a file that NumPy alone can run."""
    if os.path.exists(os.path.expanduser(args.file)) and not args.overwrite:
        raise InputError(f"{args.file} exists. Choose another name, or pass --overwrite")
    policy = kqjax.load_policy(args.folder, args.index)
    if args.atoms is not None or args.budget is not None:
        policy = policy.compress(atoms=args.atoms, budget=args.budget)
    kqjax.save_policy(policy, args.file)
    print(f"{args.file}: {policy.order} atoms")


def presets(args: argparse.Namespace) -> None:
    """List the presets."""
    for name, description in configuration.presets().items():
        print(f"{name:14}{description}")


def _set_up(args: argparse.Namespace) -> dict[str, Any]:
    """Prepare the process for training. Returns the options that all training commands share."""
    cluster = (args.coordinator, args.processes, args.process_id)
    if None in cluster and cluster != (None, None, None):
        raise InputError("--coordinator, --processes and --process-id go together")
    # OpenBLAS's idle threads would spin on the seeds' cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    process.tune_cpu(args.cores)
    if args.coordinator:
        process.join_hosts(*cluster)
    return {"batching": args.batching, "memory_gb": args.memory_gb, "progress": not args.quiet}


def _new_run(args: argparse.Namespace) -> tuple[kqjax.Config, dict[str, Any]]:
    options = _set_up(args) | {"seeds": args.seeds, "seed": args.seed, "overwrite": args.overwrite}
    steps = {} if args.steps is None else {"steps": args.steps}
    config = kqjax.configure(args.source, **values.settings(args.set) | steps)
    return config, options | {"out": _unused_folder(args.source) if args.out is None else args.out}


def _unused_folder(source: str) -> str:
    stem = Path("runs") / re.sub(r"[^\w.-]", "-", Path(source).name.removesuffix(".toml"))
    names = itertools.chain([str(stem)], (f"{stem}-{n}" for n in itertools.count(2)))
    return next(name for name in names if not os.path.exists(name))


def _finish(run: kqjax.Run, folder: str) -> int:
    if jax.process_index() == 0:
        tables.print_run(run, folder)
    return int(all(result["stopped_at"] is not None for result in run.summary["results"]))
