"""Several environments for one seed, which step side by side and fill one buffer.

``State.env``, ``obs``, ``behaviour`` and ``episode_return`` then have a row for each. A policy only
changes between rounds, so each environment can take its step as if it were the only one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kqjax.core.lanes import select
from kqjax.learners import replay
from kqjax.learners.agent import HEALTHY
from kqjax.learners.values import RewardRange
from kqjax.training import step
from kqjax.training.plan import Plan
from kqjax.training.state import State

_OWN = ("env", "obs", "behaviour", "episode_return")


class Taken(NamedTuple):
    """What each environment's step has changed."""

    own: dict[str, Any]
    row: Array
    rewards: RewardRange
    fault: Array
    return_sum: Array
    episodes: Array

    @classmethod
    def of(cls, alone: State) -> "Taken":
        agent, own = alone.agent, {name: getattr(alone, name) for name in _OWN}
        sums = (alone.return_sum, alone.episodes)
        return cls(own, agent.buffer.rows[0], agent.rewards, agent.fault, *sums)


def each(plan: Plan, state: State, places: Array, function: Callable[..., Any], *args: Any) -> Any:
    """``function(state, noise, *args)`` for each environment, ``places`` steps after the seed's."""

    def one(own: dict[str, Any], number: Array, *args: Any) -> Any:
        buffer = state.agent.buffer
        scratch = buffer.replace(rows=jnp.zeros_like(buffer.rows[:1]), added=number, sources=None)
        alone = state.replace(
            step=number,
            agent=state.agent.replace(buffer=scratch),
            return_sum=jnp.zeros(()),
            episodes=jnp.int32(0),
            **own,
        )
        return function(alone, step.noise(plan, state.key, number), *args)

    own = {name: getattr(state, name) for name in _OWN}
    return jax.vmap(one)(own, state.step + places, *args)


def joined(state: State, taken: Taken, places: Array, counts: Array) -> State:
    """``state`` after the steps of the environments where ``counts`` is set."""
    old = {name: getattr(state, name) for name in _OWN}
    seen = jax.tree.map(lambda x: jnp.where(counts[:, None], x, 0), taken.rewards)
    agent, rewards = state.agent, state.agent.rewards
    new = agent.buffer.unpack(taken.row)
    agent = agent.replace(
        policy=agent.policy.having_seen(new.obs, new.next_obs, counts & (taken.fault == HEALTHY)),
        buffer=replay.add_several(agent.buffer, taken.row, places, counts),
        rewards=RewardRange(
            jnp.minimum(rewards.low, seen.low.min(0)), jnp.maximum(rewards.high, seen.high.max(0))
        ),
        fault=jnp.maximum(agent.fault, jnp.max(taken.fault, where=counts, initial=HEALTHY)),
    )
    state = state.replace(
        step=state.step + counts.sum(dtype=jnp.int32),
        agent=agent,
        return_sum=state.return_sum + jnp.sum(taken.return_sum, where=counts),
        episodes=state.episodes + jnp.sum(taken.episodes, where=counts, dtype=jnp.int32),
        **jax.vmap(select)(counts, taken.own, old),
    )
    return step.note_fault(state)
