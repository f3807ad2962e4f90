"""What each command does. Its docstring is its line of help."""

from __future__ import annotations

import argparse
import atexit
import gc
import itertools
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import kqjax
from kqjax.config import flags
from kqjax.config.presets import descriptions
from kqjax.core.errors import InputError, reading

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


def fit(args: argparse.Namespace) -> None:
    """Fit a policy to a log."""
    from kqjax.cli import tables
    from kqjax.storage.fit_folder import FitFolder

    if not (args.observations or args.actions) and _list_columns(args):
        return
    _set_up_for_a_log(args)
    out = _unused_folder(args.file[0]) if args.out is None else args.out
    folder, settings = FitFolder(out), flags.settings(args.set)
    folder.refuse_if_taken(args.overwrite)
    wishes = {name: getattr(args, name) for name in ("memory", "hold", "angles", "robustness")}
    policy = kqjax.fit(_read_log(args), out=out, overwrite=args.overwrite, **wishes | settings)
    print(f"What matters:\n{policy.metric}")
    tables.print_fit(folder.report())
    if folder.has_segments():
        from kqjax import plots

        plots.held_out(out).savefig(folder.path / "held-out.png", dpi=120)
    print(f"{policy.order} atoms. Saved in {out}")


def estimate(args: argparse.Namespace) -> None:
    """Estimate a saved policy's return from a log."""
    from kqjax.storage.fit_folder import FitFolder

    _set_up_for_a_log(args)
    policy, folder = kqjax.load_policy(args.folder, args.index), FitFolder(args.folder)
    terms = {"discount": 0.99, "horizon": None}
    if folder.exists() and args.discount is None:  # in the terms that the fit reported in
        terms = {name: folder.report().get("estimate", terms)[name] for name in terms}
    terms |= {name: getattr(args, name) for name in terms if getattr(args, name) is not None}
    print(kqjax.estimate(policy, _read_log(args), **terms))  # type: ignore[arg-type]


def evaluate(args: argparse.Namespace) -> None:
    """Run the saved policies greedily."""
    from kqjax.cli import tables
    from kqjax.storage.fit_folder import FitFolder

    run = _saved_run(args.folder)
    if run is None and args.env is None:
        tables.print_fit(FitFolder(args.folder).report())
        print("To run it in an environment, name one with --env")
        return
    config, results = _environment(args, run, 0), run.summary["results"] if run else []
    # A run whose episodes were seen not to end is evaluated for as long as it was in training.
    cut = [row["eval_horizon"] for row in results if row["cut_episodes"]]
    horizon = max(cut, default=None) if args.horizon is None else args.horizon
    options = {"episodes": args.episodes, "seed": args.seed, "horizon": horizon}
    returns = {
        index: kqjax.evaluate(
            _policy(args.folder, run, index), _environment(args, run, index), **options
        )
        for index in (range(len(run) if run else 1) if args.index is None else [args.index])
    }
    tables.print_returns(
        run.summary["seeds"] if run else [None], config.task.name, returns, horizon
    )


def plot(args: argparse.Namespace) -> None:
    """Draw learning curves, and maps of the value and the policy."""
    from kqjax import plots
    from kqjax.storage.fit_folder import FitFolder

    run = _saved_run(args.folder)
    policy, view = _policy(args.folder, run, args.index), {"axes": args.axes, "at": args.at}
    figures = {"curves.png": plots.curves(run)} if run else {}
    if run is None and FitFolder(args.folder).has_segments():
        figures["held-out.png"] = plots.held_out(args.folder)
    figures["maps.png"] = plots.maps(policy, **view)
    animation = None
    if args.animate:
        animation = plots.rollout(policy, _environment(args, run, args.index), **view)
    out = Path(args.out or args.folder).expanduser()
    out.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(out / name, dpi=120)
        print(out / name)
    if animation:
        animation.save(out / "rollout.gif", writer="pillow")
        print(out / "rollout.gif")


def export(args: argparse.Namespace) -> None:
    """Write one policy as a NumPy archive, an ONNX model or a C file."""
    if os.path.exists(os.path.expanduser(args.file)) and not args.overwrite:
        raise InputError(f"{args.file} exists. Choose another name, or pass --overwrite")
    from kqjax.policies.checking import with_trial
    from kqjax.runs.rollouts import trial
    from kqjax.storage import export

    policy, atoms = kqjax.load_policy(args.folder, args.index), args.atoms
    if args.env:
        config = kqjax.configure(args.env)
        policy = with_trial(policy, trial(lambda: config))
    if args.valid or args.fallback:
        policy = policy.guarded(flags.ranges(args.valid), args.fallback)
    if args.max_bytes is not None:
        atoms = export.atoms_within(policy, args.max_bytes)
    if atoms is not None or args.budget is not None:
        policy = policy.compress(atoms=atoms, budget=args.budget)
    kqjax.save_policy(policy, args.file, name=args.name, force=args.force)
    print(f"{args.file}: {policy.order} atoms")
    if args.file.lower().endswith(".c"):
        print(f"It takes {export.footprint(export.tables_of(policy))}.")


