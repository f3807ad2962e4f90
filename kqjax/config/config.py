"""The flat face of all settings. Each is declared by the part that uses it."""

import functools
from typing import Any, Self

import jax

from kqjax.core.errors import suggest
from kqjax.core.settings import COUNT, COUNT_OR_ZERO, Settings, Spec, parse, setting
from kqjax.envs.task import Task
from kqjax.learners import RULES
from kqjax.training.evaluation import Evaluation
from kqjax.training.plan import Plan


class Course(Settings):
    """The settings of the run as a whole."""

    rule: str = setting("learned-metric", str, choices=RULES)
    steps: int = setting(100_000, int, COUNT)
    eval_every: int = setting(5000, int, COUNT)
    checkpoint_seconds: int = setting(30, int, COUNT_OR_ZERO)


def specs(rule: str | None = None) -> dict[str, Spec]:
    """Every setting, or those that matter under ``rule``."""
    return _specs(*(RULES.values() if rule is None else [RULES[rule]]))


@functools.cache
def _specs(*rules: type[Settings]) -> dict[str, Spec]:
    found: dict[str, Spec] = {}
    parts: list[type[Settings]] = [Course, *rules, Plan, Evaluation]
    for part in parts:
        found |= part.specs()  # a rule that differs from a later one says so in its ``defaults``
    return found


@jax.tree_util.register_pytree_node_class
class Config:
    """A task and the settings to learn it with, each an attribute. Made by ``kqjax.configure``.

    Real numbers are the pytree's leaves, so they are traced: ``config.replace(step_size=x)``
    works under ``vmap`` and does not compile again.
    """

    task: Task

    def __init__(self, task: Task, **settings: Any) -> None:
        known = specs()
        for name in settings.keys() - known.keys():
            raise TypeError(f"unknown setting '{name}'.{suggest(name, known)}")
        defaults = {name: spec.default for name, spec in known.items()}
        vars(self).update(task=task, **defaults | settings)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"there is no setting '{name}'.{suggest(name, specs())}")

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a Config does not change. Use kqjax.configure(config, {name}=...)")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Config) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(tuple(vars(self).values()))

    def __repr__(self) -> str:
        return f"Config({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"

    def replace(self, **changes: Any) -> Self:
        """The same with ``changes``, which are not checked."""
        return type(self)(**vars(self) | changes)

    @property
    def plan(self) -> Plan:
        """Internal: the settings of the training loop."""
        return Plan.make(self.task, RULES[self.rule], vars(self))

    @property
    def evaluation(self) -> Evaluation:
        """Internal: the settings of evaluation."""
        return Evaluation.pick(vars(self))

    def tree_flatten(self) -> tuple[list[Any], Any]:
        real = tuple(name for name, spec in specs().items() if spec.real)
        static = tuple(item for item in vars(self).items() if item[0] not in real)
        return [vars(self)[name] for name in real], (real, static)

    @classmethod
    def tree_unflatten(cls, layout: Any, leaves: list[Any]) -> Self:
        real, static = layout
        return cls(**dict(static), **dict(zip(real, leaves, strict=True)))


def plain_values(config: Config) -> dict[str, Any]:
    """The settings as plain data, from which ``configure`` makes the same config again."""
    plain = {}
    for name, spec in specs().items():
        value = parse(name, spec, getattr(config, name))
        plain[name] = spec.unset if value is None else list(value) if spec.kind is tuple else value
    return {**config.task.description, **plain}
