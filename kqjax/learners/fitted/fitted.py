"""What the rules that fit Q to the whole buffer share."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kqjax.core.errors import InputError
from kqjax.core.lanes import select
from kqjax.core.settings import COUNT, COUNT_OR_ZERO, UNIT, setting
from kqjax.envs.task import Task
from kqjax.learners import replay
from kqjax.learners.agent import DIVERGED, Agent, with_expansion
from kqjax.learners.replay import Transition
from kqjax.learners.rule import Rule
from kqjax.rkhs.komp import prune
from kqjax.rkhs.ridge import BLOCK

_ROW_UNIT = 5000  # of an automatic buffer, so that runs of a similar length share one program


class Fitted(Rule):
    fit_every: int = setting(500, int, "[1, 65536]")
    fits_a_doubling: int | None = setting(None, int, "[1, 16384]", unset="off")
    sweeps: int = setting(40, int, COUNT)
    novelty: float = setting(0.003, float, "[0.00001, 1)")  # ν
    relative_budget: float = setting(1e-4, float, "[0, 1)")
    optimism: float = setting(0.5, float, "[0, inf)")
    optimism_steps: int = setting(0, int, COUNT_OR_ZERO, traced=True)
    pessimism: float = setting(0.0, float, UNIT)

    default_steps: ClassVar[int] = 15_000
    usual_rows: ClassVar[int] = 50_000  # of the buffer, at most
    if_diverged: ClassVar[str] = "Raise regularizer"
    if_full: ClassVar[tuple[str, str]] = ("fits", "novelty")

    @classmethod
    def buffer_rows(cls, values: Mapping[str, Any]) -> int:
        whole_run = -(-values["steps"] // _ROW_UNIT) * _ROW_UNIT
        return values["buffer_size"] or min(whole_run, cls.usual_rows)

    @classmethod
    def unexplored_defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        """No visit will ever correct a hopeful guess."""
        return {"optimism_steps": 0, "pessimism": 1.0, "fit_every": min(given["steps"], 1000)}

    @staticmethod
    def is_bounded(task: Task) -> bool:
        seen = task.observations.domain
        return bool(np.isfinite([seen.low, seen.high]).all())

    def check(self, task: Task, steps: int) -> None:
        super().check(task, steps)
        if self.regularizer == 0:
            raise InputError("a least-squares fit needs a regularizer above 0")
        if steps < self.fit_every and not self.warmup_steps:
            raise InputError(
                f"steps ({steps}) ends before the first fit (fit_every = {self.fit_every})"
            )

    @property
    def period(self) -> int:
        return self.fit_every

    @property
    def workspace(self) -> int:
        return 2 * (self.rows + BLOCK) + 8 * self.fit_every

    def spacing(self, step: Array) -> Array | int:
        """In periods, between the fits around ``step``. It may grow, as a fit's cost does."""
        if self.fits_a_doubling is None:
            return 1
        periods = jnp.maximum(step // (self.fits_a_doubling * self.fit_every), 1)
        return 1 << (31 - lax.clz(periods.astype(jnp.int32)))

    def until_due(self, step: Array) -> Array:
        period = self.fit_every * self.spacing(step)
        return period - step % period

    def observe(
        self, agent: Agent, transition: Transition, step: Array, draws: Any
    ) -> tuple[Agent, None]:
        return agent.replace(buffer=replay.add(agent.buffer, transition)), None

    def hopefulness(self, step: Array) -> Array:
        """Falls from 1 to 0 over ``optimism_steps``."""
        return jnp.maximum(1 - step * (1 / jnp.maximum(self.optimism_steps, 1)), 0)

    def prior(self, agent: Agent, hopefulness: Array, targets: Array, filled: Array) -> Array:
        """q₀: optimistic at first, then lower, so that the last policy stays on known ground."""
        if self.values.prior is not None:
            return jnp.asarray(self.values.prior, float)
        mean = jnp.mean(targets, where=filled)
        sober = mean + self.pessimism * (jnp.min(targets, where=filled, initial=jnp.inf) - mean)
        hope = agent.rewards.hope(self.values.discount, self.optimism)
        return sober + hopefulness * (hope - sober)

    def conclude(self, old: Agent, new: Agent, norm: Array, due: Array) -> Agent:
        """Compress the fit ``new``, whose Q − q₀ has this Hilbert norm, and keep it if finite."""
        sound, f = jnp.isfinite(norm), new.policy.expansion
        allowance = jnp.where(due & sound, (self.relative_budget * norm) ** 2, 0)
        agent = select(due & sound, with_expansion(new, prune(f, allowance, f.capacity)), old)
        return agent.replace(fault=jnp.where(due & ~sound, DIVERGED, agent.fault))
