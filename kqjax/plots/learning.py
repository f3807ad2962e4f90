"""Learning curves."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from kqjax.plots.figure import NotebookFigure
from kqjax.runs.run import Run

_PANELS = {
    "eval_return": "Greedy return",
    "train_return": "Return during training",
    "normalized_bellman_error": "Bellman error / Hilbert norm",
    "model_order": "Model order",
}
_MOST_POINTS = 6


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
            for line in values:  # a stretch in which no episode ended has no return
                panel.plot(
                    steps[~np.ma.getmaskarray(line)],
                    line.compressed(),
                    color=color,
                    alpha=0.3,
                    linewidth=0.7,
                )
            mean = values.mean(axis=0)
            known = steps[~np.ma.getmaskarray(mean)]
            panel.plot(known, mean.compressed(), ".-", color=color, linewidth=2, label=label)
        if name == "normalized_bellman_error" and np.any(metrics[name] > 0):
            panel.set_yscale("log")
        panel.set(title=title, xlabel="steps")
        panel.xaxis.set_major_formatter(EngFormatter(sep=""))
        panel.grid(alpha=0.25)
    title = f"{summary['env']}, {summary['rule']}: {len(summary['seeds'])} seed(s)"
    if summary["grid"] and ranking:
        figure.legend(
            *figure.axes[0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=3,
            frameon=False,
        )
        title += f", best {min(len(ranking), _MOST_POINTS)} of {len(ranking)} settings"
    figure.suptitle(title)
    return figure
