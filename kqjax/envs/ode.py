"""A plant that is given by its equations."""

import collections
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np

from kqjax.core.errors import InputError
from kqjax.core.settings import COUNT_OR_ZERO, POSITIVE, number


class Plant(gymnasium.Env):
    """A sampled plant, as an environment. Its observation is the outputs, then the set points.

    Args:
        dynamics: a function (x, u) ↦ dx/dt, or a system of python-control, continuous or discrete.
        sample_time: in the equations' unit of time, which an export takes for seconds.
        limits: the least and the greatest value of each input.
        start: each state's first value, or its range. By default, a system starts from zero.
        outputs: a function of x, for what is measured. By default all of x, or a system's outputs.
        set_points: a range for each output that is to follow one, by its number. They are drawn
            anew halfway through an episode, and ``configure`` then sets ``track``.
        reward: a function (outputs, u). By default, minus the errors, as shares of those ranges.
        delay: a dead time, in samples.
        noise: the standard deviation of the sensors' noise, or of each one's.
        episode_steps: the length of an episode.

    Raises:
        InputError: if the parts do not fit each other, or there is no set point and no reward.

    >>> heater = Plant(lambda x, u: (20 - x + u) / 30, sample_time=2, limits=[(0, 100)],
    ...                start=[20], set_points={0: (30, 70)})
    >>> heater.observation_space.shape, heater.track
    ((2,), {0: 1})
    """

    def __init__(
        self,
        dynamics: Any,
        *,
        sample_time: float,
        limits: Sequence[tuple[float, float]],
        start: Sequence[Any] | None = None,
        outputs: Callable[[np.ndarray], Any] | None = None,
        set_points: Mapping[int, tuple[float, float]] | None = None,
        reward: Callable[[np.ndarray, np.ndarray], float] | None = None,
        delay: int = 0,
        noise: float | Sequence[float] = 0.0,
        episode_steps: int = 200,
    ) -> None:
        self.sample_time = number("sample_time", sample_time, float, POSITIVE)
        self._delay = number("delay", delay, int, COUNT_OR_ZERO)
        self._max_episode_steps = number("episode_steps", episode_steps)
        self._dynamics = dynamics.to_ss() if hasattr(dynamics, "to_ss") else dynamics
        self._is_a_system = hasattr(self._dynamics, "dynamics")
        if self._is_a_system and self._dynamics.dt not in (0, None, True, self.sample_time):
            raise InputError(f"the system's sample time is {dynamics.dt}, not {sample_time}")
        if start is None and not self._is_a_system:
            raise InputError("give start: the first value of each state, or its range")
        self._starts = _ranges("start", [0] * self._dynamics.nstates if start is None else start)
        self._limits, self._outputs, self._reward = _ranges("limits", limits), outputs, reward
        if not (set_points or reward):
            raise InputError("say what the controller is for: give set_points, or a reward")
        self._wanted = _ranges("set_points", list((set_points or {}).values()))
        try:
            self._x = self._next(self._starts.mean(axis=0), self._limits.mean(axis=0))
            size = len(self._measured(self._limits.mean(axis=0)))
            self._noise = np.broadcast_to(np.asarray(noise, float), size)
        except (ValueError, IndexError, TypeError) as error:
            raise InputError(f"the start, limits or noise do not fit: {error}") from error
        if not set(set_points or ()) <= set(range(size)):
            raise InputError(f"set_points must be of outputs from 0 to {size - 1}")
        self.track = {output: size + i for i, output in enumerate(set_points or ())}
        self.action_space = gymnasium.spaces.Box(*self._limits.astype(np.float32))
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (size + len(self.track),))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self._x, self._clock = self.np_random.uniform(*self._starts), 0
        self._halves = [self.np_random.uniform(*self._wanted) for _ in range(2)]
        rest = np.clip(0, *self._limits)
        self._pipe = collections.deque([rest] * self._delay)
        return self._observed(self._measured(rest)), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        self._pipe.append(command := np.clip(np.asarray(action, float), *self._limits))
        self._x = self._next(self._x, u := self._pipe.popleft())
        y = self._measured(u)
        spans = np.ptp(self._wanted, axis=0)
        errors = (y[list(self.track)] - self._set_points) / np.where(spans > 0, spans, 1)
        reward = self._reward(y, command) if self._reward else -np.abs(errors).sum()
        self._clock += 1
        return self._observed(y), float(reward), False, self._clock >= self._max_episode_steps, {}

    @property
    def _set_points(self) -> np.ndarray:
        return self._halves[int(2 * self._clock >= self._max_episode_steps)]

    def _next(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        from scipy.integrate import odeint  # slow to import

        def rate(x: np.ndarray, time: float) -> np.ndarray:
            f = self._dynamics
            return np.reshape(f.dynamics(time, x, u) if self._is_a_system else f(x, u), x.shape)

        if self._is_a_system and self._dynamics.dt:
            return rate(x, 0)
        return odeint(rate, x, [0, self.sample_time], rtol=1e-6)[1]

    def _measured(self, u: np.ndarray) -> np.ndarray:
        if self._outputs:
            return np.ravel(self._outputs(self._x))
        return np.ravel(self._dynamics.output(0, self._x, u) if self._is_a_system else self._x)

    def _observed(self, y: np.ndarray) -> np.ndarray:
        noisy = self.np_random.normal(y, self._noise)
        return np.concatenate([noisy, self._set_points], dtype=np.float32)


def _ranges(name: str, values: Any) -> np.ndarray:
    """[2, n], in which a single number is a range of no width."""
    try:
        found = np.array([np.broadcast_to(x, 2) for x in values], float).reshape(-1, 2).T
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} must be a list of (low, high) pairs, not {values!r}") from error
    if not np.isfinite(found).all() or np.any(found[0] > found[1]):
        raise InputError(f"each of {name} must be finite, with its low end first: {values!r}")
    if name == "limits" and np.any(found[0] == found[1]):
        raise InputError(f"limits must be a list of (low, high) pairs, not {values!r}")
    return found
