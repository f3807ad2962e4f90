"""Stepping a Gymnasium environment on the host."""

import copy
from typing import Any

import numpy as np

from kqjax.envs.device import Outcome
from kqjax.envs.task import Task
from kqjax.errors import InputError, first_line


class HostEnv:
    """A private copy of the task's environment, which can be put back where it was.

    Each episode is seeded from its number, so the number and the actions taken since are all
    that a checkpoint needs.
    """

    def __init__(self, task: Task, *entropy: int) -> None:
        try:
            self._env = copy.deepcopy(task.env)
        except Exception as error:
            raise InputError(
                f"each seed needs its own copy of {task.name}, but copying failed: "
                f"{first_line(error)}"
            ) from error
        self._task, self._entropy = task, entropy
        self.episode = 0
        self.codes: list[np.ndarray] = []

    def start(self, episode: int) -> np.ndarray:
        self.episode, self.codes = episode, []
        seed = int(np.random.SeedSequence([*self._entropy, episode]).generate_state(1)[0])
        return self._flat(self._env.reset(seed=seed)[0])

    def step(self, code: np.ndarray) -> Outcome:
        """Take the action ``code``, and start the next episode if this one ends."""
        self.codes.append(code)
        action: Any = self._task.actions.decode(code)  # type: ignore[arg-type]
        dtype = self._env.action_space.dtype
        action = int(action) if self._task.actions.discrete else action.astype(dtype)
        obs, reward, terminated, truncated, _ = self._env.step(action)
        final = self._flat(obs)
        following = self.start(self.episode + 1) if terminated or truncated else final
        reward = np.asarray(reward, float).reshape(())
        fields: Any = (reward, final, np.bool(terminated), np.bool(truncated), following)
        return Outcome(*fields)

    def close(self) -> None:
        self._env.close()

    def _flat(self, obs: Any) -> np.ndarray:
        flat = np.array(obs, float).ravel()
        if flat.size != self._task.obs_size:
            raise InputError(
                f"{self._task.name} observes {flat.size} numbers, but its space says "
                f"{self._task.obs_shape}"
            )
        return flat
