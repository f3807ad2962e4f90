"""What the rules share that learn their metric, and choose their atoms afresh in each round."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kqjax.core.errors import InputError
from kqjax.core.lanes import select
from kqjax.core.settings import COUNT, POSITIVE, UNIT, setting
from kqjax.envs.task import Task
from kqjax.learners.agent import Agent
from kqjax.learners.fitted import regression
from kqjax.learners.fitted.data import Data
from kqjax.learners.fitted.fitted import Fitted
from kqjax.learners.fitted.metric import Shape
from kqjax.rkhs.kernels import Kernel, Matern

# Whoever sets one of these has the Gaussian kernel's search for the best action in mind.
_GRID_SETTINGS = ("bandwidth", "softmax_sharpness", "action_starts", "ascent_steps")


class Rounds(Fitted):
    """``agent.own.key`` must hold the seed's key."""

    steps: int = setting(100_000, int, COUNT, traced=True)  # the last step gets a fit
    metric_exponent: float = setting(0.5, float, UNIT)
    metric_radius: float = setting(1.0, float, POSITIVE)
    trace_decay: float = setting(0.75, float, UNIT)
    action_noise: float = setting(0.33, float, "[0, inf)")
    forget_beyond: float = setting(2.0, float, "[1, inf]")
    settle_after: float = setting(0.75, float, UNIT)
    settle_until: int | None = setting(None, int, COUNT, traced=True, unset="auto")

    action_share: ClassVar[float] = 1.0
    highest_discount: ClassVar[float] = 0.99  # by default

    @classmethod
    def suits(cls, task: Task, given: Mapping[str, Any]) -> bool:
        by_grid = any(given.get(name) is not None for name in _GRID_SETTINGS)
        return not by_grid and given.get("kernel", "matern") == "matern"

    @classmethod
    def defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        steps = given["steps"]
        capacity = given.get("capacity", given.get("max_capacity", cls.usual_capacity(task)))
        fit_every = given.get("fit_every", min(max(steps // 10, 1), 250))
        return super().defaults(task, given) | {
            "kernel": "matern",
            "capacity": capacity,
            "max_capacity": capacity,
            "warmup_steps": min(max(steps // 10, 10), 500, steps),
            "fit_every": fit_every,
            "fits_a_doubling": 8,
            "eval_every": fit_every * max(steps // (10 * fit_every), 1),
            "held_out_steps": min(max(steps // 80, 1) * 8, 512),
            "discount": float(
                np.clip(1 - 2 / (task.time_limit or np.inf), 0.9, cls.highest_discount)
            ),
            "novelty": 1e-4,
        }

    @staticmethod
    def usual_capacity(task: Task) -> int:
        """About 80 slots a dimension, from 384 to 1,536."""
        dimensions = task.observations.domain.dimension + task.actions.domain.dimension
        return min(max(round(80 * dimensions / 128), 3), 12) * 128

    @staticmethod
    def is_small(task: Task) -> bool:
        """Whether a dictionary can cover the whole space."""
        return task.observations.domain.dimension + task.actions.domain.dimension <= 4

    def check(self, task: Task, steps: int) -> None:
        if self.model.kernel != "matern":
            raise InputError("a rule that learns its metric needs the matern kernel")
        super().check(task, steps)

    @property
    def workspace(self) -> int:
        return super().workspace + 8 * self.model.capacity

    def draw(self, task: Task, keys: Array) -> Array:
        return jax.random.normal(keys[0], (task.actions.domain.width,))

    def until_due(self, step: Array) -> Array:
        left = super().until_due(step)
        return jnp.where(step < self.steps, jnp.minimum(left, self.steps - step), left)

    def calibrate(self, agent: Agent) -> Kernel:
        return agent.policy.expansion.kernel  # each round learns its own

    def whitening_floor(self, size: int) -> float:
        """What is added to the variances of ``size`` standardized observations before whitening."""
        return 0.01

    def is_settled(self, agent: Agent, step: Array) -> Array:
        """New atoms or a new metric jolt the policy, and the last one is never tried out."""
        end = self.steps if self.settle_until is None else self.settle_until
        late = (step > self.settle_after * end) & (step <= end)
        return late & (agent.policy.expansion.order > 0)

    def begin(self, agent: Agent, step: Array) -> tuple[Data, Matern, Array]:
        """A round's data, kernel and key."""
        old, data = agent.policy.expansion, Data.of(agent.buffer).without_strays(self.forget_beyond)
        key = jax.random.wrap_key_data(agent.own.key, impl="threefry2x32")
        key, kernel = jax.random.fold_in(key, ~step), old.kernel
        assert isinstance(kernel, Matern)
        if self.model.bandwidth is None:
            radius = self.metric_radius / self.model.bandwidth_scale
            shape = Shape(self.metric_exponent, radius, self.whitening_floor(len(kernel.offset)))
            learned = regression.relearned(old, data, shape, key)
            kernel = select(self.is_settled(agent, step), kernel, learned)
        return data, kernel, key
