"""The flat face of all settings. Each is declared by the part that uses it."""

import functools
from typing import Any, Self

import jax
import numpy as np

from kqjax.core.errors import suggest
from kqjax.core.settings import COUNT, COUNT_OR_ZERO, Settings, Spec, parse, setting
from kqjax.envs.task import Task
from kqjax.learners import AUTO, RULES
from kqjax.training.evaluation import Evaluation
from kqjax.training.plan import Plan


class RunSettings(Settings):
    """The settings of the run as a whole."""

    rule: str = setting(AUTO, str, choices=RULES)
    steps: int = setting(100_000, int, COUNT)
    eval_every: int = setting(5000, int, COUNT)
    checkpoint_seconds: int = setting(30, int, COUNT_OR_ZERO)
    robustness: float = setting(1.0, float, "[0, 1]")  # with track


def specs(rule: str) -> dict[str, Spec]:
    """The settings that matter under ``rule``."""
    rules: list[Any] = [RULES["model-based"]] * (rule == AUTO) + [RULES.find(rule)]
    return _specs(*rules)


def known_specs(rule: str = AUTO) -> dict[str, Spec]:
    """Those, and the settings of all of kqjax's own rules."""
    own: list[Any] = list(RULES.values())
    return _specs(*own) | specs(rule)


@functools.cache
def _specs(*rules: Any) -> dict[str, Spec]:
    parts: list[type[Settings]] = [RunSettings, *rules, Plan, Evaluation]
    return {name: spec for part in parts for name, spec in part.specs().items()}


class Chosen(frozenset[str]):
    """The settings that a user has named. They tell no config from another, nor compile anew."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Chosen)

    def __hash__(self) -> int:
        return 0


@jax.tree_util.register_pytree_node_class
class Config:
    """A task and the settings to learn it with, each an attribute. Made by ``kqjax.configure``.

    Real numbers are the pytree's leaves, so they are traced: ``config.replace(step_size=x)`` and
    ``config.replace(env_params={"g": x})`` work under ``vmap``, and do not compile again.
    """

    task: Task
    chosen: Chosen
    varied: dict[str, Any]  # the env_params that ``replace`` has changed

    def __init__(self, task: Task, chosen: Any = (), varied: Any = None, **settings: Any) -> None:
        known = known_specs(settings.get("rule", AUTO))
        for name in settings.keys() - known.keys():
            raise TypeError(f"unknown setting '{name}'.{suggest(name, known)}")
        defaults = {name: spec.default for name, spec in known.items()}
        vars(self).update(task=task, chosen=Chosen(chosen), varied=varied or {})
        vars(self).update(defaults | settings)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"there is no setting '{name}'.{suggest(name, vars(self))}")

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a Config does not change. Use kqjax.configure(config, {name}=...)")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Config) and (self._own, self.varied) == (other._own, other.varied)

    def __hash__(self) -> int:
        return hash(self._own)

    @property
    def _own(self) -> tuple[Any, ...]:
        """The settings of other rules change nothing."""
        return tuple(vars(self)[name] for name in ("task", *specs(self.rule)))

    def __repr__(self) -> str:
        shown = (f"{name}={vars(self)[name]!r}" for name in ("task", *specs(self.rule)))
        return f"Config({', '.join(shown)})"

    def replace(self, **changes: Any) -> Self:
        """The same with ``changes``, which are not checked."""
        varied = self.varied | changes.pop("env_params", {})
        chosen = self.chosen | changes.keys()
        changes |= {"varied": varied, "chosen": chosen}
        return type(self)(**vars(self) | changes)

    @property
    def plan(self) -> Plan:
        """Internal: the settings of the training loop."""
        return Plan.make(RULES.find(self.rule), vars(self))

    @property
    def evaluation(self) -> Evaluation:
        """Internal: the settings of evaluation."""
        return Evaluation.pick(vars(self))

    def tree_flatten(self) -> tuple[list[Any], Any]:
        real = (*(name for name, spec in known_specs(self.rule).items() if spec.real), "varied")
        static = tuple(item for item in vars(self).items() if item[0] not in real)
        return [vars(self)[name] for name in real], (real, static)

    @classmethod
    def tree_unflatten(cls, layout: Any, leaves: list[Any]) -> Self:
        real, static = layout
        return cls(**dict(static), **dict(zip(real, leaves, strict=True)))


def plain_values(config: Config) -> dict[str, Any]:
    """The settings as plain data, from which ``configure`` makes the same config again."""
    plain, own = dict(config.task.description), specs(config.rule)
    if config.varied:
        varied = jax.tree.map(lambda x: np.asarray(x).tolist(), config.varied)
        plain["env_params"] = plain["env_params"] | varied
    for name, spec in known_specs(config.rule).items():
        if name in own or name in config.chosen:
            value = parse(name, spec, getattr(config, name))
            value = list(value) if isinstance(value, tuple) else value
            plain[name] = spec.unset if value is None else value
    return plain
