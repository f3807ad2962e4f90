"""Maps of the value and the greedy action."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kqjax.envs.spaces import Space, first_numbers
from kqjax.plots import plane
from kqjax.plots.figure import NotebookFigure
from kqjax.policies.actor import Actor
from kqjax.policies.policy import Policy
from kqjax.rkhs.domain import CATEGORY

_RESOLUTION = 160
_ACROSS = 4


def maps(
    policy: Policy,
    *,
    axes: Sequence[int | str] | str | None = None,
    at: Sequence[float] | None = None,
) -> Figure:
    """The value and the greedy action over the observations, with the atoms as dots.

    ``axes`` are two observations, by number or name, or "metric" for the two combinations that
    matter most. By default, (cos θ, sin θ, v) is drawn by angle and velocity, a learned metric of
    three or more observations along its own axes, and anything else along the first two.
    The slice goes through the observation ``at``, by default the atoms' median. Atoms fade with
    their distance from it.
    """
    view, space = plane.choose(policy, axes, at), policy.actions
    count = 1 + space.domain.dimension
    rows, columns = -(-count // _ACROSS), min(count, _ACROSS)
    figure = NotebookFigure(figsize=(5.2 * columns, 4.2 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, 1 + i) for i in range(count)]
    actions = as_numbers(space, draw_value(panels[0], policy, view))
    for i, (panel, name) in enumerate(zip(panels[1:], space.labels("action"), strict=True)):
        title = f"Greedy {'action' if (count, name) == (2, 'action[0]') else name}"
        _draw(panel, view, actions[..., i], title, **_action_colors(space, i))
    dots = (
        "states that it has visited" if isinstance(policy, Actor) else f"the {policy.order} atoms"
    )
    figure.suptitle(f"Dots are {dots}{view.caption}", parse_math=False)
    return figure


def draw_value(panel: Axes, policy: Policy, view: plane.Plane) -> np.ndarray:
    """Draw the value map. Returns the codes of the greedy actions that it had to find."""
    x, y = np.meshgrid(*(np.linspace(low, high, _RESOLUTION) for low, high in view.limits))
    obs = view.lift(x, y)
    codes = np.asarray(policy.best_of_each(obs))
    values = [policy.q_at(row) for row in np.concatenate([obs, codes], -1)]
    _draw(panel, view, values, "Value", cmap="viridis")
    return codes


def as_numbers(space: Space, codes: np.ndarray) -> np.ndarray:
    """One number for each dimension of an action."""
    return space.domain.decode(codes) + first_numbers(space)


def _action_colors(space: Space, i: int) -> dict[str, Any]:
    domain = space.domain
    if domain.kinds[i] != CATEGORY:
        return {"cmap": "coolwarm", "vmin": domain.least[i], "vmax": domain.greatest[i]}
    numbers = first_numbers(space)[i] + np.arange(domain.counts[i])
    colors = colormaps["coolwarm"].resampled(len(numbers))
    return {"cmap": colors, "ticks": numbers, "vmin": numbers[0] - 0.5, "vmax": numbers[-1] + 0.5}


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
    # Names come from users' files, so a dollar sign in one is no formula.
    panel.set_title(title, parse_math=False)
    panel.set_xlabel(textwrap.fill(view.labels[0], 50), parse_math=False)
    panel.set_ylabel(textwrap.fill(view.labels[1], 45), parse_math=False)
    panel.set(xlim=(left, right), ylim=(bottom, top))
