"""What each command does. Its docstring is its line of help."""

from __future__ import annotations

import argparse
import contextlib
import itertools
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import kqjax
from kqjax.config import flags
from kqjax.config.presets import descriptions
from kqjax.core.errors import InputError

# Whatever needs JAX is imported where it is used, so that --help and presets answer at once.


def train(args: argparse.Namespace) -> int:
    """Train one or more seeds."""
    config, options = _new_run(args)
    return _train(args, options["out"], lambda **more: kqjax.train(config, **options, **more))


def sweep(args: argparse.Namespace) -> int:
    """Train on a grid of settings, and rank its points."""
    grid = flags.grid(args.grid)
    config, options = _new_run(args)
    return _train(args, options["out"], lambda **more: kqjax.sweep(config, grid, **options, **more))


def resume(args: argparse.Namespace) -> int:
    """Continue or extend a run."""
    options = {"steps": args.steps, "env": args.env, **_set_up(args)}
    return _train(args, args.folder, lambda **more: kqjax.resume(args.folder, **options, **more))


def evaluate(args: argparse.Namespace) -> None:
    """Run the saved policies greedily."""
    from kqjax.cli import tables
    from kqjax.envs.lookup import GYMNASIUM
    from kqjax.envs.task import DeviceTask

    run = kqjax.load_run(args.folder)
    source = args.env or run.config
    if args.gymnasium:
        task = kqjax.configure(source).task
        if isinstance(task, DeviceTask) and task.description["env_params"]:
            raise InputError(
                "this run has gymnax env_params, which Gymnasium cannot take. Name one with --env"
            )
        source = GYMNASIUM + task.name if isinstance(task, DeviceTask) else source
    config = kqjax.configure(source)
    # A run whose episodes were seen not to end is evaluated for as long as it was in training.
    cut = [row["eval_horizon"] for row in run.summary["results"] if row["cut_episodes"]]
    horizon = max(cut, default=None) if args.horizon is None else args.horizon
    returns = {
        index: kqjax.evaluate(
            run.policy(index), config, episodes=args.episodes, seed=args.seed, horizon=horizon
        )
        for index in (range(len(run)) if args.index is None else [args.index])
    }
    tables.print_returns(run, config.task.name, returns, horizon)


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
    for name, description in descriptions().items():
        print(f"{name:14}{description}")


def _set_up(args: argparse.Namespace) -> dict[str, Any]:
    """Prepare the process for training. Returns the options that all training commands share."""
    cluster = (args.coordinator, args.processes, args.process_id)
    if None in cluster and cluster != (None, None, None):
        raise InputError("--coordinator, --processes and --process-id go together")
    # OpenBLAS's idle threads would spin on the seeds' cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from kqjax.engines import process

    process.tune_cpu(args.cores, cache=not args.no_cache)
    if args.coordinator:
        process.join_hosts(*cluster)
    return {"batching": args.batching, "memory_gb": args.memory_gb, "progress": not args.quiet}


def _new_run(args: argparse.Namespace) -> tuple[kqjax.Config, dict[str, Any]]:
    options = _set_up(args) | {"seeds": args.seeds, "seed": args.seed, "overwrite": args.overwrite}
    steps = {} if args.steps is None else {"steps": args.steps}
    config = kqjax.configure(args.source, **flags.settings(args.set) | steps)
    return config, options | {"out": _unused_folder(args.source) if args.out is None else args.out}


def _unused_folder(source: str) -> str:
    stem = Path("runs") / re.sub(r"[^\w.-]", "-", Path(source).name.removesuffix(".toml"))
    names = itertools.chain([str(stem)], (f"{stem}-{n}" for n in itertools.count(2)))
    return next(name for name in names if not os.path.exists(name))


def _train(args: argparse.Namespace, folder: str, train: Callable[..., kqjax.Run]) -> int:
    import jax

    from kqjax.cli import tables
    from kqjax.storage.tensorboard import Board

    with contextlib.ExitStack() as stack:
        board = stack.enter_context(contextlib.closing(Board(folder))) if args.tensorboard else None
        run = train(callback=board)
    if jax.process_index() == 0:
        tables.print_run(run, folder)
    return int(all(result["stopped_at"] is not None for result in run.summary["results"]))
