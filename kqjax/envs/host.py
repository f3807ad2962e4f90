"""Stepping a Gymnasium environment on the host."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from kqjax.core.errors import InputError
from kqjax.envs.device import Outcome, observe
from kqjax.envs.spaces import Numbers
from kqjax.envs.task import Task
from kqjax.rkhs.domain import CATEGORY

_OLD_GYM = "That is old Gym's interface: change it, or wrap it in Shimmy's GymV21CompatibilityV0"


class HostEnv:
    """A series of episodes in ``env``, which can be put back where it was.

    Each episode is seeded from its number, so the number and the actions taken since are all
    that a checkpoint needs.
    """

    def __init__(self, task: Task, env: Any, *entropy: int) -> None:
        self.task, self.env, self._entropy = task, env, entropy
        self.episode = 0
        self.codes: list[np.ndarray] = []
        self._trail: list[np.ndarray] = []  # this episode's observations, if they are known
        self._last = np.zeros(0)  # observation
        self.longest = 0  # of the episodes that the environment has ended
        self.steps = 0  # all that it has been asked for
        space = task.actions
        self._is_int = isinstance(space, Numbers) and space.kind == CATEGORY and not space.shape

    def start(self, episode: int) -> np.ndarray:
        seed = episode_seed(self._entropy, episode)
        try:
            result = self.env.reset(seed=seed)
        except TypeError as error:
            if _takes_a_seed(self.env.unwrapped.reset):
                raise
            raise InputError(
                f"{self.task.name}'s reset takes no seed. {_OLD_GYM}; step then gives "
                "terminated and truncated"
            ) from error
        if not (isinstance(result, tuple) and len(result) == 2):
            raise InputError(f"{self.task.name}'s reset must give (obs, info). {_OLD_GYM}")
        obs = self._observe(result[0], None)
        self.episode, self.codes, self._trail = episode, [], [obs]
        return obs

    def move(self, code: np.ndarray) -> Outcome:
        """Take the action ``code``."""
        action = self.task.actions.decode(code, np)
        result = self.env.step(int(action) if self._is_int else action)
        if len(result) != 5:
            raise InputError(
                f"{self.task.name}'s step gives {len(result)} values, not obs, reward, "
                "terminated, truncated and info, so a failure cannot be told from a time limit. "
                f"{_OLD_GYM}"
            )
        obs, reward = self._observe(result[0], code), np.asarray(result[1], float)
        if reward.size != 1:
            raise InputError(f"{self.task.name}'s reward must be one number, not {result[1]!r}")
        self.steps += 1
        fields: Any = (reward.item(), obs, bool(result[2]), bool(result[3]), obs)
        return Outcome(*fields)

    def step(self, code: np.ndarray) -> Outcome:
        """``move``, and start the next episode if this one ends."""
        outcome: Any = self.move(code)
        if not (outcome.terminated or outcome.truncated):
            self.codes.append(code)
            self._trail.append(outcome.obs)
            return outcome
        self.longest = max(self.longest, len(self.codes) + 1)
        return outcome._replace(obs=self.start(self.episode + 1))

    def replay(self) -> np.ndarray | None:
        """Play the episode under way again. Gives up as soon as it is seen to go differently."""
        episode, codes, trail = self.episode, self.codes, self._trail
        try:
            seen = [self.start(episode)]
            for code in codes:
                if trail and not np.array_equal(seen[-1], trail[len(seen) - 1]):
                    return None
                outcome: Any = self.move(code)
                if outcome.terminated or outcome.truncated:
                    return None
                seen.append(outcome.obs)
            trail = seen
            return seen[-1]
        finally:
            self.codes, self._trail = codes, trail

    def _observe(self, reading: Any, action: np.ndarray | None) -> np.ndarray:
        self._last = observed(self.task, reading, self._last, action)
        return self._last


def episode_seed(entropy: tuple[int, ...], episode: int) -> int:
    return int(np.random.SeedSequence([*entropy, episode]).generate_state(1)[0])


def observed(task: Task, reading: Any, last: Any = None, action: Any = None) -> np.ndarray:
    """Once ``action`` has led from ``last`` to ``reading``; or else an episode's first."""
    code = np.array(observe(task.bare, reading, np))  # a copy: environments reuse their arrays
    domain, memory = task.observations.domain, task.memory
    if memory:
        code = memory.begin(code, np) if action is None else memory.advance(last, action, code, np)
    if CATEGORY in domain.kinds and code[domain.hot].sum() != domain.kinds.count(CATEGORY):
        raise InputError(f"{task.name} observes {reading!r}, which is outside its space")
    return code


def _takes_a_seed(reset: Callable[..., Any]) -> bool:
    parameters = inspect.signature(reset).parameters
    return "seed" in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())
