"""Maps of the value and the greedy action."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kqjax.actions import Actions
from kqjax.plots import plane
from kqjax.plots.figure import NotebookFigure
from kqjax.policy import Policy

_RESOLUTION = 160


def maps(
    policy: Policy, *, axes: Sequence[int] | None = None, at: Sequence[float] | None = None
) -> Figure:
    """The value and the greedy action over the observations, with the atoms as dots.

    An observation (cos θ, sin θ, v) is drawn by angle and velocity. Any other is drawn along two
    ``axes``, by default the first two, through the observation ``at``, by default the atoms'
    median. Atoms fade with their distance from that slice.
    """
    view, space = plane.choose(policy, axes, at), policy.actions
    figure = NotebookFigure(figsize=(5.2 * (1 + space.dimension), 4.2), layout="constrained")
    panels = figure.subplots(1, 1 + space.dimension)
    actions = draw_value(panels[0], policy, view)
    for i, panel in enumerate(panels[1:]):
        values = np.reshape(actions, (_RESOLUTION, _RESOLUTION, -1))[..., i]
        title = "Greedy action" + (f"[{i}]" if space.dimension > 1 else "")
        _draw(panel, view, values, title, **_action_colors(space, i))
    figure.suptitle(f"Dots are the {policy.order} atoms{view.caption}")
    return figure


def draw_value(panel: Axes, policy: Policy, view: plane.Plane) -> np.ndarray:
    """Draw the value map. Returns the greedy actions that it had to find."""
    obs = _observations(policy, view)
    actions = np.asarray(policy(obs))
    _draw(panel, view, policy.q(obs, actions), "Value", cmap="viridis")
    return actions


def _action_colors(space: Actions, i: int) -> dict[str, Any]:
    if not space.discrete:
        return {"cmap": "coolwarm", "vmin": space.low[i], "vmax": space.high[i]}
    numbers = space.first + np.arange(space.width)
    colors = colormaps["coolwarm"].resampled(space.width)
    return {"cmap": colors, "ticks": numbers, "vmin": numbers[0] - 0.5, "vmax": numbers[-1] + 0.5}


def _observations(policy: Policy, view: plane.Plane) -> np.ndarray:
    x, y = np.meshgrid(*(np.linspace(low, high, _RESOLUTION) for low, high in view.limits))
    return view.lift(x, y).reshape(*x.shape, *policy.obs_shape)


def _draw(
    panel: Axes, view: plane.Plane, values: Any, title: str, ticks: Any = None, **colors: Any
) -> None:
    (left, right), (bottom, top) = view.limits
    extent = (left, right, bottom, top)
    image = panel.imshow(np.asarray(values), origin="lower", extent=extent, aspect="auto", **colors)
    panel.figure.colorbar(image, ax=panel, ticks=ticks)
    x, y = view.project(view.atoms).T
    panel.scatter(
        x, y, s=9, c="black", edgecolors="white", linewidths=0.4, alpha=0.1 + 0.8 * view.nearness()
    )
    panel.set(title=title, xlabel=view.labels[0], ylabel=view.labels[1])
    panel.set(xlim=(left, right), ylim=(bottom, top))
