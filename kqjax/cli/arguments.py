"""The commands' flags."""

import argparse
import sys
from collections.abc import Callable
from typing import Any, NoReturn

from kqjax.cli import commands
from kqjax.config.flags import value
from kqjax.core.errors import InputError

Add = Callable[..., Any]  # a parser's add_argument
_MANY: dict[str, Any] = {"nargs": "+", "action": "extend"}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # A later flag must not be able to break a script that abbreviated an earlier one.
        super().__init__(allow_abbrev=False, **options)

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        """A formula often starts with a minus sign, which would pass for a flag."""
        words = list(sys.argv[1:] if args is None else args)
        for i in reversed(range(len(words) - 1)):
            if words[i] == "--reward" and not words[i + 1].startswith("--"):
                words[i : i + 2] = [f"--reward={words[i + 1]}"]
        return super().parse_args(words, namespace)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="kqjax", description="Kernel Q-learning in JAX.")
    choices = top.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, function: Callable[..., Any]) -> argparse.ArgumentParser:
        sub = choices.add_parser(name, help=function.__doc__, description=function.__doc__)
        sub.set_defaults(command=function)
        return sub

    _new_run(command("train", commands.train).add_argument)
    _sweep(command("sweep", commands.sweep).add_argument)
    _resume(command("resume", commands.resume).add_argument)
    _fit(command("fit", commands.fit).add_argument)
    _estimate(command("estimate", commands.estimate).add_argument)
    _eval(command("eval", commands.evaluate).add_argument)
    _plot(command("plot", commands.plot).add_argument)
    _export(command("export", commands.export))
    command("presets", commands.presets)
    return top


def _new_run(add: Add) -> None:
    add("source", help="a preset, a TOML file, an environment's id, gymnasium:ID, or module:Name")
    add("--seeds", type=value, default=1, metavar="N", help="how many seeds (default: 1)")
    add("--seed", type=value, default=0, metavar="FIRST", help="the first seed (default: 0)")
    add("--steps", type=value, metavar="N", help="steps for each seed")
    add("--out", metavar="DIR", help="the run folder (default: a new one under runs/)")
    add("--overwrite", action="store_true", help="replace the run in DIR")
    add("--set", **_MANY, default=[], metavar="KEY=VALUE", help="change settings")
    _placement(add)


def _sweep(add: Add) -> None:
    add("--grid", **_MANY, required=True, metavar="KEY=A,B", help="the values to try")
    _new_run(add)


def _resume(add: Add) -> None:
    _saved_run(add)
    add("--steps", type=value, metavar="TOTAL", help="extend the run to this many steps")
    _placement(add)


def _fit(add: Add) -> None:
    _log(add)
    add("--memory", type=value, metavar="N", help="past steps for the controller to keep")
    add("--hold", type=value, metavar="ROWS", help="how long the controller holds each action")
    add("--angles", nargs="*", metavar="COL", help="the observations that are angles")
    add("--robustness", type=float, default=1.0, help="from 0 to 1, with --track (default: 1)")
    add("--out", metavar="DIR", help="the folder to write (default: a new one under runs/)")
    add("--overwrite", action="store_true", help="replace the fit in DIR")
    add("--set", **_MANY, default=[], metavar="KEY=VALUE", help="change settings")
    _cache(add)


def _estimate(add: Add) -> None:
    add("folder", metavar="DIR", help="a run's or a fit's folder, or a policy file")
    _log(add)
    add("--index", type=int, default=0, help="which job (default: 0)")
    add("--discount", type=float, help="of the return (default: a fit's own, or 0.99)")
    add("--horizon", type=value, metavar="N", help="the steps that the return covers")
    _cache(add)


