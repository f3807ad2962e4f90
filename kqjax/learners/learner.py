"""What the rest of kqjax asks of a way to learn."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from kqjax.core.errors import InputError
from kqjax.core.settings import COUNT_OR_ZERO, Settings, setting
from kqjax.envs.task import Task
from kqjax.learners.agent import Agent
from kqjax.learners.replay import Transition
from kqjax.learners.values import Values


class Learner(Settings):
    """Its fields are its settings, and ``Agent.own`` is its state.

    It is ``init``, ``act``, ``observe`` and ``update``, which are pure, and must work under ``jit``
    and ``vmap``. The other methods have defaults that suit most.
    """

    rows: int = struct.field(pytree_node=False)  # of the buffer
    warmup_steps: int = setting(0, int, COUNT_OR_ZERO, traced=True)
    buffer_size: int | None = setting(None, int, f"[1, {2**24}]", unset="auto")

    default_steps: ClassVar[int] = 100_000
    if_diverged: ClassVar[str] = "Look for observations or rewards of an enormous size"
    is_large: ClassVar[bool] = False  # as a program, so that it pays to compile it plainly

    if TYPE_CHECKING:

        @property
        def values(self) -> Values: ...

    def init(self, task: Task, key: Array) -> Agent:
        """``key`` is the seed's, as plain numbers."""
        raise NotImplementedError

    def act(self, agent: Agent, obs: Array, draws: Any) -> Array:
        """The code of the action to take when not acting at random."""
        return agent.policy.best(obs, agent.table)

    def observe(
        self, agent: Agent, transition: Transition, step: Array, draws: Any
    ) -> tuple[Agent, Array | None]:
        """Take in one transition. Also returns the greedy action after it, if that came up."""
        raise NotImplementedError

    def update(self, agent: Agent, step: Array, due: Array) -> Agent:
        """The work done once a period. Lanes where ``due`` is unset must stay as they are."""
        return agent

    # Settings.

    @classmethod
    def defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        """Defaults that follow from the task and from ``given``, which includes ``steps``."""
        return {"eval_every": max(given["steps"] // 20, 1)}

    @classmethod
    def log_defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        """Defaults for data that is all there will be, which ``update`` alone learns from."""
        raise InputError(f"the {given['rule']} rule must try its actions, so it cannot fit a log")

    @classmethod
    def buffer_rows(cls, values: Mapping[str, Any]) -> int:
        return values["buffer_size"] or 1

    @classmethod
    def pick(cls, values: Mapping[str, Any]) -> Self:
        return super().pick({**values, "rows": cls.buffer_rows(values)})

    def check(self, task: Task, steps: int) -> None:
        """Raise an ``InputError`` if the settings do not go together."""
        self.values.check()
        if self.warmup_steps > steps:
            raise InputError(f"steps ({steps}) ends within warmup_steps ({self.warmup_steps})")

    def idle_settings(self, task: Task) -> dict[str, str]:
        """Those of its settings that the task or its other settings leave unused, and why."""
        return {}

    def lost_steps(self, task: Task, steps: int) -> str | None:
        """Why some of a run's ``steps`` would not be learned from as they should, if so."""
        return None

    # What the training loop asks.

    @property
    def period(self) -> int:
        """The usual number of steps between calls of ``update``."""
        return 1000

    def until_due(self, step: Array) -> Array:
        """The number of steps to the next call of ``update``, once the warm-up is over."""
        return self.period - step % self.period

    @property
    def environments(self) -> int:
        """Of one seed. Only a learner whose ``observe`` does nothing but store can have several."""
        return 1

    def draw(self, task: Task, keys: Array) -> Any:
        """The random numbers of one step, from three keys. They come back as ``draws``."""
        return None

    def extra_rate(self, agent: Agent) -> Array | int:
        """What the learner adds to ρ, the share of random actions."""
        return 0

    def after_the_warmup(self, agent: Agent, due: Array) -> Agent:
        return agent

    def workspace(self, slots: int, held_out: int) -> int:
        """The numbers that learning and evaluation keep at once, beside the state."""
        return 0

    def bellman_errors(self, agent: Agent, batch: Transition) -> Array:
        """δ of each transition, for the metrics."""
        policy, obs = agent.policy, batch.next_obs
        value = policy.q_at(jnp.hstack([obs, jax.vmap(policy.best, (0, None))(obs, agent.table)]))
        value = jnp.clip(value, *self.values.bounds(agent.rewards, policy.actions.domain))
        return (
            batch.reward + self.values.discount * ~batch.terminal * value - policy.q_at(batch.point)
        )

    def report(self, agent: Agent) -> dict[str, Array]:
        """What the learner has to say of a seed, for the summary."""
        return {}

    # For a learner with work that is rarely long, which ``observe`` leaves in ``agent.deferred``.

    def warmed(self, agent: Agent) -> Agent:
        """Ready for ``catch_up``, and with a ``cache`` that makes the coming steps quicker."""
        return agent

    def catch_up(self, agent: Agent) -> Agent:
        """Do all of it."""
        return agent

    def catch_up_once(self, agent: Agent) -> Agent:
        """Do a fixed share of it, with no branch. ``due`` stays set while some is left."""
        return agent

    # For a learner whose dictionary grows, which takes a new program each time.

    @property
    def slots(self) -> int:
        """Of the dictionary at the start."""
        return 0

    def with_slots(self, **sizes: int) -> Self:
        """With another ``capacity`` or ``max_capacity``."""
        return self

    def is_crowded(self, agent: Agent) -> Array:
        """Whether the dictionary may still grow, and should before the next step."""
        return jnp.array(False)

    def next_slots(self, slots: int) -> int:
        return slots

    def narrower(self, slots: int) -> dict[int, int]:
        """Fewer slots that are worth a program of their own, each with the atoms that it holds."""
        return {}
