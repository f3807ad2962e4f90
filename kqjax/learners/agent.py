"""What a learner keeps between steps."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
from flax import struct
from jax import Array

from kqjax.learners.replay import Buffer
from kqjax.learners.values import RewardRange
from kqjax.policies.greedy_q import GreedyQ
from kqjax.policies.policy import Policy
from kqjax.rkhs.expansion import KernelExpansion
from kqjax.rkhs.gpu import program, search

# Why a seed stopped learning.
HEALTHY, DIVERGED, BAD_ENVIRONMENT = 0, 1, 2


class Agent(struct.PyTreeNode):
    policy: Any  # a GreedyQ or an Actor
    table: Any  # policy.table(), kept current
    own: Any  # the learner's own state: any pytree of arrays
    buffer: Buffer
    rewards: RewardRange
    fault: Array
    loss_sum: Array  # of ½δ², since the last report
    loss_count: Array
    # These two exist only within the training loop, and are never saved.
    cache: Any = None  # from ``Learner.warmed``
    deferred: Any = None  # work that ``observe`` has left to ``catch_up``

    @classmethod
    def new(cls, policy: Policy, rows: int, own: Any = None) -> Self:
        return cls(
            policy=policy,
            table=policy.table(),
            own=own,
            buffer=Buffer.empty(
                rows, policy.observations.domain.width, policy.actions.domain.width
            ),
            rewards=RewardRange.empty(),
            fault=jnp.int32(HEALTHY),
            loss_sum=jnp.zeros(()),
            loss_count=jnp.int32(0),
        )

    @property
    def slots(self) -> int:
        """Of a dictionary that can grow. An actor has none."""
        return self.policy.expansion.capacity if isinstance(self.policy, GreedyQ) else 0

    @property
    def overflows(self) -> Array:
        return self.policy.expansion.overflows if self.slots else jnp.int32(0)

    def maximum(self, obs: Array, starts: Array | None = None) -> tuple[Array, Array]:
        """``GreedyQ.maximum``, with a GPU's own kernel where there is one. It has no gradient."""
        policy, f = self.policy, self.policy.expansion

        def own() -> tuple[Array, Array]:
            code, value = search.best(f, obs, policy.search, starts)
            return code, policy.prior + value

        plain = partial(policy.maximum, obs, self.table, starts)
        return program.if_on_a_gpu(own, plain) if search.serves(f, policy.search) else plain()

    def with_expansion(self, expansion: KernelExpansion) -> Self:
        """With another dictionary."""
        policy = self.policy.replace(expansion=expansion)
        return self.replace(policy=policy, table=policy.table())


def reading_the_buffer(
    branch: Callable[..., Agent], flag: Array, update: Callable[[Agent], Agent], agent: Agent
) -> Agent:
    """``branch(flag, update, agent)``, with the buffer out of the loop's carry, or it is copied."""
    buffer = agent.buffer

    def work(bare: Agent) -> Agent:
        return update(bare.replace(buffer=buffer)).replace(buffer=None)

    return branch(flag, work, agent.replace(buffer=None)).replace(buffer=buffer)
