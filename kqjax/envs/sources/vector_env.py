"""Gymnasium's vector environments."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, VectorEnv, utils

from kqjax.core.errors import InputError
from kqjax.envs.sources import gymnasium_env
from kqjax.envs.sources.origin import Origin
from kqjax.envs.task import Task

_MOST_EXTRA_STEPS, _SUSPECT_ENDS = 100, 8


def adapt(env: Any, origin: Origin) -> Task | None:
    if not isinstance(env, VectorEnv):
        return None
    make = origin.make and functools.partial(_one_lane, origin.make)
    task = gymnasium_env.adapt(OneLane(env), dataclasses.replace(origin, make=make))
    return task and dataclasses.replace(task, copies=env.num_envs)


def _one_lane(make: Callable[[], VectorEnv]) -> "OneLane":
    return OneLane(make())


class OneLane(gymnasium.Env):
    """A vector environment as one. Each episode follows the lane that its seed picks.

    It cannot step one lane alone, so the others get the same actions.
    """

    def __init__(self, vector: VectorEnv, lanes_differ: bool = True) -> None:
        self.inner_envs, self.vector, self._lane = (vector,), vector, 0
        self._choices = vector.num_envs if lanes_differ else 1
        self.observation_space = vector.single_observation_space
        self.action_space = vector.single_action_space
        # The metadata may be shared with another vector environment, which has written over it.
        stated = vector.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self.mode = AutoresetMode(getattr(vector.unwrapped, "autoreset_mode", stated))
        self._lost_ends: set[bytes] = set()
        self.is_resetting = np.zeros(vector.num_envs, bool)  # in the next step, whatever the action

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        self._lane = (seed or 0) % self._choices
        return self.reset_all(seed)[self._lane], {}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict]:
        vector, lane = self.vector, self._lane
        actions = utils.create_empty_array(self.action_space, vector.num_envs)
        actions = utils.concatenate(self.action_space, [action] * vector.num_envs, actions)
        readings, rewards, terminated, truncated, info = self.step_all(actions)
        obs, done = readings[lane], terminated | truncated
        if self.mode is AutoresetMode.SAME_STEP and done[lane]:
            obs = info["final_obs"][lane]
        elif self.mode is AutoresetMode.DISABLED and done.any() and not done[lane]:
            vector.reset(options={"reset_mask": done})
        return obs, rewards[lane], bool(terminated[lane]), bool(truncated[lane]), {}

    def reset_all(self, seed: Any) -> list[Any]:
        inner = self.vector.unwrapped
        if isinstance(inner, AsyncVectorEnv) and not inner.shared_memory:
            # Its workers forget a pending auto-reset on a reset only if they share memory.
            for _ in range(_MOST_EXTRA_STEPS):
                if self.is_resetting.any():
                    self.step_all(self._last_actions)
        self.is_resetting = np.zeros_like(self.is_resetting)
        return self.apart(self.vector.reset(seed=seed)[0])

    def step_all(self, actions: Any) -> tuple[list[Any], Any, np.ndarray, np.ndarray, dict]:
        batch, rewards, *flags, info = self.vector.step(actions)
        terminated, truncated = (np.array(x, bool) for x in flags)
        self.is_resetting = (terminated | truncated) & (self.mode is AutoresetMode.NEXT_STEP)
        self._last_actions: Any = actions
        readings = self.apart(batch)
        for lane in np.flatnonzero(terminated | truncated) if "final_obs" in info else ():
            self._note_an_end(info["final_obs"][lane], readings[lane])
        return readings, rewards, terminated, truncated, info

    def _note_an_end(self, last: Any, first: Any) -> None:
        """Ends that are the very next starts, though those vary, have been written over."""
        space = self.observation_space
        flat = [np.asarray(gymnasium.spaces.flatten(space, x)).tobytes() for x in (last, first)]
        self._lost_ends = self._lost_ends | {flat[0]} if flat[0] == flat[1] else set()
        if len(self._lost_ends) >= _SUSPECT_ENDS:
            raise InputError(
                "the vector environment gives each reset's observation as the episode's last, "
                "since its members reuse their arrays. Have them return copies"
            )

    def apart(self, batch: Any) -> list[Any]:
        """Each lane's observation, as a copy: a vector environment may write over its own."""
        return list(utils.iterate(self.vector.observation_space, copy.deepcopy(batch)))

    def close(self) -> None:
        self.vector.close()
