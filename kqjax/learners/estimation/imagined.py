"""Episodes of a policy in a log's own model, for as long as the log covers them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from kqjax.learners.estimation import dynamics
from kqjax.learners.estimation.dynamics import Dynamics
from kqjax.learners.parts.rows import Rows
from kqjax.rkhs.domain import Domain

_MOST_LEVERAGE = 1.0
_NEIGHBOURS = 4


class Episodes(NamedTuple):
    """Each array starts with [fits, starts]."""

    returns: np.ndarray  # discounted, up to where the episode ended or left the log
    steps_left: np.ndarray  # of the horizon, if it left the log, and else 0
    points: np.ndarray  # (s, a) where it did


def run(
    model: Dynamics,
    data: Rows,
    domain: Domain,
    act: Callable[[np.ndarray, np.ndarray], np.ndarray],
    starts: np.ndarray,
    discount: float,
    horizon: int,
) -> Episodes:
    """One episode for each of the model's fits and of ``starts``.

    ``act`` takes the codes of all observations and a mask, and gives the masked ones' actions.
    A step takes the residual of a logged step close by, which carries the system's noise and mends
    the model's misfit. It is the last if the logged step that ended nearest to it was.
    """
    from scipy.spatial import KDTree  # slow to import

    t = jax.tree.map(lambda x: np.asarray(x)[: data.used], data.steps)
    kernel, rng = model.f.kernel, np.random.default_rng(0)
    size, residuals = domain.width, np.asarray(model.residuals)
    scaling = np.diag(1 / np.asarray(kernel.bandwidth))
    scaling[:size, :size] = kernel.metric(size)
    lasting = np.flatnonzero(~t.terminal) if not t.terminal.all() else np.arange(len(t.obs))
    steps = KDTree(np.c_[t.obs, t.action][lasting] @ scaling)
    ends = KDTree(t.next_obs @ scaling[:size, :size]) if t.terminal.any() else None
    low, high = t.next_obs.min(0), t.next_obs.max(0)

    shape = (len(model.theta), len(starts))
    points = np.zeros((*shape, len(scaling)), t.obs.dtype)
    points[..., :size] = starts
    returns, steps_left, running = np.zeros(shape), np.zeros(shape, int), np.ones(shape, bool)
    for step in range(horizon):
        if not running.any():
            break
        points[running, size:] = act(points[..., :size], running)
        outcomes, leverage = map(np.asarray, dynamics.predict(model, points))
        steps_left[running & (leverage > _MOST_LEVERAGE)] = horizon - step
        running &= steps_left == 0
        here, count = points[running], min(_NEIGHBOURS, steps.n)
        near = steps.query(here @ scaling, [*range(1, count + 1)], eps=1)[1]
        rows = lasting[near[np.arange(len(here)), rng.integers(count, size=len(here))]]
        change = outcomes[running] + residuals[rows]
        after, reward = np.clip(here[:, :size] + change[:, :-1], low, high), change[:, -1]
        after, ended = domain.encode(domain.decode(after)), np.zeros(len(here), bool)
        if ends is not None:
            rows = ends.query(after @ scaling[:size, :size], eps=0.2)[1]
            ended = t.terminal[rows]
            reward = np.where(ended, outcomes[running, -1] + residuals[rows, -1], reward)
        returns[running] += discount**step * reward.clip(t.reward.min(), t.reward.max())
        points[running, :size] = after
        running[running] = ~ended
    return Episodes(returns, steps_left, points)
