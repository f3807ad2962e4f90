"""A simulator that takes its time."""

import time
from typing import Any

import gymnasium


class SlowPendulum(gymnasium.Wrapper):
    def __init__(self) -> None:
        super().__init__(gymnasium.make("Pendulum-v1"))

    def step(self, action: Any) -> tuple:
        time.sleep(0.02)
        return self.env.step(action)
