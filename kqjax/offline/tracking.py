"""Integral action for a fit that tracks, as fast as its model bears."""

import numpy as np

from kqjax.envs.memory import Memory
from kqjax.logs.log import Log
from kqjax.offline import trials
from kqjax.offline.plant import Plant
from kqjax.offline.trials import Course
from kqjax.policies.actor import Actor
from kqjax.policies.integral import Loop

_RATES = 2.0 ** -np.arange(1, 9)  # for each decision
_PRICE = 0.1  # the share of the cost without a load that the fastest bearable rate may add
_MARGIN = 2  # by which the rate stays below that one, for a plant that is slower than its model


def with_loops(policy: Actor, log: Log, world: Plant, course: Course) -> Actor:
    """``world`` and ``course`` are of the fitted rows. An angle that wraps gets no loop."""
    memory = policy.memory or Memory(policy.observations, policy.actions)
    places, loops = memory.plain.tolist(), []
    for x in log.goal.tracked if log.goal and not policy.actions.domain.hot.any() else ():
        both = log.observations[:, [x.reading, x.set_point]]
        if x.reading in places and np.ptp(both):
            ends = float(both.min()), float(both.max())
            loops.append(Loop(places.index(x.reading), places.index(x.set_point), *ends, 0.0))
    if not loops:
        return policy

    def at(rate: float) -> Actor:
        return policy.replace(memory=memory, loops=tuple(x._replace(rate=rate) for x in loops))

    def earned(rate: float) -> float:
        return trials.closed_loop(world, at(rate), course).returns(course).mean()

    least = (without := earned(0.0)) - _PRICE * abs(without)
    return at(float(next((x for x in _RATES if earned(x) >= least), _RATES[-1])) / _MARGIN)
