"""The command line."""

import argparse
import itertools
import os
import re
import sys
import tomllib
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax

import kqjax
from kqjax import tables
from kqjax.configuration import presets
from kqjax.envs import lookup
from kqjax.errors import InputError
from kqjax.runs import process
from kqjax.runs.driver import BATCHINGS


def main(argv: Sequence[str] | None = None) -> int:
    """Gives 0; 1 if a write failed or every seed was stopped; 2 for bad input; 130 on Ctrl-C."""
    try:
        args = _parser().parse_args(argv)
        sys.path.append(os.getcwd())  # where a module:Name is most likely to be
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            return args.command(args) or 0
    except InputError as error:
        _say(f"error: {error}")
        return 2
    except OSError as error:
        _say(f"error: {error.strerror if error.strerror and not error.filename else error}")
        return 1
    except KeyboardInterrupt as interrupt:
        _say(
            f"interrupted; {interrupt}. Continue with kqjax resume"
            if interrupt.args
            else "interrupted"
        )
        return 130


def _say(text: str) -> None:
    print("kqjax:", " ".join(text.splitlines()), file=sys.stderr)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # A later flag must not be able to break a script that abbreviated an earlier one.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="kqjax", description="Kernel Q-learning in JAX.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, function: Any) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=function.__doc__, description=function.__doc__)
        sub.set_defaults(command=function)
        return sub

    train, sweep = command("train", _train), command("sweep", _sweep)
    resume, evaluate, plot = (
        command("resume", _resume),
        command("eval", _eval),
        command("plot", _plot),
    )
    export = command("export", _export)
    command("presets", _presets)

    for sub in (train, sweep):
        sub.add_argument(
            "source",
            help="a preset, a TOML file, an environment's id, gymnasium:ID, or module:Name",
        )
        sub.add_argument(
            "--seeds", type=_value, default=1, metavar="N", help="how many seeds (default: 1)"
        )
        sub.add_argument(
            "--seed", type=_value, default=0, metavar="FIRST", help="the first seed (default: 0)"
        )
        sub.add_argument("--steps", type=_value, metavar="N", help="steps for each seed")
        sub.add_argument(
            "--out", metavar="DIR", help="the run folder (default: a new one under runs/)"
        )
        sub.add_argument("--overwrite", action="store_true", help="replace the run in DIR")
        sub.add_argument(
            "--set",
            nargs="+",
            action="extend",
            default=[],
            metavar="KEY=VALUE",
            help="change settings",
        )
    sweep.add_argument(
        "--grid",
        nargs="+",
        action="extend",
        required=True,
        metavar="KEY=A,B",
        help="the values to try",
    )
    for sub in (resume, evaluate, plot, export):
        sub.add_argument("folder", metavar="DIR", help="a run folder")
    resume.add_argument(
        "--steps", type=_value, metavar="TOTAL", help="extend the run to this many steps"
    )
    for sub in (resume, evaluate, plot):
        sub.add_argument(
            "--env",
            metavar="SOURCE",
            help="the environment, if it was an object or is to be another",
        )
    for sub in (train, sweep, resume):
        sub.add_argument(
            "--batching", choices=BATCHINGS, default="auto", help="how a device runs its seeds"
        )
        sub.add_argument(
            "--cores", type=int, metavar="N", help="CPU cores to spread seeds over (default: all)"
        )
        sub.add_argument(
            "--memory-gb",
            type=float,
            metavar="GB",
            help="memory to plan with (default: what is free)",
        )
        sub.add_argument("--quiet", action="store_true", help="show no progress")
        sub.add_argument(
            "--coordinator",
            metavar="HOST:PORT",
            help="process 0's address, to train on several hosts",
        )
        sub.add_argument("--processes", type=int, metavar="N", help="the number of processes")
        sub.add_argument(
            "--process-id", type=int, metavar="K", help="this process's number, from 0"
        )

    evaluate.add_argument(
        "--episodes", type=_value, default=100, metavar="N", help="for each policy (default: 100)"
    )
    evaluate.add_argument("--seed", type=_value, default=0, help="decides the starts (default: 0)")
    evaluate.add_argument("--index", type=int, help="the one job to evaluate (default: all)")
    evaluate.add_argument(
        "--gymnasium", action="store_true", help="use Gymnasium's environment of the same id"
    )
    for sub in (plot, export):
        sub.add_argument("--index", type=int, default=0, help="which job (default: 0)")
    plot.add_argument(
        "--axes", type=int, nargs=2, metavar=("X", "Y"), help="the observation's coordinates to map"
    )
    plot.add_argument(
        "--at",
        type=float,
        nargs="+",
        metavar="V",
        help="an observation that the slice goes through",
    )
    plot.add_argument("--animate", action="store_true", help="also write rollout.gif")
    plot.add_argument("--out", metavar="DIR", help="where to write (default: the run folder)")
    export.add_argument("file", help="the .npz file to write")
    export.add_argument("--overwrite", action="store_true", help="replace the file")
    size = export.add_mutually_exclusive_group()
    size.add_argument("--atoms", type=int, metavar="N", help="compress to at most N atoms")
    size.add_argument("--budget", type=float, help="compress within this Hilbert distance")
    return parser


