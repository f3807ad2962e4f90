"""Learning curves."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogFormatter

from kqjax.core.errors import InputError, suggest
from kqjax.plots.figure import NotebookFigure
from kqjax.runs.report.statistics import bootstrap_interval, interquartile_mean
from kqjax.runs.run import Run

_PANELS = {
    "eval_return": "Greedy return",
    "train_return": "Return during training",
    "normalized_bellman_error": "Bellman error / Hilbert norm",
    "model_order": "Model order",
}
_MOST_POINTS = 6


class _PlainMinorLabels(LogFormatter):
    """0.02 for 2×10⁻², on the ticks that Matplotlib chooses to label."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def curves(
    run: Any, *, metric: str | None = None, ax: Axes | None = None, against: str = "step"
) -> Figure:
    """Learning curves: the interquartile mean over seeds, in a band of its 95% interval.

    Args:
        run: a ``Run``, the curves that ``learn`` gives under ``vmap``, or several of either, as a
            list or as a dict by label. A sweep shows its six best points.
        metric: the one to draw. By default, returns, the Bellman error and the model order.
        ax: Matplotlib's axes to draw one metric in, by default ``eval_return``.
        against: "step", or a run's "seconds".

    Raises:
        InputError: for an unknown metric.
    """
    names = [metric or "eval_return"] if metric or ax else list(_PANELS)
    lines = _lines(run)
    for name in (*names, against):
        if any(name not in columns for columns in lines.values()):
            known = next(iter(lines.values()))
            raise InputError(f"there is no metric '{name}'.{suggest(name, known)}")
    size = (max(3.25 * len(names), 6), 3.6)
    figure: Any = ax.figure if ax else NotebookFigure(figsize=size, layout="constrained")
    panels = [ax] if ax else figure.subplots(1, len(names), squeeze=False)[0]
    for panel, name in zip(panels, names, strict=True):
        for label, columns in lines.items():
            _draw(panel, columns[against][0], columns[name].astype(float), label)
        if "bellman" in name and any(np.any(x[name] > 0) for x in lines.values()):
            panel.set_yscale("log")
            panel.yaxis.set_major_formatter("{x:g}")
            panel.yaxis.set_minor_formatter(_PlainMinorLabels())
        panel.set(title=_PANELS.get(name, name), xlabel="steps" if against == "step" else against)
        panel.xaxis.set_major_formatter(EngFormatter(sep="") if against == "step" else "{x:g}")
        panel.grid(alpha=0.25)
    shown = (panels[0].get_lines()[-len(lines) :], list(lines))
    where: dict[str, Any] = {"loc": "outside lower center", "ncols": 3, "frameon": False}
    legend = panels[0].legend(*shown) if len(names) == 1 else figure.legend(*shown, **where)
    for text in legend.get_texts():
        text.set_parse_math(False)  # a dollar sign in a label is no formula
    return figure


def _lines(runs: Any, label: str | None = None) -> dict[str, dict[str, np.ndarray]]:
    """For each line's label, its columns as [seed, evaluation]."""
    if isinstance(runs, Run):
        summary, frame, found = runs.summary, runs.to_frame(), {}
        if not runs.ranking:
            raise InputError("the run has no metrics yet")
        for point in runs.ranking[:_MOST_POINTS]:
            words = [f"{key} = {value}" for key, value in point["settings"].items()]
            usual = words or [summary["env"], summary["rule"], f"{len(summary['seeds'])} seed(s)"]
            rows = frame[frame["index"].isin(point["indices"])]
            columns = {k: x.to_numpy().reshape(len(point["indices"]), -1) for k, x in rows.items()}
            found[", ".join(usual if label is None else [label, *words])] = columns
        return found
    if isinstance(runs, Mapping) and "step" in runs:
        return {label or "": {k: np.reshape(x, (-1, np.shape(x)[-1])) for k, x in runs.items()}}
    named = runs.items() if isinstance(runs, Mapping) else ((None, x) for x in runs)
    found = {}
    for name, one in named:
        for text, columns in _lines(one, None if name is None else str(name)).items():
            found[f"{text} ({len(found) + 1})" if text in found else text] = columns
    return found


def _draw(panel: Axes, x: np.ndarray, values: np.ndarray, label: str) -> None:
    """A segment in which no episode ended has no return, so each point takes the seeds that do."""
    known = [(at, y[np.isfinite(y)]) for at, y in zip(x, values.T, strict=True)]
    rows = [(at, interquartile_mean(y), *bootstrap_interval(y)) for at, y in known if len(y)]
    at, middle, low, high = np.array(rows, float).reshape(-1, 4).T
    (line,) = panel.plot(at, middle, ".-", linewidth=2, label=label)
    panel.fill_between(at, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
