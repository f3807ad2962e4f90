"""A policy's return, estimated from a log alone."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from kqjax.core.errors import InputError, TrainingWarning
from kqjax.core.settings import number
from kqjax.envs.spaces import Numbers
from kqjax.learners import replay
from kqjax.learners.fitted import sarsa
from kqjax.learners.fitted.regression import Data
from kqjax.logs.batch import transitions
from kqjax.logs.log import Log
from kqjax.logs.read import read_log
from kqjax.policies.policy import Policy
from kqjax.rkhs.domain import CATEGORY
from kqjax.rkhs.kernels import Matern

_MOST_ROWS, _MOST_STARTS, _CAPACITY = 50_000, 2000, 512
_POOR_COVERAGE = 0.8
_WIDE = 0.25  # of the range of returns that the rewards allow


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The mean discounted return from the starts of the log's episodes."""

    value: float
    interval: tuple[float, float]
    coverage: float  # the share of the estimate that rests on the log, and not on a guess
    discount: float
    horizon: int

    def __str__(self) -> str:
        low, high = self.interval
        return (
            f"return {self.value:.4g} [{low:.4g}, {high:.4g}] over {self.horizon} steps at "
            f"discount {self.discount:g}, coverage {self.coverage:.2f}"
        )


def estimate(
    policy: Callable[[Any], Any], log: Any, *, discount: float = 0.99, horizon: int | None = None
) -> Estimate:
    """The return that ``policy`` would earn where ``log`` was made, by kernel SARSA.

    Args:
        policy: a ``Policy``, or any function from one observation to one action.
        log: from ``read_log``, or whatever that reads without column names.
        discount, horizon: the return is of ``horizon`` steps: by default, as many as it takes
            the discount to fall to 1%. With a horizon, the discount may be 1.
    """
    log = log if isinstance(log, Log) else read_log(log)
    discount = number("discount", discount, float, "[0, 1)" if horizon is None else "[0, 1]")
    if horizon is None:
        horizon = math.ceil(math.log(0.01) / math.log(discount)) if discount else 1
    horizon, task = number("horizon", horizon), log.task
    rows = replay.pack(transitions(log, _MOST_ROWS))
    data = Data.of(replay.Buffer(rows, jnp.int32(len(rows)), None, task.obs_size))
    starts = log.observations[log.starts]
    starts = starts[:: math.ceil(len(starts) / _MOST_STARTS)]
    next_obs = task.observations.domain.decode(np.asarray(data.steps.next_obs)[: len(rows)])
    codes, outside = _actions(policy, log, np.concatenate([starts, next_obs]))
    first = np.concatenate([task.observations.domain.encode(starts), codes[: len(starts)]], axis=1)
    ahead = np.pad(codes[len(starts) :], ((0, len(data.filled) - len(rows)), (0, 0)))

    actions = task.actions.domain
    sigma = jnp.concatenate([jnp.ones(task.obs_size), jnp.array(actions.extent)])
    found = sarsa.evaluate(
        Matern.make(sigma, actions), data, ahead, first, discount, horizon, _CAPACITY
    )
    value, ends = (
        float(found.value),
        sorted([float(found.value), float(found.worst), float(found.best)]),
    )
    if not np.isfinite(ends).all():
        raise InputError("the estimate is not finite. Scale the rewards down")
    margin = 2 * float(jnp.sqrt(jnp.mean((found.resampled - value) ** 2))) + float(found.misfit)
    coverage = (1 - (ends[2] - ends[0]) / (float(found.possible) or 1)) * (1 - outside)
    low, high = ends[0] - margin, ends[2] + margin
    if coverage < _POOR_COVERAGE or high - low > _WIDE * float(found.possible):
        message = (
            f"the log has little to say of this policy: its return lies from {low:.4g} to "
            f"{high:.4g}, with coverage {coverage:.2f}. Log more varied states and actions"
        )
        warnings.warn(message, TrainingWarning, stacklevel=2)
    return Estimate(value, (low, high), coverage, discount, horizon)


def _actions(policy: Callable[[Any], Any], log: Log, obs: np.ndarray) -> tuple[np.ndarray, float]:
    """The codes of the policy's actions, and the share of them that lie well outside the log's."""
    seen, done = log.task.observations, log.task.actions
    assert isinstance(done, Numbers)
    if isinstance(policy, Policy):
        for ours, theirs in ((seen, policy.observations), (done, policy.actions)):
            names = [
                [x.casefold() for x in getattr(space, "names", ())] for space in (ours, theirs)
            ]
            if ours.domain.dimension != theirs.domain.dimension or (
                all(names) and names[0] != names[1] and set(names[0]) == set(names[1])
            ):
                raise InputError(
                    f"the policy has {theirs.labels('x')}, but the log has {ours.labels('x')}"
                )
        chosen = np.asarray(policy(policy.observations.unflatten(obs, np)), float)
    else:
        chosen = np.array([policy(seen.unflatten(row, np)) for row in obs], float)
    if chosen.size != len(obs) * done.domain.dimension or not np.isfinite(chosen).all():
        raise InputError(
            f"the policy must give {done.domain.dimension} finite number(s) for an observation"
        )
    flat, domain = done.flatten(chosen.reshape(len(obs), *done.shape), np), done.domain
    inside = np.clip(flat, domain.least, domain.greatest)
    if done.kind == CATEGORY and np.any((flat != inside) | (flat % 1 != 0)):
        raise InputError(
            f"the policy takes actions that the log, with {done.low} to {done.high}, never does"
        )
    outside = np.any(np.abs(flat - inside) > 0.05 * domain.extent[domain.firsts], axis=1)
    return domain.encode(inside), float(outside.mean())
