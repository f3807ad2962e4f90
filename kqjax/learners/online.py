"""The frame around the paper's three rules: replay, the step itself, KOMP, and a guard."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from kqjax import replay
from kqjax.lanes import when_any
from kqjax.learners import automatic, temporal
from kqjax.learners.agent import DIVERGED, HEALTHY, Agent, Draws, with_expansion
from kqjax.learners.temporal import Backup, Rates, Update
from kqjax.policy import grid_table
from kqjax.replay import Buffer, Transition
from kqjax.rkhs.absorb import absorb
from kqjax.rkhs.expansion import refresh
from kqjax.settings import Config

_DEFAULT_BUFFER = 100_000
_RUNAWAY = 20  # times the largest return that the rewards allow


@dataclasses.dataclass(frozen=True)
class Online:
    """One update for each step in the environment."""

    update: Callable[[Array, Transition, Backup, Rates], Update]
    atoms_per_sample: int

    def period(self, config: Config) -> int:
        return config.refresh_every

    def headroom(self, config: Config) -> int:
        return self.atoms_per_sample * config.batch_size

    def buffer(self, config: Config) -> Buffer:
        size = config.buffer_size or _DEFAULT_BUFFER
        if config.replay == "none":  # only automatic bandwidths need one then
            size = config.warmup_steps if config.bandwidth is None else 1
        task = config.task
        return Buffer.empty(size, task.obs_size, task.actions.width, config.replay == "prioritized")

    def observe(
        self, config: Config, agent: Agent, transition: Transition, step: Array, draws: Draws
    ) -> tuple[Agent, Array | None]:
        if config.replay == "none":
            if config.bandwidth is None:
                agent = agent.replace(buffer=replay.add(agent.buffer, transition))
            batch = jax.tree.map(lambda x: x[None], transition)
            agent, backup = self.learn(config, agent, batch, step, draws)
            return agent, backup.greedy[0]

        greedy = weight = None
        if config.replay == "prioritized":
            latest = temporal.back_up(config, agent, transition, draws, draws.softmax[0])
            greedy, weight = latest.greedy, replay.priority(latest.error, config.priority_exponent)
        buffer = replay.add(agent.buffer, transition, weight)
        index, batch = replay.sample(buffer, draws.replay)
        agent, backup = self.learn(config, agent, batch, step, draws)
        weights = replay.priority(backup.error, config.priority_exponent)
        return agent.replace(buffer=replay.reprioritize(buffer, index, weights)), greedy

    def learn(
        self, config: Config, agent: Agent, batch: Transition, step: Array, draws: Draws
    ) -> tuple[Agent, Backup]:
        """One pass of the loop of Algorithm 1 or 3, on a batch."""
        rates = temporal.rates(config, agent, step)
        backup = _back_up_batch(config, agent, batch, draws)
        points, weights, z = self.update(agent.z, batch, backup, rates)

        # A seed that stops takes steps of zero, so it keeps its last Q and slows no other lane.
        diverging = (agent.fault == HEALTHY) & _runaway(config, agent, backup)
        fault = jnp.where(diverging, DIVERGED, agent.fault)
        active = (fault == HEALTHY) & (step >= config.warmup_steps)
        f = agent.policy.expansion
        shrink = jnp.where(active, 1 - rates.step_size * config.regularizer, 1)
        f, changed = absorb(
            f.replace(weights=shrink * f.weights),
            jnp.where(active, points, 0),
            jnp.where(active, weights / config.batch_size, 0),
            jnp.where(active, rates.budget, 0),
            limit=config.max_capacity - self.headroom(config),
            backward=step % 2 == 1,
        )
        policy = agent.policy.replace(expansion=f)
        agent = agent.replace(
            policy=policy,
            table=when_any(changed, lambda _: grid_table(policy), agent.table),
            z=jnp.where(active, z, agent.z),
            fault=fault,
            loss_sum=agent.loss_sum + jnp.where(active, 0.5 * jnp.mean(backup.error**2), 0),
            loss_count=agent.loss_count + active,
        )
        return agent, backup

    def consolidate(self, config: Config, agent: Agent, step: Array, due: Array) -> Agent:
        return with_expansion(agent, refresh(agent.policy.expansion, due))


def _back_up_batch(config: Config, agent: Agent, batch: Transition, draws: Draws) -> Backup:
    def one(t: Transition, uniform: Array) -> Backup:
        return temporal.back_up(config, agent, t, draws, uniform)

    if config.batch_size > 1:
        return jax.vmap(one)(batch, draws.softmax)
    # vmap would turn slices into gathers, and vector products into slower matrix ones.
    backup = one(jax.tree.map(lambda x: x[0], batch), draws.softmax[0])
    return jax.tree.map(lambda x: x[None], backup)


def _runaway(config: Config, agent: Agent, backup: Backup) -> Array:
    """Whether Q is far past any return that the rewards so far allow, or is not a number."""
    low, high = agent.rewards.returns(config.discount)
    scale = high - low + jnp.abs(agent.policy.prior)
    for bound in automatic.value_bounds(config, agent.rewards):
        scale = jnp.maximum(scale, jnp.where(jnp.isfinite(bound), jnp.abs(bound), 0))
    if config.softmax_sharpness is not None:
        offset = 1 + jnp.abs(jnp.log(agent.policy.actions.volume))
        scale += offset / (config.softmax_sharpness * (1 - config.discount))
    return ~jnp.all((jnp.abs(backup.q) <= _RUNAWAY * scale) & jnp.isfinite(backup.error))
