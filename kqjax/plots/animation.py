"""An animation of one episode."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from kqjax.config.configure import configure
from kqjax.envs.lookup import GYMNASIUM
from kqjax.plots import plane
from kqjax.plots.policies import as_numbers, draw_value
from kqjax.policies.policy import Policy
from kqjax.runs.rollouts import matching, trajectory

_MOST_FRAMES = 100
_MARK: dict[str, Any] = {"color": "red", "markeredgecolor": "white", "markersize": 10}

# A scene draws what stands still, and gives the points of a line for each observation.
_Scene = Callable[[Axes, np.ndarray], np.ndarray]


def rollout(
    policy: Policy,
    source: Any,
    *,
    seed: int = 0,
    axes: Sequence[int | str] | str | None = None,
    at: Sequence[float] | None = None,
) -> FuncAnimation:
    """One greedy episode in ``source``, as a path over the value map, with its actions beside it.

    Pendulum and Mountain Car are drawn as well. Save the result with ``.save("rollout.gif")``,
    or show its ``.to_jshtml()`` in a notebook.
    """
    view, config = plane.choose(policy, axes, at), configure(source)
    task = matching(policy, config.task)
    obs, codes, rewards = trajectory(task, policy, seed, config.evaluation.horizon(task))
    scene = _SCENES.get(task.name.removeprefix(GYMNASIUM))
    figure = Figure(figsize=(12 if scene else 9, 3.8), dpi=80, layout="constrained")
    panels = figure.subplots(1, 3 if scene else 2)
    poses = scene(panels[0], obs) if scene else None
    draw_value(panels[-2], policy, view)
    panels[-1].plot(as_numbers(policy.actions, codes), ".")
    panels[-1].set(title="Action", xlabel="step")
    title = figure.suptitle(" ")
    stages = _freeze(figure, panels)

    path = view.project(np.asarray(policy.observed(obs)))
    (body,) = stages[0].plot([], [], "o-", linewidth=4, markevery=[-1], **_MARK)
    (trail,) = stages[-2].plot([], [], ".", color="red", markersize=4)
    (head,) = stages[-2].plot([], [], "o", **_MARK)
    cursor = stages[-1].axvline(0, color="red")

    def frame(t: int) -> list[Any]:
        if poses is not None:
            body.set_data(*poses[t])
        trail.set_data(*path[: t + 1].T)
        head.set_data(*path[t : t + 1].T)
        cursor.set_xdata([t, t])
        title.set_text(f"step {t + 1}, return {rewards[: t + 1].sum():.1f}")
        return [body, trail, head, cursor, title]

    body.set_visible(poses is not None)
    frames = np.linspace(0, len(obs) - 1, min(len(obs), _MOST_FRAMES)).astype(int).tolist()
    return FuncAnimation(figure, frame, frames, interval=80)


def _freeze(figure: Figure, panels: Sequence[Axes]) -> list[Axes]:
    """Replace all panels by one picture of them, since laying them out is most of a frame's time.

    Returns bare axes with the places and limits of ``panels``, to draw on.
    """
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    picture = np.array(canvas.buffer_rgba())
    figure.set_layout_engine("none")
    for panel in figure.axes:
        panel.set_visible(False)
    figure.add_axes((0, 0, 1, 1)).imshow(picture, aspect="auto", interpolation="nearest")
    stages = [
        figure.add_axes(panel.get_position().bounds, xlim=panel.get_xlim(), ylim=panel.get_ylim())
        for panel in panels
    ]
    for bare in figure.axes:
        bare.set_axis_off()
    return stages


def _pendulum(panel: Axes, obs: np.ndarray) -> np.ndarray:
    panel.plot(0, 0, "ko", markersize=12)
    panel.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal", xticks=[], yticks=[])
    return np.stack([-obs[:, 1], obs[:, 0]], axis=1)[..., None] * [0, 1]


def _mountain_car(panel: Axes, obs: np.ndarray) -> np.ndarray:
    road = np.linspace(-1.2, 0.6, 100)
    panel.plot(road, np.sin(3 * road), color="black")
    panel.set(xlabel="position", yticks=[])
    return np.stack([obs[:, 0], np.sin(3 * obs[:, 0])], axis=1)[..., None]


_SCENES: dict[str, _Scene] = {
    "Pendulum-v1": _pendulum,
    "MountainCar-v0": _mountain_car,
    "MountainCarContinuous-v0": _mountain_car,
}
