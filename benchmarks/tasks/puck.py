"""A task with nothing to stop a poor policy from running far off."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box


class Puck(gymnasium.Env):
    """Bring a sliding puck to rest at 0. The thrusters are crossed, and one has other units.

    Doing nothing earns −67.
    """

    observation_space = Box(-np.inf, np.inf, (4,), float)
    action_space = Box(np.float32([-1, 0]), np.float32([1, 100]))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.x, self.v, self.time = self.np_random.uniform(-1, 1, 2), np.zeros(2), 0
        return np.r_[self.x, self.v], {}

    def step(self, action: np.ndarray) -> tuple:
        self.v = self.v + 0.3 * np.array([action[1] / 50 - 1, -action[0]])
        self.x, self.time = self.x + 0.3 * self.v, self.time + 1
        return np.r_[self.x, self.v], -np.sum(self.x**2), False, self.time == 100, {}
