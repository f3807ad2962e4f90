"""What a learner keeps between steps, and what the training loop asks of it."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from flax import struct
from jax import Array

from kqjax.learners import automatic
from kqjax.policy import Policy, greedy, grid_table
from kqjax.replay import Buffer, Transition
from kqjax.rkhs.expansion import KernelExpansion
from kqjax.rkhs.maximize import trailing_factor
from kqjax.settings import Config

# Why a seed stopped learning.
HEALTHY, DIVERGED, BAD_ENVIRONMENT = 0, 1, 2


class Agent(struct.PyTreeNode):
    policy: Policy
    table: Array  # grid_table(policy), kept current
    z: Array  # the paper's running mean of δ
    buffer: Buffer
    rewards: automatic.RewardRange
    fault: Array
    loss_sum: Array  # of ½δ², since the last report
    loss_count: Array


class Draws(NamedTuple):
    """The random numbers of one update, all in [0, 1)."""

    replay: Array  # [batch]
    softmax: Array  # [batch]
    starts: Array  # [action_starts, dimension], or empty if the search starts from the grid


class Learner(Protocol):
    def period(self, config: Config) -> int:
        """The number of steps between calls of ``consolidate``."""

    def headroom(self, config: Config) -> int:
        """The most atoms that ``observe`` or ``consolidate`` may add."""

    def buffer(self, config: Config) -> Buffer:
        """An empty buffer of the right kind."""

    def observe(
        self, config: Config, agent: Agent, transition: Transition, step: Array, draws: Draws
    ) -> tuple[Agent, Array | None]:
        """Take in one transition. Also returns the greedy action after it, if that came up."""

    def consolidate(self, config: Config, agent: Agent, step: Array, due: Array) -> Agent:
        """The work done once a period. Lanes where ``due`` is unset must stay as they are."""


def init(config: Config, buffer: Buffer) -> Agent:
    task = config.task
    policy = Policy(
        expansion=KernelExpansion.empty(automatic.initial_bandwidth(config), config.capacity),
        prior=jnp.asarray(0 if config.prior is None else config.prior, float),
        obs_shape=task.obs_shape,
        actions=task.actions,
        starts=config.action_starts,
        ascent_steps=config.ascent_steps,
    )
    return Agent(
        policy=policy,
        table=grid_table(policy),
        z=jnp.zeros(()),
        buffer=buffer,
        rewards=automatic.RewardRange.empty(),
        fault=jnp.int32(HEALTHY),
        loss_sum=jnp.zeros(()),
        loss_count=jnp.int32(0),
    )


def with_expansion(agent: Agent, expansion: KernelExpansion) -> Agent:
    """The agent with another dictionary."""
    policy = agent.policy.replace(expansion=expansion)
    return agent.replace(policy=policy, table=grid_table(policy))


def calibrate(config: Config, agent: Agent, due: Array) -> Agent:
    """Set the automatic bandwidths, at the end of the warm-up."""
    if config.bandwidth is not None:
        return agent
    f = agent.policy.expansion
    bandwidth = jnp.where(due, automatic.bandwidth(config, agent.buffer), f.bandwidth)
    return agent.replace(policy=agent.policy.replace(expansion=f.replace(bandwidth=bandwidth)))


def best_action(agent: Agent, obs: Array, draws: Draws) -> tuple[Array, Array]:
    """The greedy action and its value, from the grid or from the paper's random starts."""
    policy = agent.policy
    if not len(draws.starts):
        return greedy(policy, obs, agent.table)
    starts = policy.actions.from_uniform(draws.starts)
    return greedy(policy, obs, trailing_factor(policy.expansion, starts), starts)
