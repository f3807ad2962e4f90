"""The schedule of the rules that store every step, and learn in rounds from the whole buffer."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.core.errors import InputError
from kqjax.core.lanes import either
from kqjax.core.settings import COUNT, setting
from kqjax.envs.task import HostTask, Task
from kqjax.learners import replay
from kqjax.learners.agent import DIVERGED, Agent
from kqjax.learners.learner import Learner
from kqjax.learners.replay import Transition
from kqjax.policies.policy import Policy

_ROW_UNIT = 5000  # of an automatic buffer, so that runs of a similar length share one program
_EPISODES = 10  # of an evaluation, at most
_USUAL_EPISODE = 200  # steps, where no limit is known
_WARMUP = 300, 1000  # random steps. An actor's first atoms lie on them; fewer cover too little
_GOLDEN = 0.618034


class InRounds(Learner):
    steps: int = setting(100_000, int, COUNT, traced=True)  # the last step gets a round
    fit_every: int = setting(500, int, "[1, 65536]")
    fits_a_doubling: int | None = setting(None, int, "[1, 16384]", unset="off")
    num_envs: int = setting(1, int, "[1, 4096]")

    default_steps: ClassVar[int] = 15_000
    usual_rows: ClassVar[int] = 50_000  # of the buffer, at most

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

    def new_agent(self, policy: Policy, own: Any = None) -> Agent:
        agent = Agent.new(policy, self.rows, own)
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


def schedule(task: Task, given: Mapping[str, Any], fit_every: int) -> dict[str, Any]:
    """Defaults: about ten evaluations, each after a round."""
    fit_every, between = given.get("fit_every", fit_every), given["steps"] // 10
    if task.copies > 1 and isinstance(task, HostTask) and not task.make:
        # Evaluation borrows the one vector environment, and cuts its episodes short.
        between = max(between, 2 * task.copies * (task.time_limit or _USUAL_EPISODE))
    return {"fit_every": fit_every, "eval_every": fit_every * max(between // fit_every, 1)}


def for_an_actor(given: Mapping[str, Any]) -> dict[str, Any]:
    """Defaults of both rules that train an actor. A run can choose either after this warm-up."""
    steps, rate = given["steps"], given.get("explore_end", 0.0)
    return {
        "warmup_steps": min(max(steps // 10, _WARMUP[0]), _WARMUP[1], max(steps // 2, 2)),
        "explore_start": rate,
        "explore_end": rate,
        "held_out_steps": min(max(steps // 80, 1) * 8, 512),  # as frugal as the rules are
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
        policy=policy.replace(seen=agent.policy.seen),
        table=policy.table(),
        own=own,
        loss_sum=agent.loss_sum + 0.5 * mean_square,
        loss_count=agent.loss_count + 1,
    )
    bare = (x.replace(buffer=None) for x in (new, agent))
    agent = either(due & sound, *bare).replace(buffer=agent.buffer)
    return agent.replace(fault=jnp.where(due & ~sound, DIVERGED, agent.fault))
