"""Choosing between the model-based rule and the actor-critic, by how well the warm-up is predicted.

The first needs far fewer steps, if its model is right. A quick regression in NumPy stands in for
that model here, so that a run which does not use it never compiles it.
"""

import itertools

import numpy as np

from kqjax.config.config import Config
from kqjax.learners.replay import Buffer
from kqjax.rkhs.domain import CATEGORY
from kqjax.storage.states import Arrays

# The largest error for the model, times the run's steps: the actor-critic gains more from those.
# It lies between smooth tasks and those with contacts, whose errors docs/method.md has.
_LIMIT = 2000
_MOST_JOBS, _MOST_ROWS, _FEWEST_ROWS = 3, 1000, 40
_RUN, _FOLDS = 10, 4  # rows in a row that are held out together, and one such run in so many
_LENGTH_SCALES, _RIDGES = (2, 8), (1e-7, 1e-4, 1e-1)
_EVEN = 1.25  # the mean size of normal noise is 1.18 times its median size


def choose(config: Config, saved: Arrays) -> tuple[str, str]:
    """The rule, and why, from the jobs' stored steps."""
    if CATEGORY in config.task.observations.domain.kinds:
        return "actor-critic", "the model cannot predict discrete observations"
    errors = []
    for rows, count in zip(saved["agent.buffer.rows"][:_MOST_JOBS], saved["step"], strict=False):
        rows = rows[: min(count, _MOST_ROWS)].astype(float)
        t = Buffer(rows, count, None, config.task.obs_size).unpack(rows[np.isfinite(rows).all(1)])
        errors.append(model_error(np.c_[t.obs, t.action], np.asarray(t.next_obs - t.obs)))
    error, limit = float(np.median(errors)), _LIMIT / config.steps
    rule, side = ("model-based", "within") if error <= limit else ("actor-critic", "above")
    return rule, f"a model's held-out error after the warm-up is {error:.2g}, {side} {limit:.2g}"


def model_error(inputs: np.ndarray, moves: np.ndarray) -> float:
    """The mean error on held-out rows, in standard deviations of a move.

    It is that of one step or of a run of them, whichever is larger. Noise leaves errors of an even
    size, which count as none; contacts leave a few large ones. The result is that of the median
    observation, so that the jumps of a few set points do not count.
    """
    from scipy.spatial.distance import cdist  # slow to import

    count = len(inputs) // _RUN * _RUN
    if count < _FEWEST_ROWS or not np.ptp(moves[:count], axis=0).any():
        return 0.0
    x, y = (_standard(a[:count]) for a in (inputs, moves))
    folds = [np.arange(count) // _RUN % _FOLDS == i for i in range(_FOLDS)]
    distances, linear, found = cdist(x, x) / x.shape[1] ** 0.5, x @ x.T / x.shape[1] + 1, []
    for scale, ridge in itertools.product(_LENGTH_SCALES, _RIDGES):
        r = 5**0.5 * distances / scale
        inverse = np.linalg.inv((1 + r + r**2 / 3) * np.exp(-r) + linear + ridge * np.eye(count))
        found.append(weights := inverse @ y)
        for out in folds:  # the errors of a fit without those rows follow from the whole fit
            weights[out] = np.linalg.solve(inverse[np.ix_(out, out)], weights[out])
    best = np.array(found)[np.abs(found).mean(axis=1).argmin(axis=0), :, np.arange(y.shape[1])]
    summed, travelled = (a.reshape(len(a), -1, _RUN).sum(axis=2) for a in (best, y.T))
    one_step = np.abs(best).mean(axis=1)
    in_runs = np.abs(summed).mean(axis=1) / np.maximum(travelled.std(axis=1), 1)
    uneven = one_step > _EVEN * np.median(np.abs(best), axis=1)
    return float(np.quantile(np.maximum(one_step, in_runs) * uneven, 0.5, method="lower"))


def _standard(columns: np.ndarray) -> np.ndarray:
    varying = columns[:, np.ptp(columns, axis=0) > 0]
    return (varying - varying.mean(axis=0)) / varying.std(axis=0)
