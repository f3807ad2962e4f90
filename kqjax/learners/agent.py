"""What a learner keeps between steps."""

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
    own: Any  # the rule's own state: any pytree of arrays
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
