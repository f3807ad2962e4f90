"""RLtools' SAC with its defaults. It needs `pip install "rltools[mkl]" setuptools`, and g++."""

import contextlib
import re
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium
import numpy as np


class SAC:
    def __init__(self, task: str, steps: int) -> None:
        import rltools

        self._task, self._steps, self._seed = task, steps, 0
        start = time.perf_counter()
        with contextlib.redirect_stdout(sys.stderr):
            self._module = rltools.SAC(
                self._make,
                interface_name=re.sub(r"\W", "_", task),
                force_recompile=True,
                enable_evaluation=False,
                STEP_LIMIT=steps,
            )
        self.compile_seconds = time.perf_counter() - start

    def train(self, seed: int, every: int) -> Iterator[tuple[int, float, Callable[[Any], Any]]]:
        """The steps, the seconds of training, and the greedy policy on a batch."""
        self._seed, seconds = seed, 0.0
        state, high = self._module.State(seed), gymnasium.make(self._task).action_space.high

        def policy(batch: Any) -> np.ndarray:
            return high * np.array([state.action(obs) for obs in np.asarray(batch, np.float32)])

        for step in range(every, self._steps + 1, every):
            start = time.perf_counter()
            for _ in range(every):
                state.step()
            seconds += time.perf_counter() - start
            yield step, seconds, policy

    def _make(self) -> gymnasium.Env:
        env = gymnasium.make(self._task)
        if np.any(env.action_space.high != 1):
            env = gymnasium.wrappers.RescaleAction(env, np.float32(-1), np.float32(1))
        env.reset(seed=self._seed)
        return env
