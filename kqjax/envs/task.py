"""What the learners know of a problem: its spaces, and the environment if there is one."""

import dataclasses
import math
from typing import Any

import numpy as np

from kqjax.actions import Actions
from kqjax.errors import InputError

MAX_DIMENSIONS = 16
MAX_DISCRETE_ACTIONS = 32


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """Compared by identity, so that it can be a static argument whatever the environment holds."""

    description: dict[str, Any]  # the settings that name it: env, env_params, ...
    obs_shape: tuple[int, ...]
    obs_low: np.ndarray  # flat, and maybe infinite
    obs_high: np.ndarray
    actions: Actions
    kind: str  # "gymnax", "gymnasium" or "logged"
    env: Any = None
    params: Any = None  # gymnax's, for evaluation
    train_params: Any = None

    def __post_init__(self) -> None:
        dimensions = self.obs_size + self.actions.dimension
        if dimensions > MAX_DIMENSIONS:
            raise InputError(
                f"kernels cannot serve {self.name}: its observations of shape {self.obs_shape} and "
                f"its actions make {dimensions} dimensions. The limit is {MAX_DIMENSIONS}, and "
                "results are good up to about 8"
            )
        if self.actions.width > MAX_DISCRETE_ACTIONS:
            raise InputError(
                f"{self.name} has {self.actions.width} actions. The limit is {MAX_DISCRETE_ACTIONS}"
            )

    def __repr__(self) -> str:
        return f"Task({self.name})"

    @property
    def name(self) -> str:
        return str(self.description["env"])

    @property
    def obs_size(self) -> int:
        return math.prod(self.obs_shape)


def read_spaces(name: str, observations: Any, actions: Any, action_limit: float) -> dict[str, Any]:
    """A ``Task``'s fields from gymnax or Gymnasium spaces, which have the same attributes."""
    if not _is_a(observations, "Box"):
        raise InputError(f"{name} has {type(observations).__name__} observations; only Box works")
    obs_low, obs_high = _bounds(observations)
    if _is_a(actions, "Discrete"):
        space = Actions.finite(int(actions.n), int(getattr(actions, "start", 0)))
    elif _is_a(actions, "Box"):
        low, high = _bounds(actions)
        # Exploring and maximizing both need a box.
        low = np.where(np.isinf(low), np.minimum(-action_limit, high - action_limit), low)
        high = np.where(np.isinf(high), np.maximum(action_limit, low + action_limit), high)
        if not np.all(low < high):
            raise InputError(f"{name}'s action space is empty or flat: from {low} to {high}")
        space = Actions.box(low, high)
    else:
        raise InputError(f"{name} has {type(actions).__name__} actions; only Box and Discrete work")
    return {
        "obs_shape": obs_low.shape,
        "obs_low": obs_low.ravel(),
        "obs_high": obs_high.ravel(),
        "actions": space,
    }


def _is_a(space: Any, name: str) -> bool:
    return any(cls.__name__ == name for cls in type(space).__mro__)


def _bounds(box: Any) -> tuple[np.ndarray, np.ndarray]:
    """Many environments write the largest float32 where they mean no bound."""
    shape = (box.shape,) if isinstance(box.shape, int) else tuple(box.shape)
    low, high = (np.broadcast_to(np.asarray(x, float), shape) for x in (box.low, box.high))
    return np.where(low < -1e30, -np.inf, low), np.where(high > 1e30, np.inf, high)
