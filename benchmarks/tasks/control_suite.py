"""DeepMind Control tasks on their states, at 1,000 ticks an episode. Needs dm-control."""

import os
from typing import Any

import gymnasium
import numpy as np

TASKS = ("cartpole-swingup", "pendulum-swingup", "finger-spin", "walker-walk")
SET_ASIDE = ("cheetah-run", "ball_in_cup-catch", "reacher-easy", "finger-turn_easy")  # not tuned on
_TICKS = 1000


class _Task(gymnasium.Env):
    def __init__(self, name: str, repeats: int) -> None:
        os.environ.setdefault("MUJOCO_GL", "disable")
        from dm_control import suite

        self._task, self._repeats = suite.load(*name.split("-")), repeats
        shape = _flat(self._task.reset()).shape
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, shape)
        self.action_space = gymnasium.spaces.Box(-1, 1, self._task.action_spec().shape)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self._task.task.random.seed(self.np_random.integers(2**32))
        return _flat(self._task.reset()), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        ticks = [self._task.step(action) for _ in range(self._repeats)]
        return _flat(ticks[-1]), sum(tick.reward for tick in ticks), False, False, {}


def _flat(tick: Any) -> np.ndarray:
    return np.hstack([np.ravel(x) for x in tick.observation.values()], dtype=np.float32)


def make(name: str, repeats: int = 2) -> gymnasium.Env:
    return gymnasium.wrappers.TimeLimit(_Task(name, repeats), _TICKS // repeats)
