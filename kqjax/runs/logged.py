"""Learning from logged transitions, with no environment."""

import warnings
from typing import Any

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from kqjax.config.configure import from_settings
from kqjax.core.errors import InputError, TrainingWarning, suggest
from kqjax.engines import memory
from kqjax.envs.read_spaces import read_spaces
from kqjax.envs.task import Task
from kqjax.learners import replay
from kqjax.policies.policy import Policy, trim
from kqjax.training.plan import Plan
from kqjax.training.step import calibrate

_ROUNDS = 10
_SETTINGS = (
    *("discount", "regularizer", "prior", "value_min", "value_max", "softmax_sharpness"),
    *("bandwidth", "bandwidth_scale", "capacity", "sweeps", "novelty", "relative_budget"),
    *("action_starts", "ascent_steps"),
)


def fit(
    observations: ArrayLike,
    actions: ArrayLike,
    rewards: ArrayLike,
    next_observations: ArrayLike,
    terminated: ArrayLike | None = None,
    *,
    action_space: Any = None,
    **settings: Any,
) -> Policy:
    """A policy from logged transitions, one a row, by the least-squares rule.

    Away from the data Q falls to the lowest target seen, so the policy keeps to known ground.

    Args:
        terminated: whether nothing follows a step. A time limit does not count. Default: never.
        action_space: a gymnax or Gymnasium space. By default, integer ``actions`` are discrete,
            and others lie in the smallest box that holds them.
        settings: those of the least-squares rule that do not concern an environment.
    """
    for name in settings:
        if name not in _SETTINGS:
            raise InputError(f"fit has no setting '{name}'.{suggest(name, _SETTINGS)}")
    obs, action = _checked("observations", observations), _checked("actions", actions)
    reward = _checked("rewards", rewards)
    next_obs = _checked("next_observations", next_observations)
    count = len(obs)
    terminal = np.zeros(count) if terminated is None else _checked("terminated", terminated)
    if next_obs.shape != obs.shape or {len(action), reward.size, terminal.size} != {count}:
        shapes = ", ".join(str(x.shape) for x in (obs, action, reward, next_obs, terminal))
        raise InputError(
            f"the arrays must have one row a transition, but their shapes are {shapes}"
        )
    if not np.isin(terminal, (0, 1)).all():
        raise InputError("terminated must hold only true and false")

    task = _task(obs, action, action_space)
    defaults = {
        **dict.fromkeys(("steps", "buffer_size", "warmup_steps"), count),
        "rule": "least-squares",
        "optimism_steps": 0,
        "pessimism": 1.0,  # no visit will ever correct a hopeful guess
        "fit_every": min(count, 1000),
        "regularizer": 0.01,  # a strong ridge would drag thinly covered states down to the prior
        "bandwidth_scale": 1.0 if "bandwidth" in settings else 0.85,
    }
    config = from_settings(defaults | settings, task)
    free = memory.free_bytes(jax.local_devices()[:1], None)
    memory.largest_wave(config.plan, config.capacity, 1, free)
    data = replay.Transition(
        obs=jnp.asarray(obs.reshape(count, -1), float),
        action=task.actions.encode(jnp.asarray(action.reshape(count, *task.actions.shape))),
        reward=jnp.asarray(reward.ravel(), float),
        next_obs=jnp.asarray(next_obs.reshape(count, -1), float),
        terminal=jnp.asarray(terminal.ravel(), bool),
        exploratory=jnp.ones(count, bool),
    )
    policy, fault = _fit(config.plan, data)
    if fault:
        raise InputError("the fit diverged. Raise regularizer, or scale the data down")
    if policy.expansion.overflows:
        message = (
            f"the dictionary was full at capacity = {config.capacity}. If the policy is poor, "
            "raise it"
        )
        warnings.warn(message, TrainingWarning, stacklevel=2)
    return trim(policy)


def _checked(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"the rows of {name} differ in length") from error
    if array.dtype.kind not in "biuf" or array.ndim == 0 or len(array) < 2:
        raise InputError(f"{name} must be an array of numbers, with two or more rows")
    bad = np.argwhere(~np.isfinite(array))
    if len(bad):
        raise InputError(f"{name} holds NaN or infinity, first in row {bad[0, 0]}")
    return array


def _task(obs: np.ndarray, action: np.ndarray, space: Any) -> Task:
    if space is None and action.dtype.kind in "biu" and action.size == len(action):
        first, last = int(action.min()), int(action.max())
        space = gymnasium.spaces.Discrete(last - first + 1, start=first)
    elif space is None:
        low, high = np.array(action.min(0), float), np.array(action.max(0), float)
        space = gymnasium.spaces.Box(low, high, action.shape[1:], np.float64)
    unbounded = gymnasium.spaces.Box(-np.inf, np.inf, obs.shape[1:])
    spaces = read_spaces("the logged data", unbounded, space, float(np.abs(action).max()) or 1.0)
    task = Task({"env": "the logged data"}, *spaces)
    found = task.actions.domain
    first = int(task.actions.low[0])
    if action.size != len(action) * found.dimension:
        raise InputError(f"actions of shape {action.shape[1:]} do not fit action_space")
    if found.discrete and not np.isin(action, first + np.arange(found.width)).all():
        raise InputError(f"actions must be whole numbers from {first} to {first + found.width - 1}")
    return task


@jax.jit
def _fit(plan: Plan, data: replay.Transition) -> tuple[Policy, Array]:
    rule, due = plan.rule, jnp.array(True)
    start = rule.init(plan.task, jnp.zeros(2, jnp.uint32))
    buffer = start.buffer.replace(rows=replay.pack(data), added=jnp.int32(len(data.reward)))
    start = start.replace(buffer=buffer, rewards=start.rewards.including(data))
    if rule.model.bandwidth is None:
        start = calibrate(rule, start, due)
    end = lax.fori_loop(
        1, _ROUNDS + 1, lambda i, a: rule.consolidate(a, i * rule.period, due), start
    )
    return end.policy, end.fault
