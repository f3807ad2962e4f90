"""A case: one task under one method."""

from typing import Any, NamedTuple

Row = dict[str, Any]


class Case(NamedTuple):
    task: str
    steps: int | None = None  # None is the preset's
    method: str = "kqjax"
    seeds: range = range(500, 505)  # settings are tuned on seeds below 100
    goal: float | None = None  # of a race
    changes: tuple[tuple[str, Any], ...] = ()  # settings, on top of the method's

    @property
    def key(self) -> Row:
        """What tells its stored rows from others."""
        found = {"task": self.task, "steps": self.steps, "method": self.method}
        return found | {"changes": ", ".join(f"{name}={x}" for name, x in self.changes)}
