"""Action spaces, and how their actions appear to the kernel."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kqjax.rkhs.maximize import spread_points


@dataclasses.dataclass(frozen=True)
class Actions:
    """A box, or a finite set.

    To the kernel an action is a flat vector, its *code*. A box's codes are its own numbers. A
    finite set's are one-hot, so that no two actions are nearer each other than any other two.
    """

    low: tuple[float, ...]
    high: tuple[float, ...]
    shape: tuple[int, ...]  # of an action as the environment takes it
    discrete: bool = False
    first: int = 0  # the number of the first discrete action

    @classmethod
    def finite(cls, count: int, first: int = 0) -> "Actions":
        return cls((0.0,) * count, (1.0,) * count, (), True, first)

    @classmethod
    def box(cls, low: np.ndarray, high: np.ndarray) -> "Actions":
        return cls(tuple(map(float, low.flat)), tuple(map(float, high.flat)), low.shape)

    @property
    def width(self) -> int:
        """The length of a code."""
        return len(self.low)

    @property
    def dimension(self) -> int:
        """The number of bandwidths: one for a finite set."""
        return 1 if self.discrete else self.width

    @property
    def volume(self) -> float:
        return self.width if self.discrete else math.prod(np.subtract(self.high, self.low).tolist())

    def encode(self, action: Array) -> Array:
        if self.discrete:
            return jax.nn.one_hot(action - self.first, self.width)
        batch = action.shape[: action.ndim - len(self.shape)]
        return action.reshape(*batch, self.width).astype(float)

    def decode(self, code: Array) -> Array:
        if self.discrete:
            return code.argmax(axis=-1).astype("int32") + self.first
        return code.reshape(code.shape[:-1] + self.shape)

    def from_uniform(self, uniform: Array) -> Array:
        """Codes of uniformly random actions, from numbers [..., dimension] in [0, 1)."""
        if self.discrete:
            return jax.nn.one_hot(jnp.floor(uniform[..., 0] * self.width).astype(int), self.width)
        low, high = jnp.array(self.low), jnp.array(self.high)
        return low + uniform * (high - low)

    def grid(self, count: int) -> np.ndarray:
        """Codes of every discrete action, or of at most ``count`` points that fill the box."""
        if self.discrete:
            return np.eye(self.width)
        return self.low + spread_points(self.width, count) * np.subtract(self.high, self.low)
