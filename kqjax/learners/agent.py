"""What a learner keeps between steps."""

from collections.abc import Callable
from typing import Any

from flax import struct
from jax import Array

from kqjax.learners.replay import Buffer
from kqjax.learners.values import RewardRange
from kqjax.policies.policy import Policy, table_of
from kqjax.rkhs.expansion import KernelExpansion

# Why a seed stopped learning.
HEALTHY, DIVERGED, BAD_ENVIRONMENT = 0, 1, 2


class Agent(struct.PyTreeNode):
    policy: Policy
    table: Array  # table_of(policy), kept current
    own: Any  # the rule's own state: any pytree of arrays. It may have ``grown(capacity)``
    buffer: Buffer
    rewards: RewardRange
    fault: Array
    loss_sum: Array  # of ½δ², since the last report
    loss_count: Array
    # These two exist only within the training loop, and are never saved.
    cache: Any = None  # from ``Rule.warmed``
    deferred: Any = None  # rare work that ``Rule.observe`` has left to ``Rule.catch_up``


def with_expansion(agent: Agent, expansion: KernelExpansion) -> Agent:
    """The agent with another dictionary."""
    policy = agent.policy.replace(expansion=expansion)
    return agent.replace(policy=policy, table=table_of(policy))


def reading_the_buffer(
    branch: Callable[..., Agent], flag: Array, update: Callable[[Agent], Agent], agent: Agent
) -> Agent:
    """``branch(flag, update, agent)``, with the buffer out of the loop's carry, or it is copied."""
    buffer = agent.buffer

    def work(bare: Agent) -> Agent:
        return update(bare.replace(buffer=buffer)).replace(buffer=None)

    return branch(flag, work, agent.replace(buffer=None)).replace(buffer=buffer)
