"""What the rules share that learn their metric, and choose their atoms afresh in each round."""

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
from kqjax.learners.rounds import round_key
from kqjax.rkhs.kernels import KERNELS, Kernel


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

    def begin(self, agent: Agent, step: Array, floor: float) -> tuple[Rows, Kernel, Array]:
        """A round's rows, kernel and key. ``floor`` is that of the metric's whitening."""
        f, key = agent.policy.expansion, round_key(agent.own.key, step)
        rows = Rows.of(agent.buffer).without_outliers(self.forget_beyond)
        if self.approximator.bandwidth is not None:
            return rows, f.kernel, key
        radius = self.metric_radius / self.approximator.bandwidth_scale
        learned = metric.learn(f, rows, metric.Shape(self.metric_exponent, radius, floor), key)
        return rows, select(self.is_frozen(agent, step), f.kernel, learned), key


def asks_for_a_grid(given: Mapping[str, Any]) -> bool:
    """Whoever gives one of these has the Gaussian kernel's search for the best action in mind."""
    names = ("bandwidth", "softmax_sharpness", "action_starts", "ascent_steps")
    by_grid = any(given.get(name) is not None for name in names)
    return by_grid or given.get("kernel", "matern") != "matern"
