"""All that the compiled training loop is told."""

from collections.abc import Mapping
from typing import Any, Self

import jax
from flax import struct

from kqjax.core.lanes import regardless, when
from kqjax.core.settings import Settings, setting
from kqjax.envs.task import Task
from kqjax.learners.rule import Rule
from kqjax.training.exploration import Exploration


class Plan(Settings):
    """Settings that it leaves out, such as ``eval_every``, cannot cause a new compilation."""

    task: Task = struct.field(pytree_node=False)
    rule: Any  # a Rule
    exploration: Exploration
    time_limit_is_terminal: bool = setting(False, bool)
    loop: str = setting("auto", str, choices=("auto", "stepwise", "blocks"))

    @classmethod
    def make(cls, task: Task, rule: type[Rule], values: Mapping[str, Any]) -> Self:
        return cls.pick({**values, "task": task, "rule": rule.pick(values)})

    @property
    def in_blocks(self) -> bool:
        """Whether steps run with no branch, for which an accelerator would wait."""
        return self.loop == "blocks" or (self.loop == "auto" and jax.default_backend() != "cpu")

    @property
    def branch(self) -> Any:
        return regardless if self.in_blocks else when

    def with_sizes(self, **sizes: int) -> Self:
        """The same with another ``capacity`` or ``max_capacity``."""
        return self.replace(
            rule=self.rule.replace(approximator=self.rule.approximator.replace(**sizes))
        )
