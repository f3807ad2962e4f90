"""Telling of settings that a run would ignore, and of steps that it would not learn from."""

import warnings
from collections.abc import Iterable
from typing import Any

from kqjax.config.config import Config, known_specs, specs
from kqjax.core.errors import TrainingWarning
from kqjax.envs.task import Task
from kqjax.learners import AUTO, RULES
from kqjax.rkhs.domain import CATEGORY

# Steps. Such a run mostly gets the model-based rule, whose held actions reach more states in a
# brief warm-up. A longer one may get the actor-critic, to which they teach a poor gait.
_SHORT_RUN = 15_000


def reasons(config: Config) -> dict[str, str]:
    """Each setting that has no effect under ``config``, and why."""
    plan, own = config.plan, specs(config.rule)
    found = plan.rule.idle_settings(config.task) | plan.exploration.idle_settings()
    found |= {} if config.task.tracked else {"robustness": "nothing is tracked"}
    foreign = f"the {config.rule} rule has no such setting"
    return found | {name: foreign for name in known_specs() if name not in own}


def not_default(config: Config, given: dict[str, Any]) -> list[str]:
    """Those of ``given`` that differ from what ``config`` would have had without them."""
    usual = {name: spec.default for name, spec in known_specs(config.rule).items()}
    usual |= defaults(config.task, vars(config))
    return [name for name, value in given.items() if value != usual[name]]


def defaults(task: Task, given: dict[str, Any]) -> dict[str, Any]:
    """Those that follow from the task, and from ``given``, which has ``rule`` and ``steps``."""
    found = RULES.find(given["rule"]).defaults(task, given)
    if given["rule"] == AUTO:
        other = RULES["model-based"].defaults(task, given)
        found["eval_every"] = other["eval_every"]  # so that the choice does not move the metrics
        if given["steps"] <= _SHORT_RUN and CATEGORY not in task.observations.domain.kinds:
            found["explore_hold"] = other["explore_hold"]
    return found


def warn(config: Config, names: Iterable[str], stacklevel: int = 3) -> list[str]:
    """Warn of those of ``names`` that have no effect. Gives the warnings."""
    why = reasons(config)
    lines = [f"{name} has no effect here: {why[name]}" for name in names if name in why]
    for line in lines:
        warnings.warn(line, TrainingWarning, stacklevel=stacklevel)
    return lines
