"""How well a fit's model follows its log, and what the new controller would have done."""

import os
import textwrap

import numpy as np
from matplotlib.figure import Figure

from kqjax.plots.figure import NotebookFigure
from kqjax.storage.fit_folder import FitFolder

_MOST_PANELS = 8  # of observations, and of actions


def held_out(folder: str | os.PathLike[str]) -> Figure:
    """Segments of a log that its fit did not see, from the fit's ``folder``.

    On the left is the model's open-loop prediction under the logged actions. On the right is the
    new controller, in closed loop with the model, beside the logged one.

    Raises:
        InputError: if the folder holds no such segments.
    """
    found = FitFolder(folder).segments()
    set_points = dict(found["tracked"].tolist())
    shown = [i for i in range(found["logged"].shape[-1]) if i not in set_points.values()]
    panels = [("observation", "", i) for i in shown[:_MOST_PANELS]]
    panels += [("action", "_actions", i) for i in range(len(found["action_names"]))][:_MOST_PANELS]
    figure = NotebookFigure(figsize=(11, 0.8 + 1.7 * len(panels)), layout="constrained")
    axes = figure.subplots(len(panels), 2, sharex=True, sharey="row", squeeze=False)
    logged = np.isfinite(found["logged"][..., 0])

    def line(name: str, i: int) -> tuple[np.ndarray, np.ndarray]:
        """The segments one after another, with a gap between them."""
        parts = [
            np.r_[x[inside], np.nan]
            for x, inside in zip(found[name][..., i].T, logged.T, strict=True)
        ]
        return found["hold"] * np.arange(sum(map(len, parts))), np.concatenate(parts)

    for (left, right), (kind, suffix, i) in zip(axes, panels, strict=True):
        for panel in (left, right):
            panel.plot(*line(f"logged{suffix}", i), color="black", linewidth=1, label="logged")
        right.plot(*line(f"new{suffix}", i), color="C1", label="new controller")
        if kind == "observation":
            left.plot(*line("predicted", i), color="C0", label="predicted")
            if i in set_points:
                right.plot(*line("logged", set_points[i]), "C2--", label="set point")
        # Names come from users' files, so a dollar sign in one is no formula.
        left.set_ylabel(textwrap.fill(str(found[f"{kind}_names"][i]), 22), parse_math=False)
    for top, bottom, title in zip(axes[0], axes[-1], ("Open loop", "Closed loop"), strict=True):
        top.set_title(title)
        top.legend(fontsize="small")
        bottom.set_xlabel("rows of held-out segments")
    return figure