def _log(add: Add) -> None:
    add("file", nargs="+", metavar="FILE", help="a table, a folder, .npz, HDF5 or minari:ID")
    add("--observations", **_MANY, metavar="COL", help="the columns that were measured")
    add("--actions", **_MANY, metavar="COL", help="the columns that were then commanded")
    add("--reward", metavar="COL", help="the column of that action's reward, or a formula")
    add("--track", **_MANY, metavar="COL=VALUE", help="a set point, or the column of one")
    add("--effort", type=float, default=0.0, metavar="W", help="the weight on the actions' size")
    add("--moves", type=float, metavar="W", help="the weight on their changes")
    add("--limits", **_MANY, metavar="COL=LOW,HIGH", help="each action's (default: as logged)")
    add("--episode", metavar="COL", help="a column that changes with each episode")
    add("--time", metavar="COL", help="the column of the time, if that is not plain")
    add("--no-time", dest="time", action="store_const", const=False, help="use no time column")
    add("--terminal", metavar="COL", help="a column that is true where nothing follows")
    add("--encoding", help="of a file that is not Unicode, such as cp1252")
    add("--decimal", choices=(".", ","), help="the decimal mark, if the file leaves it unclear")


def _cache(add: Add) -> None:
    add("--no-cache", action="store_true", help="do not keep compiled programs on disk")


def _eval(add: Add) -> None:
    _saved_run(add)
    add("--episodes", type=value, default=100, metavar="N", help="for each policy (default: 100)")
    add("--seed", type=value, default=0, help="decides the starts (default: 0)")
    add("--index", type=int, help="the one job to evaluate (default: all)")
    add("--horizon", type=value, metavar="N", help="cut episodes after this many steps")
    add("--gymnasium", action="store_true", help="use Gymnasium's environment of the same id")


def _plot(add: Add) -> None:
    _saved_run(add)
    add("--index", type=int, default=0, help="which job to map (default: 0)")
    add("--axes", type=_axis, nargs=2, metavar=("X", "Y"), help="the observations to map")
    add("--metric", dest="axes", action="store_const", const="metric", help="map the metric's axes")
    add("--at", type=float, nargs="+", metavar="V", help="an observation for the slice to meet")
    add("--animate", action="store_true", help="also write rollout.gif")
    add("--out", metavar="DIR", help="where to write (default: the run folder)")


def _axis(text: str) -> int | str:
    return int(text) if text.lstrip("-").isdecimal() else text


def _export(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("folder", metavar="DIR", help="a run's or a fit's folder")
    sub.add_argument("file", help="the file to write: .npz, .onnx or .c")
    sub.add_argument("--index", type=int, default=0, help="which job (default: 0)")
    sub.add_argument("--overwrite", action="store_true", help="replace the file")
    size = sub.add_mutually_exclusive_group()
    size.add_argument("--atoms", type=int, metavar="N", help="compress to at most N atoms")
    size.add_argument("--budget", type=float, help="compress within this Hilbert distance")
    size.add_argument("--max-bytes", type=int, metavar="N", help="compress to fit this much flash")
    add = sub.add_argument
    add("--env", metavar="SOURCE", help="the environment to check a compressed policy in")
    add("--name", default="kqjax", help="what the C names begin with (default: kqjax)")
    add("--force", action="store_true", help="export a controller whose verdict is against it")
    add("--valid", **_MANY, default=[], metavar="COL=LOW,HIGH", help="a reading outside is a fault")
    add("--fallback", type=float, nargs="+", metavar="V", help="the action for a faulty reading")


def _saved_run(add: Add) -> None:
    add("folder", metavar="DIR", help="a run's or a fit's folder")
    add("--env", metavar="SOURCE", help="the environment, if it was an object or is to be another")


def _placement(add: Add) -> None:
    add("--batching", default="auto", help="how a device runs its seeds: sequential or vmap")
    add("--cores", type=int, metavar="N", help="CPU cores to spread seeds over (default: all)")
    add("--memory-gb", type=float, metavar="GB", help="memory to plan with (default: what is free)")
    _cache(add)
    add("--tensorboard", action="store_true", help="also write the metrics to DIR/tensorboard")
    add("--quiet", action="store_true", help="show no progress")
    add("--coordinator", metavar="HOST:PORT", help="process 0's address, to train on several hosts")
    add("--processes", type=int, metavar="N", help="the number of processes")
    add("--process-id", type=int, metavar="K", help="this process's number, from 0")
