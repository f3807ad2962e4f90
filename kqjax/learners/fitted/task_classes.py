"""The defaults of the rules that fit Q. Every branch on a class of task stands here.

The numbers were tuned on the classic gymnax tasks, the lunar landers, and MuJoCo's two pendulums,
Hopper, HalfCheetah and Reacher. They are not known to hold elsewhere.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from kqjax.envs.task import DeviceTask, HostTask, Task
from kqjax.rkhs.domain import CATEGORY, REAL

Given = Mapping[str, Any]

# Whoever sets one of these has a regression of Q in mind, and not the model-based rule.
OF_FITS = (
    *("prior", "novelty", "relative_budget", "optimism_steps", "pessimism", "forget_beyond"),
    *("settle_after", "settle_until", "misfit_ridge", "action_gap", "caution"),
)
_MANY_DIMENSIONS, _LONG_RUN = 10, 10_000  # from here on, the value-gradient rule does better
_SMALL = 4  # dimensions of s and a together that a dictionary can cover whole
_SLOTS_A_DIMENSION, _SLOT_UNIT = 80, 128  # capacity follows the dimension, in whole units...
_FEWEST_SLOTS, _MOST_SLOTS = 384, 1536  # ...within what one core fits in about a second
_SLOTS_ON_A_LOG = 768  # no later data will mend an error of the fit, so it gets more atoms
_RADIUS_SQUARED = 13  # over the dimension: with more, atoms lie further apart
_UNBOUNDED_RADIUS = 1.2  # at most; a few far rows widen the spread that it is measured in
_EXPONENT_TIMES_DIMENSION = 5.5  # gradients say less of each direction when there are many
_EXPONENTS = 0.35, 0.6  # the least and the greatest that this may give
_TOTAL_NOISE = 0.8  # the norm of all actuators' noise together
_FEW_OBSERVATIONS = 12  # up to here, whitening is mostly held back
_USUAL_EPISODE = 200  # steps, where no limit is known
_SHORTEST_DISCOUNT = 0.9
_LONGEST_DISCOUNT = {"usual": 0.99, "actor": 0.996, "small": 0.997}  # that each fit can bear

# Choices differ little in value, and a small error swaps them: so a smooth Q, and wide gaps.
_AMONG_CHOICES = {
    "metric_radius": 0.6,
    "metric_exponent": 0.3,
    "regularizer": 0.04,
    "misfit_ridge": 0.0,
    "caution": 1.0,
    "action_gap": 0.75,
}


def is_small(task: Task) -> bool:
    return _dimensions(task) <= _SMALL


def is_bounded(task: Task) -> bool:
    domain = task.observations.domain
    return bool(np.isfinite([domain.low, domain.high]).all())


def suits_value_gradient(task: Task) -> bool:
    observations, actions = task.observations.domain, task.actions.domain
    steerable = set(actions.kinds) == {REAL} and CATEGORY not in observations.kinds
    # A regression of Q would cover a small space with random actions, unless it has no end.
    better = not is_bounded(task) if is_small(task) else actions.dimension > 1
    return steerable and better and isinstance(task, DeviceTask | HostTask)


def suits_the_model(task: Task, given: Given) -> bool:
    """Whether the model-based rule is the default."""
    observations, actions = task.observations.domain, task.actions.domain
    if CATEGORY in observations.kinds or set(actions.kinds) != {REAL}:
        return False
    if any(given.get(name) is not None for name in OF_FITS):
        return False
    # Long runs with many joints find better gaits on real steps alone.
    many = actions.dimension > 1 and _dimensions(task) >= _MANY_DIMENSIONS
    return not (many and given.get("steps", _LONG_RUN) >= _LONG_RUN)


def whitening_floor(observations: int) -> float:
    """The value-gradient rule's. Many observations tend to repeat each other."""
    return 1.0 if observations <= _FEW_OBSERVATIONS else 0.1


