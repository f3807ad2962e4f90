"""All that the compiled training loop is told."""

from collections.abc import Mapping
from typing import Any, Self

import jax
from flax import struct

from kqjax.core.lanes import regardless, when
from kqjax.core.settings import Settings, setting
from kqjax.envs.task import DeviceTask, Task
from kqjax.learners.learner import Learner
from kqjax.training.exploration import Exploration


class Plan(Settings):
    """Settings that it leaves out, such as ``eval_every``, cannot cause a new compilation."""

    task: Task = struct.field(pytree_node=False)
    varied: dict[str, Any]  # parameters of the environment that are traced
    rule: Any  # a Learner
    exploration: Exploration
    time_limit_is_terminal: bool = setting(False, bool)
    loop: str = setting("auto", str, choices=("auto", "stepwise", "blocks"))

    @classmethod
    def make(cls, rule: type[Learner], values: Mapping[str, Any]) -> Self:
        return cls.pick({**values, "rule": rule.pick(values)})

    @property
    def world(self) -> DeviceTask:
        """The task, with the parameters that are ``varied``."""
        assert isinstance(self.task, DeviceTask)
        return self.task.varied(self.varied)

    @property
    def in_blocks(self) -> bool:
        """Whether steps run with no branch, for which an accelerator would wait."""
        return self.loop == "blocks" or (self.loop == "auto" and jax.default_backend() != "cpu")

    @property
    def branch(self) -> Any:
        return regardless if self.in_blocks else when

    def with_sizes(self, **sizes: int) -> Self:
        """The same with another ``capacity`` or ``max_capacity``."""
        return self.replace(rule=self.rule.with_slots(**sizes))
