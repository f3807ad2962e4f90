"""Choosing the horizon by whole imagined episodes.

The long horizon takes the critic's slope, and repeats each action where steps are short. It finds
the way to a goal. But the slope may be mostly the critic's misfit, and repeated actions teach too
low a gain, so the short horizon has neither. Each round improves the actor both ways, and the way
that won last gets most of the sweeps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kqjax.core.lanes import lane_max
from kqjax.learners.imagination.iteration import Networks, Outcome, Schedule, iterate
from kqjax.learners.imagination.returns import played
from kqjax.learners.model.network import Network
from kqjax.learners.model.world import STEPS, World
from kqjax.rkhs.domain import Domain

_RIVAL_SHARE = 5  # the way that lost gets one sweep in so many: enough to show a change
_FAR = 0.35  # of the rewards' range: a mean reward so far below the best may be a local optimum
_HEADWAY = 0.05  # of that distance: a round that makes up less has stalled
_EPISODES, _LONGEST_EPISODE = 32, 500  # that compare actors
_FROM_THE_START = 24  # of those, at most. The others begin in the midst of a logged episode


class Progress(NamedTuple):
    networks: Networks
    is_short: Array  # the horizon that won last
    record: Array  # the highest mean reward that an actor has earned
    stalls: Array  # rounds in a row that left it far from the best reward, and no nearer

    @classmethod
    def of(cls, networks: Networks) -> "Progress":
        return cls(networks, jnp.array(False), jnp.full((), -jnp.inf, float), jnp.int32(0))


def improve(
    world: World, last: Progress, domain: Domain, schedule: Schedule, key: Array
) -> tuple[Progress, Outcome]:
    # A search is paid in bonuses, which an episode's return does not count.
    few = jnp.where(schedule.objective.bonus > 0, 0, schedule.sweeps // _RIVAL_SHARE)
    leads, repeat = last.is_short & (few > 0), schedule.repeat

    def one_way(is_short: Array) -> tuple[Networks, Outcome, Array]:
        own = schedule._replace(
            sweeps=jnp.where(is_short == leads, schedule.sweeps - few, few),
            objective=schedule.objective._replace(is_short=is_short),
            repeat=None if repeat is None else jnp.where(is_short, 1, repeat),
        )
        networks, outcome = iterate(world, last.networks, domain, own, key)
        return networks, outcome, mean_rewards(world, networks.actor, domain)

    both = lax.map(one_way, jnp.array([False, True]))
    long, short = both[2]
    is_short = (short.mean() > long.mean()) & (few > 0)
    networks, outcome, earned = jax.tree.map(lambda x: x[is_short.astype(int)], both)
    record, seen = jnp.maximum(last.record, earned.mean()), world.model.rewards
    lacking = seen.high[0] - record
    is_far = (lacking > _FAR * (seen.high - seen.low)[0]) & ~world.model.can_end
    stalls = (last.stalls + 1) * (is_far & (record - last.record < _HEADWAY * lacking))
    return Progress(networks, is_short, record, stalls), outcome


def mean_rewards(world: World, actor: Network, domain: Domain) -> Array:
    """Of each of a set of episodes, whose starts and residuals are the same for any actor."""
    index, count = jnp.arange(_EPISODES), jnp.minimum(world.episodes, _FROM_THE_START)
    first, none = index < count, jnp.zeros((STEPS, _EPISODES, domain.width))
    shares = jnp.where(first, (index + 0.5) / count, (index - count + 0.5) / (_EPISODES - count))
    # Where episodes end early, a better actor's may be longer than any so far.
    length = jnp.minimum(world.rows.longest_episode * (1 + world.model.can_end), _LONGEST_EPISODE)

    def segment(number: Array, carry: tuple) -> tuple:
        path, end = played(world, actor, domain, carry[0], none, none)
        alive = carry[1] * path.alive * (STEPS * number + np.arange(STEPS + 1) < length)[:, None]
        return end, alive[-1], carry[2] + jnp.sum(alive[:-1] * path.payoff.reward, axis=0)

    start = world.start(shares, first), jnp.ones(_EPISODES), jnp.zeros(_EPISODES)
    return lax.fori_loop(0, lane_max(-(-length // STEPS)), segment, start)[2] / length
