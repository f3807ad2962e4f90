"""Learning curves."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogFormatter

from kqjax.plots.figure import NotebookFigure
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


def curves(run: Run) -> Figure:
    """Return, normalized Bellman error and model order over steps: each seed thin, their mean bold.

    A sweep shows its six best points.
    """
    figure = NotebookFigure(figsize=(13, 3.6), layout="constrained")
    summary, metrics, ranking = run.summary, run.metrics, run.ranking
    for panel, (name, title) in zip(figure.subplots(1, len(_PANELS)), _PANELS.items(), strict=True):
        for rank, point in enumerate(ranking[:_MOST_POINTS]):
            steps, color = metrics["step"][0], f"C{rank}"
            values = np.ma.masked_invalid(metrics[name][point["indices"]].astype(float))
            label = ", ".join(f"{key} = {value}" for key, value in point["settings"].items())
            for line in values:
                panel.plot(*_known(steps, line), color=color, alpha=0.3, linewidth=0.7)
            mean = _known(steps, values.mean(axis=0))
            panel.plot(*mean, ".-", color=color, linewidth=2, label=label)
        if name == "normalized_bellman_error" and np.any(metrics[name] > 0):
            panel.set_yscale("log")
            panel.yaxis.set_major_formatter("{x:g}")
            panel.yaxis.set_minor_formatter(_PlainMinorLabels())
        panel.set(title=title, xlabel="steps")
        panel.xaxis.set_major_formatter(EngFormatter(sep=""))
        panel.grid(alpha=0.25)
    seeds = summary["seeds"]
    shown = f"{len(seeds)} seeds, and their mean in bold" if len(seeds) > 1 else f"seed {seeds[0]}"
    title = f"{summary['env']}, {summary['rule']}: {shown}"
    if summary["grid"] and ranking:
        entries = figure.axes[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    if len(ranking) > _MOST_POINTS:
        title += f"; the best {_MOST_POINTS} of {len(ranking)} settings"
    figure.suptitle(title)
    return figure


def _known(steps: np.ndarray, values: np.ma.MaskedArray) -> tuple[np.ndarray, np.ndarray]:
    """The points that have a value: a stretch in which no episode ended has no return."""
    return steps[~np.ma.getmaskarray(values)], values.compressed()
