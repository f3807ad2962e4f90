"""What the rules share that learn their metric, and choose their atoms afresh under it."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
from jax import Array

from kqjax.core.errors import InputError
from kqjax.core.lanes import select
from kqjax.core.settings import COUNT, POSITIVE, UNIT, setting
from kqjax.envs.task import Task
from kqjax.learners.agent import Agent
from kqjax.learners.fitted.fitted import Fitted
from kqjax.learners.parts import metric
from kqjax.learners.parts.rows import Rows
from kqjax.learners.rounds import round_key, sizes
from kqjax.rkhs.kernels import KERNELS, Kernel

_SLOTS_A_DIMENSION, _SLOT_UNIT = 80, 128  # capacity follows the dimension, in whole units...
_FEWEST_SLOTS, _MOST_SLOTS = 384, 1536  # ...within what one core fits in about a second
_SHORTEST_DISCOUNT = 0.9
LONGEST_WARMUP = 500  # random steps


class MetricRounds(Fitted):
    """``agent.own.key`` must hold the seed's key."""

    metric_exponent: float = setting(0.5, float, UNIT)
    metric_radius: float = setting(1.0, float, POSITIVE)
    trace_decay: float = setting(0.75, float, UNIT)
    action_noise: float = setting(0.33, float, "[0, inf)")
    forget_beyond: float = setting(2.0, float, "[1, inf]")
    settle_after: float = setting(0.75, float, UNIT)
    settle_until: int | None = setting(None, int, COUNT, traced=True, unset="auto")

    action_share: ClassVar[float] = 1.0
    longest_discount: ClassVar[float] = 0.99  # that its fit can bear

    @classmethod
    def defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        steps = given["steps"]
        found = sizes(task, given, slots_for(task), min(max(steps // 10, 1), 250)) | {
            "warmup_steps": min(max(steps // 10, 10), LONGEST_WARMUP, steps),
            "fits_a_doubling": 8,
            "discount": discount_for((task.time_limit or math.inf) / 2, cls.longest_discount),
            "novelty": 1e-4,
        }
        return super().defaults(task, given) | found | on_matern(steps)

    @classmethod
    def suits(cls, task: Task, given: Mapping[str, Any]) -> bool:
        return not asks_for_a_grid(given)

    def check(self, task: Task, steps: int) -> None:
        if not KERNELS[self.approximator.kernel].parabolic:
            raise InputError("a rule that learns its metric needs the matern kernel")
        super().check(task, steps)

    def idle_settings(self, task: Task) -> dict[str, str]:
        idle = super().idle_settings(task)
        if self.approximator.bandwidth is not None:
            idle |= dict.fromkeys(("metric_exponent", "metric_radius"), "bandwidth is set")
        if task.actions.domain.discrete:
            idle["action_noise"] = "the actions are discrete"
        return idle

    @property
    def workspace(self) -> int:
        return super().workspace + 8 * self.approximator.capacity  # for choosing the atoms

    def draw(self, task: Task, keys: Array) -> Array:
        return jax.random.normal(keys[0], (task.actions.domain.width,))

    def calibrate(self, agent: Agent) -> Kernel:
        return agent.policy.expansion.kernel  # each round learns its own

    def is_frozen(self, agent: Agent, step: Array) -> Array:
        """New atoms or a new metric jolt the policy, and the last one is never tried out."""
        end = self.steps if self.settle_until is None else self.settle_until
        late = (step > self.settle_after * end) & (step <= end)
        return late & (agent.policy.expansion.order > 0)

    def begin(self, agent: Agent, step: Array) -> tuple[Rows, Array]:
        """A round's rows and key."""
        rows = Rows.of(agent.buffer).without_outliers(self.forget_beyond)
        return rows, round_key(agent.own.key, step)

    def kernel_for(self, agent: Agent, rows: Rows, step: Array, floor: float, key: Array) -> Kernel:
        """``floor`` is that of the metric's whitening."""
        f = agent.policy.expansion
        if self.approximator.bandwidth is not None:
            return f.kernel
        radius = self.metric_radius / self.approximator.bandwidth_scale
        learned = metric.learn(f, rows, metric.Shape(self.metric_exponent, radius, floor), key)
        return select(self.is_frozen(agent, step), f.kernel, learned)


def on_matern(steps: int) -> dict[str, Any]:
    """Defaults of the rules on this kernel. They are frugal, so the held-out steps are too."""
    return {"kernel": "matern", "held_out_steps": min(max(steps // 80, 1) * 8, 512)}


def slots_for(task: Task) -> int:
    slots = round(_SLOTS_A_DIMENSION * task.dimensions / _SLOT_UNIT) * _SLOT_UNIT
    return min(max(slots, _FEWEST_SLOTS), _MOST_SLOTS)


def discount_for(horizon: float, longest: float) -> float:
    return min(max(1 - 1 / horizon, _SHORTEST_DISCOUNT), longest)


def asks_for_a_grid(given: Mapping[str, Any]) -> bool:
    """Whoever gives one of these has the Gaussian kernel's search for the best action in mind."""
    names = ("bandwidth", "softmax_sharpness", "action_starts", "ascent_steps")
    by_grid = any(given.get(name) is not None for name in names)
    return by_grid or given.get("kernel", "matern") != "matern"
