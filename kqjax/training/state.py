"""The state of one seed, and what is reported of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array, lax

from kqjax.envs import device
from kqjax.envs.task import DeviceTask
from kqjax.learners import replay
from kqjax.learners.agent import HEALTHY, Agent
from kqjax.learners.replay import Buffer
from kqjax.learners.values import RewardRange
from kqjax.policies.greedy_q import GreedyQ
from kqjax.policies.policy import Policy
from kqjax.rkhs.expansion import resize
from kqjax.training import exploration
from kqjax.training.plan import Plan


class State(struct.PyTreeNode):
    """Everything that training changes. ``step`` and ``policy`` are public; the rest is not."""

    step: Array
    key: Array  # fixed: a step's random numbers depend on it and on the step's number alone
    agent: Agent
    env: Any
    obs: Array
    behaviour: exploration.Behaviour
    greedy: Array  # the greedy action at obs, left over from the last backup
    greedy_known: Array
    episode_return: Array
    return_sum: Array  # of the episodes that ended since the last report
    episodes: Array
    stopped_at: Array  # the step at which the seed failed, or −1

    @property
    def policy(self) -> Policy:
        return self.agent.policy


class Metrics(NamedTuple):
    """What ``advance`` reports. Means cover that call, and are NaN if it had nothing to count."""

    train_return: Array  # of the episodes that ended
    train_loss: Array  # ½δ²
    episodes: Array
    model_order: Array
    overflows: Array  # updates so far that lost more than their budget, for want of slots
    stopped_at: Array  # the step at which the seed diverged, or −1


class Keys(NamedTuple):
    start: Array
    steps: Array
    evaluation: Array
    held_out: Array


def streams(key: Array) -> Keys:
    """A seed's independent sources of random numbers."""
    return Keys(*jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"), 4))


def fresh(plan: Plan, key: Array) -> State:
    """The state before the first step. A host environment's first observation comes later."""
    task = plan.task
    key = jax.random.bits(key, (2,), jnp.uint32)  # plain numbers, from a key of any kind

    def start(key: Array) -> tuple:
        obs, env = jnp.zeros(task.obs_size), None
        if isinstance(task, DeviceTask):
            obs, env = device.reset(task, plan.world.train_params, key)
        return obs, env, exploration.init(task.actions.domain), jnp.zeros(())

    first, count = streams(key).start, plan.rule.environments
    obs, env, behaviour, episode_return = (
        start(first) if count == 1 else jax.vmap(start)(jax.random.split(first, count))
    )
    return State(
        step=jnp.int32(0),
        key=key,
        agent=jax.tree.map(_firm, plan.rule.init(task, key)),
        env=env,
        obs=obs,
        behaviour=behaviour,
        greedy=jnp.zeros(task.actions.domain.width),
        greedy_known=jnp.array(False),
        episode_return=episode_return,
        return_sum=jnp.zeros(()),
        episodes=jnp.int32(0),
        stopped_at=jnp.int32(-1),
    )


def report(state: State) -> tuple[State, Metrics]:
    """The metrics since the last report, and the state with their sums cleared."""
    learned = state.agent
    metrics = Metrics(
        train_return=state.return_sum / state.episodes,
        train_loss=learned.loss_sum / learned.loss_count,
        episodes=state.episodes,
        model_order=state.policy.count(),
        overflows=learned.overflows,
        stopped_at=state.stopped_at,
    )
    zero, none = jnp.zeros(()), jnp.int32(0)
    learned = learned.replace(loss_sum=zero, loss_count=none)
    return state.replace(agent=learned, return_sum=zero, episodes=none), metrics


@jax.jit
def cut_short(state: State) -> State:
    """The state in which episodes are given up, since their environments start anew."""
    return state.replace(
        agent=state.agent.replace(buffer=replay.cut(state.agent.buffer)),
        greedy_known=jnp.array(False),
        episode_return=jnp.zeros_like(state.episode_return),
    )


def grow(state: State, capacity: int) -> State:
    """The same state with a larger dictionary."""
    assert isinstance(state.policy, GreedyQ)
    return state.replace(agent=state.agent.with_expansion(resize(state.policy.expansion, capacity)))


def restarted(
    plan: Plan, old: Buffer, rewards: RewardRange, fault: Array, key: Array, rounds: Array | None
) -> Agent:
    """A new agent with another's steps, from which it learns for some ``rounds``."""
    agent = plan.rule.init(plan.task, key)
    # The buffer may be of another size. Each row keeps its step's number, modulo that.
    steps = old.added - 1 - (old.added - 1 - jnp.arange(agent.buffer.size)) % agent.buffer.size
    places = old.added - 1 - (old.added - 1 - steps) % old.count  # lost rows are filled by repeats
    rows = jnp.where(steps[:, None] >= 0, old.rows[places % old.size], 0)
    sources = None if old.sources is None else old.sources[places % old.size]
    buffer = agent.buffer.replace(rows=rows, added=old.added, sources=sources)
    kept = buffer.unpack(rows)
    policy = agent.policy.having_seen(kept.obs, kept.next_obs, steps >= 0)
    agent = agent.replace(policy=policy, buffer=buffer, rewards=rewards, fault=fault)
    if rounds is None:
        return agent

    def one_round(number: Array, agent: Agent) -> Agent:
        return plan.rule.update(agent, old.added // rounds * (number + 1), fault == HEALTHY)

    return lax.fori_loop(0, rounds, one_round, agent)


def _firm(leaf: Any) -> Array:
    """A loop needs one type for what a user's rule may start as a Python number."""
    return jnp.asarray(leaf, jnp.result_type(leaf)) if isinstance(leaf, int | float) else leaf
