"""What the rest of kqjax asks of a rule."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from flax import struct
from jax import Array

from kqjax.core.errors import InputError
from kqjax.core.settings import COUNT_OR_ZERO, Settings, setting
from kqjax.envs.task import Task
from kqjax.learners.agent import HEALTHY, Agent
from kqjax.learners.approximator import Approximator, calibrated
from kqjax.learners.replay import Buffer, Transition
from kqjax.learners.values import RewardRange, Values
from kqjax.policies.policy import greedy, table_of
from kqjax.rkhs.kernels import KERNELS, Kernel


class Rule(Settings):
    """A way to learn Q. Its fields are its settings, and ``Agent.own`` is its state.

    A new rule needs only ``observe``. All methods from ``init`` on are pure, and must work under
    ``jit`` and ``vmap``.
    """

    approximator: Approximator
    values: Values
    rows: int = struct.field(pytree_node=False)  # of the buffer
    warmup_steps: int = setting(0, int, COUNT_OR_ZERO, traced=True)
    regularizer: float = setting(1e-6, float, "[0, inf)")  # λ
    buffer_size: int | None = setting(None, int, f"[1, {2**24}]", unset="auto")

    default_steps: ClassVar[int] = 100_000
    action_share: ClassVar[float] = 0.25  # an automatic action bandwidth, over the action's range
    fills_from_the_front: ClassVar[bool] = False  # so that it can work on the first slots alone
    backs_up_on_a_grid: ClassVar[bool] = False  # even where the best action has a closed form
    rounds_on_a_log: ClassVar[int] = 10
    if_diverged: ClassVar[str] = "Set value_max to the largest return, or lower step_size"
    if_full: ClassVar[tuple[str, str]] = ("steps", "parsimony")  # what overflows counts; its cure

    @classmethod
    def suits(cls, task: Task, given: Mapping[str, Any]) -> bool:
        """Whether this may be the rule of someone who gave these settings, and named none."""
        return True

    @classmethod
    def needs_a_stand_in(cls, changes: Mapping[str, Any]) -> bool:
        """Whether another rule must take over a config of this one, to make these ``changes``."""
        return False

    @classmethod
    def defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        """Defaults that follow from the task and from ``given``, which includes ``steps``."""
        steps = given["steps"]
        # A tenth of the run, to measure the observations' spread; and twenty evaluations.
        warmup = min(max(steps // 10, 10), 1500, steps) if given.get("bandwidth") is None else 0
        return Approximator.defaults(task) | {
            "warmup_steps": warmup,
            "eval_every": max(steps // 20, 1),
        }

    @classmethod
    def log_defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        """Defaults for data that is all there will be, which ``consolidate`` alone learns from."""
        raise InputError(f"the {given['rule']} rule learns step by step, so it cannot fit a log")

    @classmethod
    def buffer_rows(cls, values: Mapping[str, Any]) -> int:
        """How many transitions to keep. Automatic bandwidths need those of the warm-up."""
        return max(values["warmup_steps"], 1) if values["bandwidth"] is None else 1

    @classmethod
    def pick(cls, values: Mapping[str, Any]) -> Self:
        return super().pick({**values, "rows": cls.buffer_rows(values)})

    def check(self, task: Task, steps: int) -> None:
        """Raise an ``InputError`` if the settings do not go together."""
        self.approximator.check(task)
        self.values.check()
        if self.approximator.bandwidth is None and self.warmup_steps < 2:
            raise InputError("automatic bandwidths need warmup_steps (and steps) of 2 or more")
        if self.warmup_steps > steps:
            raise InputError(f"steps ({steps}) ends within warmup_steps ({self.warmup_steps})")

    def idle_settings(self, task: Task) -> dict[str, str]:
        """Those of its settings that the task or its other settings leave unused, and why."""
        idle, reason = {}, "the kernel's best action has a closed form"
        if task.actions.domain.discrete:
            idle = dict.fromkeys(("action_starts", "ascent_steps"), "the actions are discrete")
        elif KERNELS[self.approximator.kernel].parabolic:
            idle["ascent_steps"] = reason
            if self.values.softmax_sharpness is None and not self.backs_up_on_a_grid:
                idle["action_starts"] = reason
        return idle

    def lost_steps(self, task: Task, steps: int) -> str | None:
        """Why some of a run's ``steps`` would not be learned from as they should, if so."""
        return None

    @property
    def period(self) -> int:
        """The usual number of steps between calls of ``consolidate``."""
        return 1000

    @property
    def environments(self) -> int:
        """Of one seed. Only a rule whose ``observe`` does nothing but store can have several."""
        return 1

    @property
    def headroom(self) -> int:
        """The most atoms that ``observe`` or ``consolidate`` may add."""
        return 1

    @property
    def workspace(self) -> int:
        """The memory that learning needs, in vectors as long as the dictionary."""
        return 0

    @property
    def fixed_capacity(self) -> int:
        """The dictionary's, in a loop that cannot grow it."""
        return self.approximator.capacity

    def next_capacity(self, capacity: int) -> int:
        """Half as many slots again: cost follows capacity, but each size is compiled anew."""
        wanted = capacity + max(capacity // 2, self.headroom)
        return min(wanted + -wanted % 16, self.approximator.max_capacity)

    def is_large(self, capacity: int) -> bool:
        """As a program, so that it pays to compile it plainly."""
        return False

    def grown_for_all(self) -> Self:
        """For a program whose seeds have all asked for a larger dictionary, if it has one."""
        return self

    def init(self, task: Task, key: Array) -> Agent:
        """``key`` is the seed's, as plain numbers."""
        policy = self.approximator.policy(task, self.action_share, self.values.prior)
        return Agent(
            policy=policy,
            table=table_of(policy),
            own=None,
            buffer=Buffer.empty(self.rows, task.obs_size, task.actions.domain.width),
            rewards=RewardRange.empty(),
            fault=jnp.int32(HEALTHY),
            loss_sum=jnp.zeros(()),
            loss_count=jnp.int32(0),
        )

    def is_crowded(self, agent: Agent) -> Array:
        """Whether the dictionary should grow before the next update."""
        f = agent.policy.expansion
        return f.order + self.headroom > f.capacity

    def draw(self, task: Task, keys: Array) -> Any:
        """The random numbers of one step, from three keys. They come back as ``draws``."""
        return None

    def extra_rate(self, agent: Agent) -> Array | int:
        """What the rule adds to ρ, the share of random actions."""
        return 0

    def greedy(self, agent: Agent, obs: Array, draws: Any) -> Array:
        """The code of the action to take when not acting at random."""
        return greedy(agent.policy, obs, agent.table)[0]

    def observe(
        self, agent: Agent, transition: Transition, step: Array, draws: Any
    ) -> tuple[Agent, Array | None]:
        """Take in one transition. Also returns the greedy action after it, if that came up."""
        raise NotImplementedError

    def warmed(self, agent: Agent) -> Agent:
        """With a ``cache`` that makes the coming steps quicker on a CPU. They work without."""
        return agent

    def catch_up(self, agent: Agent) -> Agent:
        """Do the rare work that ``observe`` has left in ``agent.deferred``, whose ``due`` flags it.

        So ``observe`` needs no branch. Lanes where ``due`` is unset must stay as they are.
        """
        return agent

    def catch_up_once(self, agent: Agent) -> Agent:
        """A fixed share of that work, with no branch. ``due`` stays set while some is left."""
        return agent

    def until_due(self, step: Array) -> Array:
        """The number of steps to the next call of ``consolidate``, once the warm-up is over."""
        return self.period - step % self.period

    def calibrate(self, agent: Agent) -> Kernel:
        """The kernel with automatic bandwidths, at the end of the warm-up."""
        return calibrated(agent.policy, agent.buffer)

    def report(self, agent: Agent) -> dict[str, Array]:
        """What the rule has to say of a seed, for the summary."""
        return {}

    def consolidate(self, agent: Agent, step: Array, due: Array) -> Agent:
        """The work done once a period. Lanes where ``due`` is unset must stay as they are."""
        return agent
