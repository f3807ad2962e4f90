"""What a table holds, and a guess at the command that fits it."""

import re
import shlex
import warnings
from typing import NamedTuple

import numpy as np

from kqjax.core.errors import InputError
from kqjax.logs import cells, clock, screening
from kqjax.logs.tables import Table

_ACTION = re.compile(r"[uqa]\d*$|act|heater|torque|force|valve|command|cmd|pwm|duty|power|throttle")
_SET_POINT = re.compile(r"setp|sp\d*$|ref|target|goal")
_REWARD = re.compile(r"r$|rew|score")


class Column(NamedTuple):
    name: str
    values: np.ndarray  # the finite ones; none, if it holds text
    is_the_time: bool

    @property
    def counts_the_rows(self) -> bool:
        """As a counter or a second clock does."""
        steps = np.diff(self.values)
        usual = np.median(steps) if len(steps) > 2 else 0
        return bool(usual != 0 and np.mean(np.abs(steps / usual - 1) < 0.1) > 0.8)

    def looks_like(self, pattern: re.Pattern[str]) -> bool:
        return bool(pattern.match(screening.key(self.name)))


def columns_of(table: Table) -> list[Column]:
    titles = [x for x in table.header if x.strip() and table.header.count(x) == 1]
    time, found = clock.unnamed(table, titles), []
    for title in titles:
        try:
            with warnings.catch_warnings(action="ignore"):
                values = table.numbers(title)
        except InputError:
            values = np.zeros(0)
        found.append(Column(cells.tidy(title), values[np.isfinite(values)], title == time))
    return found


def command(files: list[str], columns: list[Column]) -> str:
    """By the columns' names. Without telling ones, the action is that with the fewest values."""
    left, words = list(columns), ["kqjax", "fit", *files]

    def take(flag: str, found: list[Column]) -> list[Column]:
        words.extend([flag, *(x.name for x in found)] if found and flag else [])
        left[:] = [x for x in left if all(x is not y for y in found)]
        return found

    take("--time", [x for x in left if x.is_the_time])
    for flag, pattern in (("--episode", screening.EPISODE), ("--terminal", screening.TERMINAL)):
        take(flag, [x for x in left if pattern.fullmatch(screening.key(x.name))][:1])
    take("", [x for x in left if len(np.unique(x.values)) < 2 or "next" in x.name.lower()])
    reward = take("--reward", [x for x in left if x.looks_like(_REWARD)][:1])
    take("", [x for x in left if x.counts_the_rows])
    set_points = take("", [x for x in left if x.looks_like(_SET_POINT)])
    plainest = sorted(left, key=lambda x: len(np.unique(x.values)))[:1]
    take("--actions", [x for x in left if x.looks_like(_ACTION)][: len(left) - 1] or plainest)
    observations = take("--observations", list(left))
    if observations and not reward:
        wanted = set_points[0].name if set_points else f"{np.median(observations[0].values):.4g}"
        words += ["--track", f"{observations[0].name}={wanted}"]
    return shlex.join(words)