def presets(args: argparse.Namespace) -> None:
    """List the presets."""
    for name, description in descriptions().items():
        print(f"{name:14}{description}")


def _set_up_for_a_log(args: argparse.Namespace) -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    kqjax.tune_cpu(cache=not args.no_cache)


def _read_log(args: argparse.Namespace) -> Any:
    names = ("observations", "actions", "reward", "effort", "moves", "episode", "time", "terminal")
    options = {name: getattr(args, name) for name in (*names, "encoding", "decimal")}
    if args.limits:
        options["action_space"] = _box(flags.ranges(args.limits), args.actions or [])
    log = kqjax.read_log(args.file, track=args.track and flags.set_points(args.track), **options)
    print(log)
    return log


def _box(limits: dict[str, Any], actions: list[str]) -> Any:
    import gymnasium
    import numpy as np

    pairs = [limits.get(name) for name in actions]
    if len(limits) != len(pairs) or not all(np.shape(x) == (2,) and x[0] < x[1] for x in pairs):  # type: ignore[index, arg-type]
        raise InputError(f"--limits needs COL=LOW,HIGH for each of: {', '.join(actions)}")
    return gymnasium.spaces.Box(*np.array(pairs, np.float32).T)


def _list_columns(args: argparse.Namespace) -> bool:
    """Says whether the log is a table, and so has columns to list."""
    from kqjax.cli import columns, tables
    from kqjax.logs import read
    from kqjax.logs.tables import read as read_tables

    source = read.located(args.file)
    if not read.is_a_table(source):
        return False
    first = source[0] if isinstance(source, list) else source
    with reading(first):
        found = columns.columns_of(read_tables(first, [], args.encoding, args.decimal)[0])
    tables.print_columns(found)
    print("Nothing was fitted. Name the columns and the goal. This is a guess to start from:")
    print(columns.command(args.file, found))
    return True


def _saved_run(folder: str) -> kqjax.Run | None:
    """None for the folder of a fit."""
    from kqjax.storage.fit_folder import FitFolder

    return None if FitFolder(folder).exists() else kqjax.load_run(folder)


def _policy(folder: str, run: kqjax.Run | None, index: int) -> kqjax.Policy:
    return run.policy(index) if run else kqjax.load_policy(folder, index)


def _environment(args: argparse.Namespace, run: kqjax.Run | None, index: int) -> kqjax.Config:
    from kqjax.envs.lookup import GYMNASIUM
    from kqjax.envs.task import DeviceTask

    if args.env:
        config = kqjax.configure(args.env)
    elif run:
        config = run.config_of(index)
    else:
        raise InputError("a fit has no environment. Name one with --env")
    if not (getattr(args, "gymnasium", False) and isinstance(config.task, DeviceTask)):
        return config
    if config.task.description["env_params"]:
        raise InputError(
            "this run has gymnax env_params, which Gymnasium cannot take. Name one with --env"
        )
    return kqjax.configure(GYMNASIUM + config.task.name)


def _set_up(args: argparse.Namespace) -> dict[str, Any]:
    """Prepare the process for training. Returns the options that all training commands share."""
    cluster = (args.coordinator, args.processes, args.process_id)
    if None in cluster and cluster != (None, None, None):
        raise InputError("--coordinator, --processes and --process-id go together")
    # tune_cpu sets this too, but only after NumPy has started its own OpenBLAS.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and tracing make millions of objects that stay, and the collector would scan them all.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    kqjax.tune_cpu(args.cores, cache=not args.no_cache)
    if args.coordinator:
        from kqjax.engines.process import join_hosts

        join_hosts(*cluster)
    return {"batching": args.batching, "memory_gb": args.memory_gb, "progress": not args.quiet}


def _new_run(args: argparse.Namespace) -> tuple[kqjax.Config, dict[str, Any]]:
    options = _set_up(args) | {"seeds": args.seeds, "seed": args.seed, "overwrite": args.overwrite}
    steps = {} if args.steps is None else {"steps": args.steps}
    config = kqjax.configure(args.source, **flags.settings(args.set) | steps)
    return config, options | {"out": _unused_folder(args.source) if args.out is None else args.out}


def _unused_folder(source: str) -> str:
    stem = Path("runs") / re.sub(
        r"[^\w.-]", "-", re.sub(r"\.(toml|csv|txt|parquet)$", "", Path(source).name)
    )
    names = itertools.chain([str(stem)], (f"{stem}-{n}" for n in itertools.count(2)))
    return next(name for name in names if not os.path.exists(name))


def _train(args: argparse.Namespace, folder: str, train: Callable[..., kqjax.Run]) -> int:
    import jax

    from kqjax.cli import tables
    from kqjax.storage.tensorboard import Board

    run = train(callback=Board(folder) if args.tensorboard else None)
    if jax.process_index() == 0:
        tables.print_run(run, folder)
    return int(all(result["stopped_at"] is not None for result in run.summary["results"]))
