"""Maps of a policy, and an animation of one of its episodes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kqjax.plots import plane
from kqjax.plots.figure import NotebookFigure
from kqjax.policy import Policy
from kqjax.runs.rollouts import task_for, trajectory

_RESOLUTION = 160
_MOST_FRAMES = 100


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
    obs = _observations(policy, view)
    actions = policy(obs)
    _draw(panels[0], view, policy.q(obs, actions), "Value", cmap="viridis")
    for i, panel in enumerate(panels[1:]):
        values = np.reshape(actions, (_RESOLUTION, _RESOLUTION, -1))[..., i]
        if space.discrete:
            numbers = space.first + np.arange(space.width)
            colors = colormaps["coolwarm"].resampled(space.width)
            _draw(
                panel,
                view,
                values,
                "Greedy action",
                numbers,
                cmap=colors,
                vmin=numbers[0] - 0.5,
                vmax=numbers[-1] + 0.5,
            )
        else:
            title = "Greedy action" + (f"[{i}]" if space.width > 1 else "")
            _draw(
                panel, view, values, title, cmap="coolwarm", vmin=space.low[i], vmax=space.high[i]
            )
    figure.suptitle(f"Dots are the {policy.order} atoms{view.caption}")
    return figure


def rollout(
    policy: Policy,
    source: Any,
    *,
    seed: int = 0,
    axes: Sequence[int] | None = None,
    at: Sequence[float] | None = None,
) -> FuncAnimation:
    """One greedy episode in ``source``, as a path over the value map, with its actions beside it.

    Save it with ``.save("rollout.gif")``, or show its ``.to_jshtml()`` in a notebook.
    """
    view = plane.choose(policy, axes, at)
    obs, codes, rewards = trajectory(task_for(policy, source), policy, seed)
    path, actions = view.project(obs), np.reshape(policy.actions.decode(codes), (len(obs), -1))  # type: ignore[arg-type]
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    _draw(left, view, policy.value(_observations(policy, view)), "Value", cmap="viridis")
    (trail,) = left.plot([], [], ".", color="white", markersize=4)
    (head,) = left.plot([], [], "o", color="red", markeredgecolor="white", markersize=9)
    right.plot(actions, drawstyle="steps-post", linewidth=1)
    right.set(title="Action", xlabel="step")
    cursor, title = right.axvline(0, color="red"), figure.suptitle("step 0")
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # or the panels would shift from frame to frame

    def frame(t: int) -> list[Any]:
        trail.set_data(*path[: t + 1].T)
        head.set_data(*path[t : t + 1].T)
        cursor.set_xdata([t, t])
        title.set_text(f"step {t + 1}, return {rewards[: t + 1].sum():.1f}")
        return [trail, head, cursor, title]

    frames = np.linspace(0, len(obs) - 1, min(len(obs), _MOST_FRAMES)).astype(int).tolist()
    return FuncAnimation(figure, frame, frames, interval=80)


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
    panel.set(
        title=title,
        xlabel=view.labels[0],
        ylabel=view.labels[1],
        xlim=(left, right),
        ylim=(bottom, top),
    )
