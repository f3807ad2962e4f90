"""The manual's tables, from stored rows."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

import kqjax
from benchmarks.run.cases import Case, Row

Results = dict[Case, list[Row]]
_LOOP_LIMITS = 1.05, 1.25, 1.25, 0.5, 2, 3
_STEADY = 0.15  # of the best evaluation's size
# Order, loss and return, from the table of Koppel, Tolstaya, Stump and Ribeiro.
_PRINTED = [
    (137.17, 0.79, -1194.35),
    (111.71, 22.26, -1493.65),
    (636.2, 0.99, -160.01),
    (749.75, 2.92, -150.36),
    (134.14, 0.72, -1258.43),
    (257.71, 14.5, -1258.45),
    (684.39, 0.61, -180.37),
    (772.69, 1.88, -247.17),
    (44.54, 0.41, -20.61),
    (67.0, 0.92, 85.43),
    (71.22, 0.76, 94.72),
    (87.56, 0.81, 94.75),
    (36.53, 0.29, -21.41),
    (58.42, 0.21, 80.92),
    (57.26, 0.48, 94.96),
    (63.13, 0.42, 94.83),
]


def _table(heading: str, lines: Iterable[Iterable[Any]]) -> str:
    names = heading.split("; ")
    rows = [names, ["---"] * len(names), *lines]
    text = "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)
    return re.sub(r"(?<=[ \[(])-(?=\d)", "−", text)


def _figure(x: float) -> str:
    if math.isinf(x):
        return "never"
    return f"{x:,.{2 if abs(x) < 10 else 1 if abs(x) < 200 else 0}f}"


def _each(values: list[float]) -> str:
    return "; ".join(map(_figure, values))


def scores(results: Results) -> str:
    def line(case: Case, rows: list[Row]) -> list[Any]:
        found, curves = [x["score"] for x in rows], [x["evaluations"] for x in rows]
        steady = sum(x[-1] >= max(x) - _STEADY * abs(max(x)) for x in curves)
        rules = ", ".join(sorted({x["rule"] for x in rows}))
        name = case.task + case.method.removeprefix("kqjax") * (" at " in case.method)
        steps = f"{case.steps:,}" if case.steps else "preset"
        seconds = np.median([x["train_seconds"] for x in rows])
        compiling = max(x["compile_seconds"] for x in rows)
        figures = [_figure(np.median(found)), _each(found), f"{steady} of {len(rows)}"]
        return [name, steps, rules, *figures, f"{compiling:.0f}", f"{seconds:.0f}"]

    heading = "task; steps; rule; median; each seed; steady; compiling, s; training, s"
    return _table(heading, (line(*item) for item in results.items()))


def ablations(results: Results) -> str:
    found = {(case.task, case.method): [x["score"] for x in rows] for case, rows in results.items()}

    def cell(task: str, method: str) -> str:
        return f"{_figure(np.mean(found[task, method]))} ({_each(found[task, method])})"

    lines = (
        [method.removeprefix("without "), task, cell(task, "kqjax"), cell(task, method)]
        for task, method in found
        if method != "kqjax" and (task, "kqjax") in found
    )
    return _table("mechanism; task; with it; without", lines)


def races(results: Results) -> str:
    sides: dict[tuple, list] = {}
    for case, rows in results.items():
        seconds = [x["seconds"] or math.inf for x in rows]
        side = np.median(seconds), max(x["compile_seconds"] for x in rows), seconds
        sides.setdefault((case.task.removeprefix("gymnasium:"), case.goal), []).append(side)
    lines, ratios = [], []
    for (task, goal), (ours, theirs) in (x for x in sides.items() if len(x[1]) == 2):
        ratios.append([theirs[0] / ours[0], sum(theirs[:2]) / sum(ours[:2])])
        cells = [f"{_figure(x[0])} ({_each(x[2])})" for x in (ours, theirs)]
        compiling = f"{ours[1]:.0f}; {theirs[1]:.0f}"
        lines.append([f"{task}, {goal:,}", *cells, compiling, *(f"{x:.1f}" for x in ratios[-1])])
    means = np.prod(np.reshape(ratios, (-1, 2)), axis=0) ** (1 / max(len(ratios), 1))
    heading = "task, goal; kqjax, s; SAC, s; compiling each, s; times faster; with compilation"
    return _table(heading, [*lines, ["geometric mean", "", "", "", *(f"{x:.1f}" for x in means)]])


def loops(results: Results) -> str:
    def line(case: Case, rows: list[Row]) -> list[Any]:
        pi, ours = (np.array([list(x[k].values()) for x in rows]) for k in ("pi", "ours"))
        shown = np.c_[ours[:, :3] / pi[:, :3], 100 * ours[:, 3:]]
        passed = np.all(shown <= _LOOP_LIMITS, axis=1)
        return [case.task, case.method, *map(_each, shown.T), f"{passed.sum()} of {len(rows)}"]

    heading = (
        "plant; made; error over the PI's; at 0.7 of the gain; at 1.3; offset, %; swing, %; "
        "shortfall, %; within all limits"
    )
    return _table(heading, (line(*item) for item in results.items()))


def verdicts(results: Results) -> str:
    rows = [row for found in results.values() for row in found]
    truths = np.digitize([x["score"] for x in rows], (-0.1, 0, 0.2))
    said = np.array([x["verdict"] for x in rows])
    lines = (
        [name, *np.bincount(truths[said == name], minlength=4)[::-1]]
        for name in ("better", "same", "worse", "unknown")
    )
    return _table("verdict; true gain above 20%; 0 to 20%; -10% to 0; below -10%", lines)


def _median(rows: list[Row], name: str, digits: int) -> str:
    """With its 95% bootstrap interval."""
    from kqjax.runs.report.statistics import bootstrap_interval

    known = np.array([x[name] for x in rows if x[name] is not None])
    low, high = bootstrap_interval(known, lambda x: np.median(x, axis=-1))
    return f"{np.median(known):.{digits}f} [{low:.{digits}f}, {high:.{digits}f}]"


def paper(results: Results) -> str:
    def line(case: Case, rows: list[Row]) -> list[Any]:
        number, config = int(case.task.removeprefix("paper-")), kqjax.configure(case.task)
        (order, loss, reward), car = _PRINTED[number - 1], number > 8
        return [
            *(number, config.rule, config.replay, config.behaviour),
            *(_median(rows, "order", 0), order, _median(rows, "loss", 2), loss),
            *(_median(rows, "train_return", int(car)), reward, _median(rows, "score", 1)),
            sum(x["score"] >= 90 for x in rows) if car else "",
        ]

    heading = (
        "row; rule; replay; behaviour; order; printed; loss; printed; training return; printed; "
        "final greedy return; seeds ≥ 90"
    )
    return _table(heading, (line(*item) for item in results.items()))


def filled(page: str, suite: str, table: str) -> str:
    """``page`` with ``table`` after the line ``<!-- suite -->``, in place of the one there."""
    mark = f"<!-- {suite} -->\n\n"
    return re.sub(re.escape(mark) + r"(\|.*\n)*", lambda _: mark + table, page)
