"""What the rules share that store every step, and learn in rounds from the whole buffer."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from kqjax.core.errors import InputError
from kqjax.core.lanes import select
from kqjax.core.settings import COUNT, COUNT_OR_ZERO, UNIT, setting
from kqjax.envs.task import Task
from kqjax.learners.agent import Agent
from kqjax.learners.parts.rows import Rows
from kqjax.learners.parts.sweeps import B, Regression
from kqjax.learners.rounds import InRounds, concluded
from kqjax.rkhs.expansion import KernelExpansion
from kqjax.rkhs.komp import prune

_LONGEST_PERIOD = 1000  # steps; on a log it only scales the number of candidate atoms


class Fitted(InRounds):
    sweeps: int = setting(40, int, COUNT)
    novelty: float = setting(0.003, float, "[0.00001, 1)")  # ν
    relative_budget: float = setting(1e-4, float, "[0, 1)")
    optimism: float = setting(0.5, float, "[0, inf)")
    optimism_steps: int = setting(0, int, COUNT_OR_ZERO, traced=True)
    pessimism: float = setting(0.0, float, UNIT)

    if_full: ClassVar[tuple[str, str]] = ("fits", "novelty")

    @classmethod
    def log_defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        """No visit will ever correct an optimistic guess."""
        period = min(given["steps"], _LONGEST_PERIOD)
        return {"optimism_steps": 0, "pessimism": 1.0, "fit_every": period}

    def check(self, task: Task, steps: int) -> None:
        super().check(task, steps)
        if self.regularizer == 0:
            raise InputError("a least-squares fit needs a regularizer above 0")

    def idle_settings(self, task: Task) -> dict[str, str]:
        idle = super().idle_settings(task)
        if not self.optimism_steps:
            idle["optimism"] = "optimism_steps is 0"
        if self.values.prior is not None:
            idle |= dict.fromkeys(("optimism", "pessimism"), "prior is set")
        return idle

    def optimism_at(self, step: Array) -> Array:
        """The weight of the optimistic prior, which falls from 1 to 0 over ``optimism_steps``."""
        return jnp.maximum(1 - step * (1 / jnp.maximum(self.optimism_steps, 1)), 0)

    def regression(
        self,
        agent: Agent,
        basis: B,
        rows: Rows,
        optimism: Array,
        summarize: Callable[[Array], Array],
    ) -> Regression[B]:
        """With a q₀ that is optimistic at first, and then keeps the policy on known ground."""

        def prior(targets: Array) -> Array:
            if self.values.prior is not None:
                return jnp.asarray(self.values.prior, float)
            mean = jnp.mean(targets, where=rows.filled)
            lowest = jnp.min(targets, where=rows.filled, initial=jnp.inf)
            baseline = mean + self.pessimism * (lowest - mean)
            highest = agent.rewards.optimistic(self.values.discount, self.optimism)
            return baseline + optimism * (highest - baseline)

        return Regression(basis, rows.filled, prior, summarize)

    def compressed(
        self,
        agent: Agent,
        f: KernelExpansion,
        prior: Array,
        norm: Array,
        own: Any,
        mean_square: Array,
        due: Array,
    ) -> Agent:
        """The end of a round: KOMP on ``f``, which has this Hilbert norm."""
        sound = jnp.isfinite(norm)
        allowance = select(due & sound, (self.relative_budget * norm) ** 2, jnp.zeros(()))
        policy = agent.policy.replace(expansion=prune(f, allowance, f.capacity), prior=prior)
        return concluded(agent, policy, own, mean_square, sound, due)
