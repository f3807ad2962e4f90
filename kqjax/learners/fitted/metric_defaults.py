"""The learned-metric rule's defaults.

They were tuned on the classic gymnax tasks, the lunar landers and MuJoCo's two pendulums, and are
not known to hold elsewhere.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from kqjax.envs.task import Task
from kqjax.learners.fitted.metric_rounds import discount_for, slots_for
from kqjax.rkhs.domain import REAL

_SMALL = 4  # dimensions of s and a together that a dictionary can cover whole
_SLOTS_ON_A_LOG = 768  # no later data will mend an error of the fit, so it gets more atoms
_RADIUS_SQUARED = 13  # over the dimension: with more, atoms lie further apart
_UNBOUNDED_RADIUS = 1.2  # at most; a few far rows widen the spread that it is measured in
_EXPONENT_TIMES_DIMENSION = 5.5  # gradients say less of each direction when there are many
_EXPONENTS = 0.35, 0.6  # the least and the greatest that this may give
_LONGEST_DISCOUNT = 0.997  # that the fit of a small space can bear

# Choices differ little in value, and a small error swaps them: so a smooth Q, and wide gaps.
_AMONG_CHOICES = {
    "metric_radius": 0.6,
    "metric_exponent": 0.3,
    "regularizer": 0.04,
    "misfit_ridge": 0.0,
    "caution": 1.0,
    "action_gap": 0.75,
    "sweeps": 16,
    "trace_decay": 0.75,
    "pessimism": 0.5,
}


def as_a_successor(steps: int) -> dict[str, Any]:
    """For discrete actions, after the model-based rule. They are the same for every task."""
    return _AMONG_CHOICES | {"optimism_steps": steps * 6 // 10}


def suits_a_regression(task: Task) -> bool:
    """One of Q covers a small space with random actions, unless that has no end."""
    if task.dimensions <= _SMALL:
        return task.observations.domain.is_bounded
    return task.actions.domain.dimension == 1


def in_training(task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
    steps, actions = given["steps"], task.actions.domain
    small, bounded = task.dimensions <= _SMALL, task.observations.domain.is_bounded
    # Random actions can carry an unbounded state far off, so noise alone explores there.
    random_actions = small or bounded or set(actions.kinds) != {REAL}
    rate = given.get("explore_end", 0.2 if small else 0.1 if random_actions else 0.0)
    exponent = np.clip(_EXPONENT_TIMES_DIMENSION / task.observations.domain.dimension, *_EXPONENTS)
    found = {
        "regularizer": 0.002 if random_actions else 0.02,
        "misfit_ridge": 1.5 if random_actions else 0.0,
        "metric_exponent": 0.5 if random_actions else round(float(exponent), 2),
        # Where the dictionary can cover the whole space, short traces on broad data are best.
        "sweeps": 40 if small else 16,
        "trace_decay": 0.4 if small else 0.75,
        "action_gap": 0.5 if random_actions else 0.0,
        "relative_budget": 1e-3,
        "metric_radius": _radius(task) if bounded else min(_radius(task), _UNBOUNDED_RADIUS),
        "pessimism": 0.0 if small else 0.5 if random_actions else 1.0,
        "optimism_steps": steps * 6 // 10 if bounded or given.get("optimism") else 0,
        "explore_start": rate,
        "explore_end": rate,
        "explore_hold": 6,
        "settle_until": steps,  # so that an extended run equals a longer one
    }
    if small and not actions.discrete:  # the fit is then close enough to bear a long horizon
        discount = discount_for(task.time_limit or 100, _LONGEST_DISCOUNT)
        return found | {"discount": discount, "trace_decay": 0.2, "action_gap": 0.75}
    return found | (_AMONG_CHOICES if actions.discrete and not small else {})


def on_a_log(task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "trace_decay": 0.0,  # traces would tie Q to the logged behaviour, which may be poor
        "discount": 0.98,  # errors add up over the horizon, and no new data will show them up
        "action_gap": min(in_training(task, given)["action_gap"], 0.5),
        "forget_beyond": math.inf,  # a log's last rows are no better than its first
        "settle_after": 1.0,
        "sweeps": 40,
        "caution": 1.0,
        "regularizer": 0.01,
        "misfit_ridge": 1.5,
        "metric_exponent": 0.5,
        "metric_radius": _radius(task),
        "capacity": max(slots_for(task), _SLOTS_ON_A_LOG),
    }


def _radius(task: Task) -> float:
    return round(math.sqrt(_RADIUS_SQUARED / max(task.observations.domain.dimension, 2)), 2)
