"""What a table holds, and a guess at the command that fits it."""

import re
import shlex
from typing import NamedTuple

import numpy as np

from kqjax.core.errors import InputError
from kqjax.logs import cells, screening
from kqjax.logs.sheets import Sheet

_TIME = re.compile(r"t$|time|date|clock|sec|elapsed")
_ACTION = re.compile(r"[uqa]\d*$|act|heater|torque|force|valve|command|cmd|pwm|duty|power|throttle")
_SET_POINT = re.compile(r"setp|sp\d*$|ref|target|goal")
_REWARD = re.compile(r"r$|rew|score")


class Column(NamedTuple):
    name: str
    values: np.ndarray  # the finite ones; none, if it holds text

    def looks_like(self, pattern: re.Pattern[str]) -> bool:
        return bool(pattern.match(screening.key(self.name)))


def columns_of(sheet: Sheet, decimal: str | None) -> list[Column]:
    names = [x for x in sheet.header if x.strip() and sheet.header.count(x) == 1]
    texts = sheet.cells(names).columns
    try:
        mark = decimal or cells.decimal_mark(texts, sheet.name)
    except InputError:  # a column of dates or remarks may hold either
        mark = "."
    parsed = (cells.numbers(text.split("\n"), mark)[0] for text in texts)
    return [Column(cells.tidy(x), y[np.isfinite(y)]) for x, y in zip(names, parsed, strict=True)]


def command(files: list[str], columns: list[Column]) -> str:
    """By the columns' names. Without telling ones, the action is that with the fewest values."""
    left, words = list(columns), ["kqjax", "fit", *files]

    def take(flag: str, found: list[Column]) -> list[Column]:
        words.extend([flag, *(x.name for x in found)] if found and flag else [])
        left[:] = [x for x in left if all(x is not y for y in found)]
        return found

    rising = [x for x in left[:1] if len(x.values) > 2 and np.all(np.diff(x.values) > 0)]
    take(
        "--time",
        [
            x
            for x in left
            if x.looks_like(_TIME)
            and np.mean(np.diff(x.values, prepend=-np.inf) > 0 if len(x.values) else 1) > 0.8
        ][:1]
        or rising,
    )
    for flag, pattern in (("--episode", screening.EPISODE), ("--terminal", screening.TERMINAL)):
        take(flag, [x for x in left if pattern.fullmatch(screening.key(x.name))][:1])
    take("", [x for x in left if len(np.unique(x.values)) < 2 or "next" in x.name.lower()])
    reward = take("--reward", [x for x in left if x.looks_like(_REWARD)][:1])
    take("", [x for x in left if x.looks_like(_SET_POINT)])
    plainest = sorted(left, key=lambda x: len(np.unique(x.values)))[:1]
    take("--actions", [x for x in left if x.looks_like(_ACTION)][: len(left) - 1] or plainest)
    observations = take("--observations", list(left))
    if observations and not reward:
        words += ["--track", f"{observations[0].name}={np.median(observations[0].values):.4g}"]
    return shlex.join(words)