def _value(text: str) -> Any:
    """A TOML value; or numbers as people type them (.5, or 1,2,3); or else the text itself."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        pass
    try:
        numbers = [float(part) for part in text.strip("[]()").split(",")]
    except ValueError:
        return {"True": True, "False": False}.get(text, text)
    return numbers if "," in text else numbers[0]


def _pairs(items: list[str]) -> list[tuple[str, str]]:
    for item in items:
        if "=" not in item:
            raise InputError(f"'{item}' must have the form KEY=VALUE")
    return [(key.strip(), text.strip()) for key, _, text in (item.partition("=") for item in items)]


def _set_up(args: argparse.Namespace) -> dict[str, Any]:
    """Prepare the process for training. Returns the options that all training commands share."""
    cluster = (args.coordinator, args.processes, args.process_id)
    if None in cluster and cluster != (None, None, None):
        raise InputError("--coordinator, --processes and --process-id go together")
    os.environ.setdefault(
        "OPENBLAS_NUM_THREADS", "1"
    )  # its idle threads would spin on the seeds' cores
    process.tune_cpu(args.cores)
    if args.coordinator:
        process.join_hosts(*cluster)
    return {"batching": args.batching, "memory_gb": args.memory_gb, "progress": not args.quiet}


def _new_run(args: argparse.Namespace) -> tuple[kqjax.Config, dict[str, Any]]:
    options = _set_up(args)
    overrides: dict[str, Any] = {}
    for key, text in _pairs(args.set):
        table, dot, name = key.partition(".")
        if dot and table in lookup.KEYS:
            overrides[table] = {**overrides.get(table, {}), name: _value(text)}
        else:
            overrides[key] = _value(text)
    if args.steps is not None:
        overrides["steps"] = args.steps
    config = kqjax.configure(args.source, **overrides)
    if args.out is None:
        stem = Path("runs") / re.sub(r"[^\w.-]", "-", Path(args.source).name.removesuffix(".toml"))
        names = itertools.chain([str(stem)], (f"{stem}-{n}" for n in itertools.count(2)))
        args.out = next(name for name in names if not os.path.exists(name))
    return config, options | {
        "seeds": args.seeds,
        "seed": args.seed,
        "out": args.out,
        "overwrite": args.overwrite,
    }


def _finish(run: kqjax.Run, folder: str) -> int:
    if jax.process_index() == 0:
        tables.print_run(run, folder)
    return int(all(result["stopped_at"] is not None for result in run.summary["results"]))


def _train(args: argparse.Namespace) -> int:
    """Train one or more seeds."""
    config, options = _new_run(args)
    return _finish(kqjax.train(config, **options), args.out)


def _sweep(args: argparse.Namespace) -> int:
    """Train on a grid of settings, and rank its points."""
    grid = {
        key: [_value(item) for item in re.findall(r"\[.*?\]|[^,\s]+", text)]
        for key, text in _pairs(args.grid)
    }
    config, options = _new_run(args)
    return _finish(kqjax.sweep(config, grid, **options), args.out)


def _resume(args: argparse.Namespace) -> int:
    """Continue or extend a run."""
    options = _set_up(args)
    return _finish(
        kqjax.resume(args.folder, steps=args.steps, env=args.env, **options), args.folder
    )


def _eval(args: argparse.Namespace) -> None:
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


def _plot(args: argparse.Namespace) -> None:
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
        animation.save(out / "rollout.gif", writer="pillow", dpi=70)
        print(out / "rollout.gif")


def _export(args: argparse.Namespace) -> None:
    """Write one policy to a file that NumPy alone can run."""
    if os.path.exists(os.path.expanduser(args.file)) and not args.overwrite:
        raise InputError(f"{args.file} exists. Choose another name, or pass --overwrite")
    policy = kqjax.load_policy(args.folder, args.index)
    if args.atoms is not None or args.budget is not None:
        policy = policy.compress(atoms=args.atoms, budget=args.budget)
    kqjax.save_policy(policy, args.file)
    print(f"{args.file}: {policy.order} atoms")


def _presets(args: argparse.Namespace) -> None:
    """List the presets."""
    for name, description in presets().items():
        print(f"{name:14}{description}")
