"""The schedule of the rules that store every step, and learn in rounds from the whole buffer."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.core.errors import InputError
from kqjax.core.lanes import select
from kqjax.core.settings import COUNT, setting
from kqjax.envs.task import HostTask, Task
from kqjax.learners import replay
from kqjax.learners.agent import DIVERGED, Agent
from kqjax.learners.replay import Transition
from kqjax.learners.rule import Rule
from kqjax.policies.policy import Policy, table_of
from kqjax.rkhs.ridge import BLOCK

_ROW_UNIT = 5000  # of an automatic buffer, so that runs of a similar length share one program
_EPISODES = 10  # of an evaluation, at most
_USUAL_EPISODE = 200  # steps, where no limit is known
_GOLDEN = 0.618034


class InRounds(Rule):
    steps: int = setting(100_000, int, COUNT, traced=True)  # the last step gets a round
    fit_every: int = setting(500, int, "[1, 65536]")
    fits_a_doubling: int | None = setting(None, int, "[1, 16384]", unset="off")
    num_envs: int = setting(1, int, "[1, 4096]")

    default_steps: ClassVar[int] = 15_000
    usual_rows: ClassVar[int] = 50_000  # of the buffer, at most
    if_diverged: ClassVar[str] = "Raise regularizer"

    @classmethod
    def defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        found, count = super().defaults(task, given), given.get("num_envs", task.copies)
        if 1 < count < _EPISODES:  # so that no environment idles in an evaluation
            found["eval_episodes"] = _EPISODES // count * count
        return found | {"num_envs": task.copies}

    @classmethod
    def buffer_rows(cls, values: Mapping[str, Any]) -> int:
        whole_run = -(-values["steps"] // _ROW_UNIT) * _ROW_UNIT
        return values["buffer_size"] or min(whole_run, cls.usual_rows)

    def check(self, task: Task, steps: int) -> None:
        super().check(task, steps)
        if task.copies > 1 and self.num_envs not in (1, task.copies):
            raise InputError(
                f"{task.name} holds {task.copies} environments, so num_envs must be that or 1, "
                f"not {self.num_envs}"
            )
        if self.num_envs > self.rows:
            raise InputError(f"num_envs ({self.num_envs}) is above buffer_size ({self.rows})")

    @property
    def environments(self) -> int:
        return self.num_envs

    def init(self, task: Task, key: Array) -> Agent:
        agent = super().init(task, key)
        sources = jnp.zeros(self.rows, jnp.int32) if self.num_envs > 1 else None
        return agent.replace(buffer=agent.buffer.replace(sources=sources))

    def lost_steps(self, task: Task, steps: int) -> str | None:
        if self.num_envs > 1 and steps // self.num_envs < (task.time_limit or 0):
            return (
                f"each of {self.num_envs} environments takes {steps // self.num_envs} steps, so it "
                f"never gets to the end of an episode of {task.time_limit}. Lower num_envs"
            )
        periods = steps // ((self.fits_a_doubling or steps) * self.fit_every)
        spacing = 1 << (max(periods, 1).bit_length() - 1)
        longest = min(max(self.fit_every * spacing, self.warmup_steps), steps)
        if longest <= self.rows:
            return None
        return (
            f"up to {longest} steps pass between two fits and the buffer holds {self.rows}, so "
            "some are never fitted. Raise buffer_size, or fit more often"
        )

    @property
    def period(self) -> int:
        return self.fit_every

    @property
    def workspace(self) -> int:
        # The rows' kernels, their features, the next states' kernels, and the candidate atoms'.
        return 3 * (self.rows + BLOCK) + 8 * self.fit_every

    def spacing(self, step: Array) -> Array | int:
        """In periods, between the rounds around ``step``. It may grow, as a round's cost does."""
        if self.fits_a_doubling is None:
            return 1
        periods = jnp.maximum(step // (self.fits_a_doubling * self.fit_every), 1)
        return 1 << (31 - lax.clz(periods.astype(jnp.int32)))

    def until_due(self, step: Array) -> Array:
        period = self.fit_every * self.spacing(step)
        left = period - step % period
        return jnp.where(step < self.steps, jnp.minimum(left, self.steps - step), left)

    def progress(self, step: Array) -> Array:
        """The share of the run that is over."""
        return jnp.minimum(step.astype(float) / self.steps, 1)

    def observe(
        self, agent: Agent, transition: Transition, step: Array, draws: Any
    ) -> tuple[Agent, None]:
        return agent.replace(buffer=replay.add(agent.buffer, transition)), None


def sizes(task: Task, given: Mapping[str, Any], capacity: int, fit_every: int) -> dict[str, Any]:
    """Defaults: a dictionary that does not grow, and about ten evaluations, each after a round."""
    capacity = given.get("capacity", given.get("max_capacity", capacity))
    fit_every = given.get("fit_every", fit_every)
    between = given["steps"] // 10
    if task.copies > 1 and isinstance(task, HostTask) and not task.make:
        # Evaluation borrows the one vector environment, and cuts its episodes short.
        between = max(between, 2 * task.copies * (task.time_limit or _USUAL_EPISODE))
    return {
        "capacity": capacity,
        "max_capacity": capacity,
        "fit_every": fit_every,
        "eval_every": fit_every * max(between // fit_every, 1),
    }


def round_key(seed: Array, step: Array) -> Array:
    """A key that no step uses, from the seed's as plain numbers."""
    return jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), ~step)


def evenly_spread(number: Array) -> Array:
    """The ``number``-th of a sequence that fills [0, 1) evenly, however soon it is cut off."""
    return (number * _GOLDEN) % 1


def concluded(
    agent: Agent, policy: Policy, own: Any, mean_square: Array, sound: Array, due: Array
) -> Agent:
    """``agent`` with a round's result where that is ``sound``. Elsewhere it has diverged."""
    new = agent.replace(
        policy=policy,
        table=table_of(policy),
        own=own,
        loss_sum=agent.loss_sum + 0.5 * mean_square,
        loss_count=agent.loss_count + 1,
    )
    agent = select(due & sound, new, agent)
    return agent.replace(fault=jnp.where(due & ~sound, DIVERGED, agent.fault))
