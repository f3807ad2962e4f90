"""Choosing the horizon, and the actor to keep, by whole imagined episodes.

A long horizon needs the critic's slope. Where a plant's response is small beside its costs, that
slope is mostly the critic's misfit, and an actor does better on the rollouts' own rewards. So each
round rehearses both ways from the same start, and the way that won last gets most of the sweeps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.core.lanes import select
from kqjax.learners.model.network import Network
from kqjax.learners.rehearsal.rehearse import Course, Learner, Outcome, rehearse
from kqjax.learners.rehearsal.rollouts import episode_returns
from kqjax.learners.rehearsal.world import World
from kqjax.rkhs.domain import Domain

_RIVAL_SHARE = 5  # the way that lost gets one sweep in so many
_MARGIN = 0.02  # of the returns' spread. In a near tie, the long horizon is the surer elsewhere
FAR, _HEADWAY = 0.35, 0.05  # of the rewards' range; and of that distance, made up in a round
_NO_GAIN = 0.01  # of that distance, likewise
_MOST_STARTS = 24  # trials that begin where an episode did. The others begin in the midst of one
_TRIALS, _LONGEST_TRIAL = 32, 500  # imagined episodes that compare actors, and their steps


class Standing(NamedTuple):
    learner: Learner  # with the newest actor
    best: Network  # the actor that has earned most
    is_short: Array  # the horizon that won last
    stalls: Array  # rounds in a row that left ``best`` far from the best reward, and no nearer
    is_settled: Array  # the last round left it near, and no nearer

    @classmethod
    def of(cls, learner: Learner, best: Network) -> "Standing":
        return cls(learner, best, jnp.array(False), jnp.int32(0), jnp.array(False))


def contest(
    world: World, last: Standing, domain: Domain, course: Course, key: Array
) -> tuple[Standing, Outcome]:
    few = course.sweeps // _RIVAL_SHARE
    # A search is paid in bonuses, which an episode's return does not count.
    few = jnp.where(course.objective.bonus > 0, 0, few)
    leads = last.is_short & (few > 0)

    def one_way(is_short: Array) -> tuple[Learner, Outcome]:
        sweeps = jnp.where(is_short == leads, course.sweeps - few, few)
        objective = course.objective._replace(is_short=is_short)
        return rehearse(
            world, last.learner, domain, course._replace(sweeps=sweeps, objective=objective), key
        )

    both = lax.map(one_way, jnp.array([False, True]))
    actors = jax.tree.map(lambda x, y: jnp.concatenate([x[None], y]), last.best, both[0].actor)
    earned, length = _earnings(world, actors, domain)
    old, long, short = earned.mean(axis=1)
    is_short = (short > long + _MARGIN * earned[1].std()) & (few > 0)
    learner, outcome = jax.tree.map(lambda x: x[is_short.astype(int)], both)
    keeps = (old > jnp.where(is_short, short, long)) & last.best.transform.any()
    best, seen = select(keeps, last.best, learner.actor), world.model.rewards
    lacking = length * seen.high[0] - old
    is_far = lacking > FAR * length * (seen.high - seen.low)[0]
    gain = jnp.maximum(short, long) - old
    stalls = (last.stalls + 1) * (is_far & ~world.model.can_end & (gain < _HEADWAY * lacking))
    is_settled = ~is_far & (gain < _NO_GAIN * lacking) & (course.objective.bonus <= 0)
    return Standing(learner, best, is_short, stalls, is_settled), outcome


def _earnings(world: World, actors: Network, domain: Domain) -> tuple[Array, Array]:
    """Each actor's returns, and the episodes' length."""
    index, count = jnp.arange(_TRIALS), jnp.minimum(world.rows.firsts.sum(), _MOST_STARTS)
    first = index < count
    shares = jnp.where(first, (index + 0.5) / count, (index - count + 0.5) / (_TRIALS - count))
    start = world.start(shares, first)
    # Where episodes end early, a better actor's may be longer than any so far.
    length = jnp.minimum(world.rows.longest_episode * (1 + world.model.can_end), _LONGEST_TRIAL)
    return episode_returns(world, actors, domain, start, length, jnp.ones(())), length