def least_squares(task: Task, given: Given) -> dict[str, Any]:
    steps, width = given["steps"], task.observations.domain.width
    return _sizes(task, given, 384 if width <= 3 else 640, min(max(steps // 20, 1), 1000)) | {
        "regularizer": 0.2,
        "novelty": 0.01 if width <= 2 else 0.003,
        # An unbounded space never runs out of unknown, so optimism there would never end.
        "optimism": 0.5 if is_bounded(task) else 0.0,
        "optimism_steps": steps * 8 // 10,
        "explore_start": given.get("explore_end", 0.3),
        "explore_end": 0.3,
        "explore_hold": 6,
    }


def least_squares_on_a_log(given: Given) -> dict[str, Any]:
    return {
        "regularizer": 0.01,  # more would drag thinly covered states down to the prior
        "bandwidth_scale": 1.0 if "bandwidth" in given else 0.85,
    }


def learned_metric(task: Task, given: Given) -> dict[str, Any]:
    steps, actions, small, bounded = (
        given["steps"],
        task.actions.domain,
        is_small(task),
        is_bounded(task),
    )
    # Random actions can carry an unbounded state far off, so noise alone explores there.
    random_actions = small or bounded or set(actions.kinds) != {REAL}
    rate = given.get("explore_end", 0.2 if small else 0.1 if random_actions else 0.0)
    exponent = np.clip(_EXPONENT_TIMES_DIMENSION / task.observations.domain.dimension, *_EXPONENTS)
    found = _metric_rounds(task, given, _LONGEST_DISCOUNT["usual"]) | {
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
        discount = _discount(task.time_limit or 100, _LONGEST_DISCOUNT["small"])
        return found | {"discount": discount, "trace_decay": 0.2, "action_gap": 0.75}
    return found | (_AMONG_CHOICES if actions.discrete and not small else {})


def learned_metric_on_a_log(task: Task, given: Given) -> dict[str, Any]:
    return {
        "trace_decay": 0.0,  # traces would tie Q to the logged behaviour, which may be poor
        "discount": 0.98,  # errors add up over the horizon, and no new data will show them up
        "action_gap": min(learned_metric(task, given)["action_gap"], 0.5),
        "forget_beyond": math.inf,  # a log's last rows are no better than its first
        "settle_after": 1.0,
        "sweeps": 40,
        "caution": 1.0,
        "regularizer": 0.01,
        "misfit_ridge": 1.5,
        "metric_exponent": 0.5,
        "metric_radius": _radius(task),
        "capacity": max(_capacity(task), _SLOTS_ON_A_LOG),
    }


def value_gradient(task: Task, given: Given) -> dict[str, Any]:
    found = _metric_rounds(task, given, _LONGEST_DISCOUNT["actor"])
    horizon, rate = (
        1 / (1 - given.get("discount", found["discount"])),
        given.get("explore_end", 0.0),
    )
    return found | {
        "regularizer": 0.04,
        "metric_exponent": 0.3,
        "metric_radius": 0.5,
        "fits_a_doubling": 16,
        "sweeps": 25,
        # Traces spare V's errors from adding up over a long horizon, but bring in the noise.
        "trace_decay": round(min(max(1 - 2 / horizon**0.5, 0.0), 0.9), 2),
        "action_noise": round(_TOTAL_NOISE / task.actions.domain.dimension**0.5, 2),
        "pessimism": 1.0,
        "explore_start": rate,
        "explore_end": rate,
    }


def _metric_rounds(task: Task, given: Given, longest_discount: float) -> dict[str, Any]:
    steps = given["steps"]
    return in_rounds(task, given, _capacity(task), min(max(steps // 10, 1), 250)) | {
        "warmup_steps": min(max(steps // 10, 10), 500, steps),
        "fits_a_doubling": 8,
        "discount": _discount((task.time_limit or np.inf) / 2, longest_discount),
        "novelty": 1e-4,
    }


def in_rounds(task: Task, given: Given, capacity: int, fit_every: int) -> dict[str, Any]:
    """For the rules on the Matérn kernel. They are frugal, so the held-out steps are too."""
    held_out = min(max(given["steps"] // 80, 1) * 8, 512)
    return _sizes(task, given, capacity, fit_every) | {
        "kernel": "matern",
        "held_out_steps": held_out,
    }


def _sizes(task: Task, given: Given, capacity: int, fit_every: int) -> dict[str, Any]:
    """A dictionary that does not grow, and about ten evaluations, each right after a fit."""
    capacity = given.get("capacity", given.get("max_capacity", capacity))
    fit_every = given.get("fit_every", fit_every)
    between = given["steps"] // 10
    if task.copies > 1 and isinstance(task, HostTask) and not task.make:
        # Evaluation borrows the one vector environment, and cuts its episodes short.
        between = max(between, 2 * task.copies * (task.time_limit or _USUAL_EPISODE))
    return {
        "capacity": capacity,
        "max_capacity": capacity,
        "fit_every": fit_every,
        "eval_every": fit_every * max(between // fit_every, 1),
    }


def _dimensions(task: Task) -> int:
    return task.observations.domain.dimension + task.actions.domain.dimension


def _capacity(task: Task) -> int:
    slots = round(_SLOTS_A_DIMENSION * _dimensions(task) / _SLOT_UNIT) * _SLOT_UNIT
    return min(max(slots, _FEWEST_SLOTS), _MOST_SLOTS)


def _discount(horizon: float, longest: float) -> float:
    return float(np.clip(1 - 1 / horizon, _SHORTEST_DISCOUNT, longest))


def _radius(task: Task) -> float:
    return round(math.sqrt(_RADIUS_SQUARED / max(task.observations.domain.dimension, 2)), 2)
