"""A policy's return, estimated from a log alone."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kqjax.core.errors import InputError, TrainingWarning
from kqjax.core.settings import number
from kqjax.envs.spaces import Numbers, Space
from kqjax.learners.model import episodes
from kqjax.logs.log import Log
from kqjax.logs.read import read_log
from kqjax.offline import plant, segments
from kqjax.policies import acting
from kqjax.policies.policy import Policy
from kqjax.rkhs.domain import CATEGORY

_MOST_ROWS, _MOST_STARTS = 50_000, 100
_POOR_COVERAGE = 0.8
_WIDE = 0.25  # of the range of returns that the rewards allow
_FITS = 4  # of the model. No policy is trained in it, so its flaws are not sought out


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The mean discounted return from the starts of the log's episodes."""

    value: float
    interval: tuple[float, float]
    coverage: float  # the share of the discounted steps that stays on ground which the log covers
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
    """The return that ``policy`` would earn where ``log`` was made.

    Episodes are played in a kernel model of the log. Where one leaves what the log covers, the
    interval allows for the worst and the best that the log's rewards could make of the rest.

    Args:
        policy: a ``Policy``, or any function from one observation to one action.
        log: from ``read_log``, or whatever that reads without column names.
        discount, horizon: the return is of ``horizon`` steps: by default, as many as it takes
            the discount to fall to 1%. With a horizon, the discount may be 1.

    Returns:
        An estimate with a ``value``, an ``interval`` and the ``coverage`` by the log. Print it.

    Raises:
        InputError: if the log cannot be read, or the policy does not fit it.

    Warns:
        TrainingWarning: if the log covers too little of what the policy does.
    """
    log = log if isinstance(log, Log) else read_log(log)
    discount = number("discount", discount, float, "[0, 1)" if horizon is None else "[0, 1]")
    if horizon is None:
        horizon = math.ceil(math.log(0.01) / math.log(discount)) if discount else 1
    horizon, task = number("horizon", horizon), log.task
    if isinstance(policy, Policy):
        _compare(task.observations, policy.readings)
        _compare(task.actions, policy.actions)
    steps, setting = segments.of_log(log, _MOST_ROWS), plant.Setting.of(task, None, None)
    rows = setting.rows(steps)
    starts = log.observations[log.starts]
    starts = starts[np.linspace(0, len(starts) - 1, min(len(starts), _MOST_STARTS)).astype(int)]
    seen, done = task.observations.domain, task.actions.domain
    outside: list[bool] = []

    memories: dict[int, Any] = {}  # a policy's, for each size of batch

    def act(obs: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        if isinstance(policy, Policy):  # all of them, since each new shape would be compiled
            codes, beyond = _actions(
                policy, log, seen.decode(obs.reshape(wanted.size, -1)), memories
            )
            codes, beyond = codes[wanted.ravel()], beyond[wanted.ravel()]
        else:
            codes, beyond = _actions(policy, log, seen.decode(obs[wanted]), memories)
        outside.extend(beyond)
        return codes

    model = plant.fitted(setting, plant.blank(setting, seen.width), rows, True, _FITS)
    _require_finite(model.dynamics.network.weights)
    world = plant.world(setting, model, rows, jnp.zeros((2, 0)))
    played = episodes.run(world, (seen, done), act, seen.encode(starts), discount, horizon)
    _require_finite(returns := played.returns)
    within = 1 - np.mean(outside)
    # The share of each episode's discounted steps that lie beyond the log.
    later = np.cumsum([0, *discount ** np.arange(horizon)[::-1]])
    beyond, value = later[played.steps_left] / later[-1], returns.mean()
    ends = sorted([value, *(played.covered.mean() + _extremes(log, played, discount, horizon))])
    sampling = returns.mean(axis=0).var() / max(len(starts) - 1, 1)
    margin = 2 * math.sqrt(returns.mean(axis=1).var(ddof=1) + sampling)
    low, high, coverage = ends[0] - margin, ends[2] + margin, (1 - beyond.mean()) * within
    possible = np.ptp([0, log.rewards.min(), log.rewards.max()]) * later[-1]
    if coverage < _POOR_COVERAGE or high - low > _WIDE * possible:
        message = (
            f"the log has little to say of this policy: its return lies from {low:.4g} to "
            f"{high:.4g}, with coverage {coverage:.2f}. Log more varied states and actions"
        )
        warnings.warn(message, TrainingWarning, stacklevel=2)
    return Estimate(float(value), (float(low), float(high)), float(coverage), discount, horizon)


@jax.jit
def _steps(policy: Policy, memories: Any, readings: Any) -> tuple[Any, Any]:
    prepared = acting.prepare(policy)
    return jax.vmap(lambda *x: acting.act(policy, prepared, *x))(memories, readings)


def _extremes(log: Log, played: episodes.Episodes, discount: float, horizon: int) -> np.ndarray:
    """The least and the most that the log's rewards allow for the steps beyond it, on average."""
    ends = log.terminated.astype(bool)
    lasting, final = (x if len(x) else log.rewards for x in (log.rewards[~ends], log.rewards[ends]))
    found = np.zeros((horizon + 1, 2))
    for n in range(horizon):
        found[n + 1] = np.array([lasting.min(), lasting.max()]) + discount * found[n]
        if ends.any():
            found[n + 1] = min(found[n + 1, 0], final.min()), max(found[n + 1, 1], final.max())
    weights = discount ** (horizon - played.steps_left)
    return np.mean(weights[..., None] * found[played.steps_left], axis=(0, 1))


def _compare(logged: Space, own: Space) -> None:
    """Columns go to the policy by their place, whatever their names."""
    ours, theirs = ([x.casefold() for x in getattr(space, "names", ())] for space in (logged, own))
    both = f"the policy has {own.labels('x')}, but the log has {logged.labels('x')}"
    is_swapped = any(x in theirs and x != y for x, y in zip(ours, theirs, strict=False))
    if logged.domain.dimension != own.domain.dimension or is_swapped:
        raise InputError(both)
    if ours and theirs and ours != theirs:
        warnings.warn(f"{both}. They are matched by their order", TrainingWarning, stacklevel=3)


def _require_finite(numbers: Any) -> None:
    if not np.isfinite(numbers).all():
        raise InputError("the estimate is not finite. Scale the log's numbers down")


def _actions(
    policy: Callable[[Any], Any], log: Log, obs: np.ndarray, memories: dict[int, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The codes of the policy's actions, and which of them lie well outside the log's."""
    seen, done = log.task.observations, log.task.actions
    assert isinstance(done, Numbers)
    if isinstance(policy, Policy):
        at_rest = np.tile(acting.at_rest(policy), (len(obs), 1))
        readings = policy.readings.domain.encode(obs)
        codes, memories[len(obs)] = _steps(policy, memories.get(len(obs), at_rest), readings)
        chosen = np.asarray(policy.actions.decode(np.asarray(codes), np), float)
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
    return domain.encode(inside), outside
