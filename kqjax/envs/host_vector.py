"""Stepping all the environments of a Gymnasium vector environment at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, utils

from kqjax.envs.device import Outcome
from kqjax.envs.host import episode_seed, observed
from kqjax.envs.sources.vector_env import OneLane
from kqjax.envs.task import Task


class HostEnvs:
    """Gives the same steps under each of Gymnasium's auto-reset modes."""

    def __init__(self, task: Task, env: OneLane, *entropy: int) -> None:
        self.task, self.env, self._entropy = task, env, entropy
        self.count = env.vector.num_envs
        self.obs = np.zeros((self.count, task.obs_size))
        self.longest = 0  # of the episodes that have ended
        self.steps = 0  # all that it has been asked for
        self._lengths = np.zeros(self.count, int)

    def start(self, episodes: Sequence[int]) -> None:
        """Begin these episodes of the series, as far as environments can be seeded one by one."""
        seeds = [episode_seed(self._entropy, x) for x in np.resize(episodes, self.count).tolist()]
        apart = isinstance(self.env.vector.unwrapped, SyncVectorEnv | AsyncVectorEnv)
        readings = self.env.reset_all(seeds if apart else seeds[0])
        self.obs = np.stack([observed(self.task, x) for x in readings])
        self._lengths[:] = 0

    def step(self, codes: np.ndarray) -> tuple[Outcome, np.ndarray]:
        """Each one's outcome, and flags for those that did not spend this step on a reset."""
        env, task, vector = self.env, self.task, self.env.vector
        space, stepped = vector.single_action_space, ~env.is_resetting
        actions = [task.actions.decode(code, np) for code in codes]
        batch = utils.concatenate(space, actions, utils.create_empty_array(space, self.count))
        readings, rewards, terminated, truncated, info = env.step_all(batch)
        done, finals = terminated | truncated, list(readings)
        if env.mode is AutoresetMode.SAME_STEP:
            finals = [info["final_obs"][i] if done[i] else x for i, x in enumerate(readings)]
        elif env.mode is AutoresetMode.DISABLED and done.any():
            readings = env.apart(vector.reset(options={"reset_mask": done.copy()})[0])
        final = np.stack([observed(task, *x) for x in zip(finals, self.obs, codes, strict=True)])
        begins = ~stepped if env.mode is AutoresetMode.NEXT_STEP else done
        self.obs = np.stack(
            [observed(task, readings[i]) if begins[i] else x for i, x in enumerate(final)]
        )
        self._lengths += stepped
        self.longest = int(max([self.longest, *self._lengths[done]]))
        self._lengths[done] = 0
        self.steps += int(stepped.sum())
        fields: Any = (np.asarray(rewards, float), final, terminated, truncated, self.obs)
        return Outcome(*fields), stepped
