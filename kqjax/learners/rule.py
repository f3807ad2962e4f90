"""A learner whose policy is greedy in one kernel expansion of Q."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from kqjax.core.errors import InputError
from kqjax.core.lanes import select
from kqjax.core.settings import part, setting
from kqjax.envs.task import Task
from kqjax.learners.agent import Agent
from kqjax.learners.approximator import Approximator, calibrated
from kqjax.learners.learner import Learner
from kqjax.learners.paper import temporal
from kqjax.learners.replay import Transition
from kqjax.learners.values import QValues


class Rule(Learner):
    """A way to learn Q. Subclass it, and write ``observe``.

    Its fields are its settings, each made by ``kqjax.setting``. ``agent.policy`` holds Q's
    ``expansion`` and ``prior``, and ``agent.own`` may be any pytree that ``init`` puts there.
    After a change of the atoms, go through ``agent.with_expansion``.
    """

    approximator: Approximator = part()
    values: QValues = part()
    regularizer: float = setting(1e-6, float, "[0, inf)")  # λ

    action_share: ClassVar[float] = 0.25  # an automatic action bandwidth, over the action's range
    backs_up_on_a_grid: ClassVar[bool] = False  # even where the best action has a closed form
    if_diverged: ClassVar[str] = "Set value_max to the largest return, or lower step_size"
    if_full: ClassVar[tuple[str, str]] = ("steps", "parsimony")  # what overflows counts; its cure

    @classmethod
    def defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        steps = given["steps"]
        # A tenth of the run, to measure the observations' spread.
        warmup = min(max(steps // 10, 10), 1500, steps) if given.get("bandwidth") is None else 0
        return (
            super().defaults(task, given) | Approximator.defaults(task) | {"warmup_steps": warmup}
        )

    @classmethod
    def buffer_rows(cls, values: Mapping[str, Any]) -> int:
        """Automatic bandwidths need the transitions of the warm-up."""
        return max(values["warmup_steps"], 1) if values["bandwidth"] is None else 1

    def check(self, task: Task, steps: int) -> None:
        self.approximator.check(task)
        if self.approximator.bandwidth is None and self.warmup_steps < 2:
            raise InputError("automatic bandwidths need warmup_steps (and steps) of 2 or more")
        super().check(task, steps)

    def idle_settings(self, task: Task) -> dict[str, str]:
        idle, reason = {}, "the kernel's best action has a closed form"
        if task.actions.domain.discrete:
            idle = dict.fromkeys(("action_starts", "ascent_steps"), "the actions are discrete")
        elif self.approximator.kind.parabolic:
            idle["ascent_steps"] = reason
            if self.values.softmax_sharpness is None and not self.backs_up_on_a_grid:
                idle["action_starts"] = reason
        return idle

    def init(self, task: Task, key: Array) -> Agent:
        return Agent.new(
            self.approximator.policy(task, self.action_share, self.values.prior), self.rows
        )

    def act(self, agent: Agent, obs: Array, draws: Any) -> Array:
        return agent.maximum(obs)[0]

    def after_the_warmup(self, agent: Agent, due: Array) -> Agent:
        if self.approximator.bandwidth is not None:
            return agent
        f = agent.policy.expansion
        f = f.replace(kernel=select(due, calibrated(agent.policy, agent.buffer), f.kernel))
        return agent.replace(policy=agent.policy.replace(expansion=f))

    def bellman_errors(self, agent: Agent, batch: Transition) -> Array:
        def error(t: Transition) -> Array:
            return temporal.back_up(self.values, agent, t, None, jnp.zeros(())).error

        return jax.vmap(error)(batch)

    def report(self, agent: Agent) -> dict[str, Array]:
        seen, actions = agent.policy.observations.domain, agent.policy.actions.domain
        firsts = jnp.concatenate([seen.firsts, seen.width + actions.firsts])
        f = agent.policy.expansion
        return {"bandwidth": f.bandwidth[firsts], "capacity": jnp.int32(f.capacity)}

    def workspace(self, slots: int, held_out: int) -> int:
        """A few copies of R, and the held-out transitions' kernels."""
        return (8 * slots + 16 * held_out) * slots

    @property
    def headroom(self) -> int:
        """The most atoms that ``observe`` or ``update`` may add."""
        return 1

    @property
    def slots(self) -> int:
        return self.approximator.capacity

    def with_slots(self, **sizes: int) -> Self:
        return self.replace(approximator=self.approximator.replace(**sizes))

    def is_crowded(self, agent: Agent) -> Array:
        if agent.slots >= self.approximator.max_capacity:
            return jnp.array(False)
        return agent.policy.expansion.order + self.headroom > agent.slots

    def next_slots(self, slots: int) -> int:
        """Half as many again: cost follows capacity, but each size is compiled anew."""
        wanted = slots + max(slots // 2, self.headroom)
        return min(wanted + -wanted % 16, self.approximator.max_capacity)
