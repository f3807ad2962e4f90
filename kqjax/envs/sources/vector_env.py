"""Gymnasium's vector environments, one episode at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, utils

from kqjax.envs.sources import gymnasium_env
from kqjax.envs.sources.origin import Origin
from kqjax.envs.task import Task


def adapt(env: Any, origin: Origin) -> Task | None:
    if not isinstance(env, VectorEnv):
        return None
    make = origin.make and functools.partial(_one_lane, origin.make)
    return gymnasium_env.adapt(OneLane(env), dataclasses.replace(origin, make=make))


def _one_lane(make: Callable[[], VectorEnv]) -> "OneLane":
    return OneLane(make())


class OneLane(gymnasium.Env):
    """Each episode follows the lane that its seed picks, since lanes may differ on purpose.

    A vector environment cannot step one lane alone, so the others get the same actions.
    """

    def __init__(self, vector: VectorEnv) -> None:
        self.inner_envs, self._vector, self._lane = (vector,), vector, 0
        self.observation_space = vector.single_observation_space
        self.action_space = vector.single_action_space
        self._mode = AutoresetMode(vector.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        self._lane = (seed or 0) % self._vector.num_envs
        return self._pick(self._vector.reset(seed=seed, options=options)[0]), {}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict]:
        vector, lane = self._vector, self._lane
        actions = utils.create_empty_array(self.action_space, vector.num_envs)
        actions = utils.concatenate(self.action_space, [action] * vector.num_envs, actions)
        batch, rewards, terminated, truncated, info = vector.step(actions)
        obs, done = self._pick(batch), np.logical_or(terminated, truncated)
        if self._mode is AutoresetMode.SAME_STEP and done[lane]:
            obs = info["final_obs"][lane]
        elif self._mode is AutoresetMode.DISABLED and done.any() and not done[lane]:
            vector.reset(options={"reset_mask": done})
        return obs, rewards[lane], bool(terminated[lane]), bool(truncated[lane]), {}

    def close(self) -> None:
        self._vector.close()

    def _pick(self, batch: Any) -> Any:
        return list(utils.iterate(self._vector.observation_space, batch))[self._lane]
