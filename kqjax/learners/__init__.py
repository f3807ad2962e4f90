"""The table of rules. Each is one file, behind the ``Rule`` interface."""

from collections.abc import Mapping
from typing import Any

from kqjax.envs.task import Task
from kqjax.learners.fitted.learned_metric import LearnedMetric
from kqjax.learners.fitted.least_squares import LeastSquares
from kqjax.learners.fitted.value_gradient import ValueGradient
from kqjax.learners.handover import WithHandover
from kqjax.learners.paper.hybrid import Hybrid
from kqjax.learners.paper.kq import KQ
from kqjax.learners.paper.semi_gradient import SemiGradient
from kqjax.learners.rule import Rule

RULES: dict[str, type[Rule]] = {
    "model-based": WithHandover,
    "value-gradient": ValueGradient,
    "learned-metric": LearnedMetric,
    "least-squares": LeastSquares,
    "kq": KQ,
    "semi-gradient": SemiGradient,
    "hybrid": Hybrid,
}


def default_rule(task: Task, given: Mapping[str, Any]) -> str:
    """The first rule of the table that suits the task, and the settings that were given."""
    return next(name for name, rule in RULES.items() if rule.suits(task, given))
