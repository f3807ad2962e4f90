"""The returns of random and of constant actions, which any useful policy beats."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kqjax.envs.memory import least_effort
from kqjax.envs.spaces import Space

_CONSTANTS = 5  # that are tried besides no effort
_FIRST_ROUND = 2  # episodes that each is tried for


def constants(actions: Space) -> np.ndarray:
    """The codes of the actions to try: no effort, and each actuator swept from end to end."""
    domain = actions.domain
    flat = np.linspace(domain.least, domain.greatest, _CONSTANTS)
    flat = np.where([kind == "r" for kind in domain.kinds], flat, flat.round())
    return np.unique(np.vstack([least_effort(actions), domain.encode(flat)]), axis=0)


def measure(returns: Callable[[Any, int], Any], actions: Space, episodes: int) -> dict[str, Any]:
    """``returns(codes, count)`` gives each code's mean over the first ``count`` episodes.

    A code of NaN stands for random actions.
    """
    tried = np.asarray(constants(actions), float)
    best = tried[np.argmax(np.nan_to_num(returns(tried, min(episodes, _FIRST_ROUND)), nan=-np.inf))]
    idle = np.asarray(least_effort(actions), float)  # so few episodes may have passed it over
    found = returns(np.stack([best * np.nan, best, idle]), episodes)
    return {"random_return": found[0], "constant_return": found[1:].max()}
