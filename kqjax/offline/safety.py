"""What a log tells of sound readings, and of an action that is safe when a reading is not."""

import numpy as np

from kqjax.envs.memory import Memory
from kqjax.logs.log import Log
from kqjax.offline.segments import Steps

_NEAR = 0.1  # of an action's range


def seen(log: Log, steps: Steps, memory: Memory | None) -> np.ndarray:
    """The least and the greatest observation. A set point may be all that its reading has been."""
    readings = log.task.observations.domain.encode(log.observations * 1.0)
    ends = np.array([readings.min(axis=0), readings.max(axis=0)])
    for x in log.goal.tracked if log.goal else ():
        both = ends[:, [x.reading, x.set_point]]
        ends[:, [x.reading, x.set_point]] = [[both.min()], [both.max()]]
        ends[:, x.set_point] += np.ptp(both) * np.array([-1, 1])  # a far one is held to the range
    if memory is None:
        return ends
    found = np.array([steps.obs.min(axis=0), steps.obs.max(axis=0)])
    found[:, : len(memory.plain)] = ends[:, memory.plain]
    return found


def fallback(log: Log, steps: Steps) -> tuple[float, ...] | None:
    """The action that leaves the plant where its episodes began, if that is off or zero.

    Plants are mostly started from rest. A heater stays there at its lowest power, however that is
    numbered, and a motor at none. Any other finding may be an operating point, and is not used.
    """
    domain, starts = log.task.actions.domain, log.starts[steps.row]
    if domain.hot.any() or not starts.any() or np.all((domain.low == 0) | (domain.high == 0)):
        return None
    moves = steps.next_obs - steps.obs
    varies = np.mean(moves != 0, axis=0) > 0.5
    inputs = np.c_[steps.action, np.ones(len(moves)), steps.obs - steps.obs[starts].mean(axis=0)]
    model = np.linalg.lstsq(inputs, moves[:, varies] / (moves[:, varies].std(axis=0) + 1e-30))[0]
    resting, _, rank, _ = np.linalg.lstsq(model[: domain.width].T, -model[domain.width])
    is_off = resting < domain.low + _NEAR * domain.extent
    is_zero = (np.abs(resting) < _NEAR * domain.extent) & (domain.low < 0) & (domain.high > 0)
    if rank < domain.width or not np.all(is_off & (domain.low <= 0) | is_zero):
        return None
    return tuple(np.where(is_zero, 0.0, domain.low).tolist())
