"""Every setting, with its meaning, its range and whether it is traced."""

from __future__ import annotations

import dataclasses
import math
import numbers
from typing import Any

import numpy as np
from flax import struct

from kqjax.envs.task import Task
from kqjax.errors import InputError, suggest

LEAST_SQUARES = "least-squares"
RULES = (LEAST_SQUARES, "kq", "semi-gradient", "hybrid")
_PAPER, _FIT = RULES[1:], RULES[:1]
_MAX_COUNT = 2**31 - 1  # counters on the device are int32


@dataclasses.dataclass(frozen=True)
class Spec:
    """What a setting accepts."""

    kind: type  # int, float, bool, str, or tuple for a list of floats
    range: str = ""  # an interval, such as "(0, 1]"
    choices: tuple[str, ...] = ()
    rules: tuple[str, ...] = RULES  # those that use it
    unset: str = ""  # the word for None, if None is allowed

    @property
    def traced(self) -> bool:
        return self.kind in (float, tuple)


def _setting(default: Any, kind: type, range: str = "", **more: Any) -> Any:
    spec = Spec(kind, range, **more)
    return struct.field(pytree_node=spec.traced, default=default, metadata={"spec": spec})


_COUNT, _POSITIVE, _UNIT = f"[1, {_MAX_COUNT}]", "(0, inf)", "[0, 1]"


class Config(struct.PyTreeNode):
    """A task and the settings to learn it with. Made by ``kqjax.configure``.

    Real numbers are the pytree's leaves, so they are traced: ``config.replace(step_size=x)``
    works under ``vmap`` and does not compile again. The defaults below are those of the paper's
    rules; ``configure`` fills in those that depend on the rule or the task.
    """

    task: Task = struct.field(pytree_node=False)

    rule: str = _setting(LEAST_SQUARES, str, choices=RULES)
    steps: int = _setting(100_000, int, _COUNT)
    warmup_steps: int = _setting(0, int, f"[0, {_MAX_COUNT}]")
    discount: float = _setting(0.99, float, "[0, 1)")  # γ
    regularizer: float = _setting(1e-6, float, "[0, inf)")  # λ
    prior: float | None = _setting(None, float, "(-inf, inf)", unset="auto")  # q₀
    value_min: float | None = _setting(None, float, "[-inf, inf)", unset="auto")
    value_max: float | None = _setting(None, float, "(-inf, inf]", unset="auto")
    softmax_sharpness: float | None = _setting(None, float, _POSITIVE, unset="off")  # η
    time_limit_is_terminal: bool = _setting(False, bool)

    bandwidth: tuple[float, ...] | None = _setting(None, tuple, _POSITIVE, unset="auto")  # σ
    bandwidth_scale: float = _setting(1.0, float, _POSITIVE)
    capacity: int = _setting(256, int, "[4, 32768]")
    max_capacity: int = _setting(2048, int, "[4, 32768]")

    step_size: float = _setting(0.25, float, "(0, 1]", rules=_PAPER)  # α
    averaging_rate: float = _setting(1.0, float, "(0, 1]", rules=_PAPER)  # β
    step_size_decay: float = _setting(0.0, float, _UNIT, rules=_PAPER)
    averaging_rate_decay: float = _setting(0.0, float, _UNIT, rules=_PAPER)
    decay_steps: float = _setting(1000.0, float, _POSITIVE, rules=_PAPER)
    parsimony: float | None = _setting(None, float, "[0, inf)", rules=_PAPER, unset="auto")  # C
    replay: str = _setting("none", str, choices=("none", "uniform", "prioritized"), rules=_PAPER)
    priority_exponent: float = _setting(1.0, float, _UNIT, rules=_PAPER)
    batch_size: int = _setting(1, int, "[1, 1024]", rules=_PAPER)
    refresh_every: int = _setting(1000, int, _COUNT, rules=_PAPER)
    buffer_size: int | None = _setting(None, int, f"[1, {2**24}]", unset="auto")

    fit_every: int = _setting(500, int, "[1, 65536]", rules=_FIT)
    sweeps: int = _setting(40, int, _COUNT, rules=_FIT)
    novelty: float = _setting(0.003, float, "[0.00001, 1)", rules=_FIT)  # ν
    relative_budget: float = _setting(1e-4, float, "[0, 1)", rules=_FIT)
    optimism: float = _setting(0.5, float, "[0, inf)", rules=_FIT)
    optimism_steps: int = _setting(0, int, f"[0, {_MAX_COUNT}]", rules=_FIT)

    behaviour: str = _setting("rho-greedy", str, choices=("rho-greedy", "exploratory"))
    explore_start: float = _setting(1.0, float, _UNIT)  # ρ
    explore_end: float = _setting(0.1, float, _UNIT)
    explore_steps: int = _setting(100_000, int, _COUNT)
    explore_hold: int = _setting(1, int, _COUNT)

    action_search: str = _setting("grid", str, choices=("grid", "random"), rules=_PAPER)
    action_starts: int = _setting(17, int, "[2, 65536]")
    ascent_steps: int = _setting(2, int, "[0, 1000]")

    eval_every: int = _setting(5000, int, _COUNT)
    eval_episodes: int = _setting(10, int, "[1, 65536]")
    checkpoint_seconds: int = _setting(30, int, f"[0, {_MAX_COUNT}]")


SPECS: dict[str, Spec] = {
    field.name: field.metadata["spec"]
    for field in dataclasses.fields(Config)
    if field.name != "task"
}


def parse(name: str, value: Any) -> Any:
    """``value`` in the setting's own type, or an error that says what is wrong with it."""
    spec = SPECS[name]
    if spec.unset and (value is None or (isinstance(value, str) and value == spec.unset)):
        return None
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if spec.kind is str:
        if value not in spec.choices:
            hint = suggest(str(value), spec.choices)
            raise InputError(
                f"{name} must be one of {', '.join(spec.choices)}, not {value!r}.{hint}"
            )
        return value
    if spec.kind is bool:
        if not isinstance(value, bool):
            raise InputError(f"{name} must be true or false, not {value!r}")
        return value
    if spec.kind is tuple:
        if not isinstance(value, list | tuple):
            raise InputError(f"{name} must be a list of numbers, not {value!r}")
        return tuple(number(name, item, float, spec.range) for item in value)
    return number(name, value, spec.kind, spec.range)


def number(name: str, value: Any, kind: type = int, interval: str = _COUNT) -> Any:
    """``value`` as a ``kind`` in ``interval``. 1e5 is a fine count, 1 a fine rate."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    low, high = map(float, interval[1:-1].split(","))
    x = float(value)
    above = x >= low if interval[0] == "[" else x > low
    below = x <= high if interval[-1] == "]" else x < high
    if not (above and below):
        raise InputError(f"{name} must be in {interval}, not {value}")
    if kind is int and x != math.floor(x):
        raise InputError(f"{name} must be a whole number, not {value}")
    return kind(value)


def values(config: Config) -> dict[str, Any]:
    """The settings as plain data, from which ``configure`` makes the same config again."""
    plain = {}
    for name, spec in SPECS.items():
        value = parse(name, getattr(config, name))
        plain[name] = spec.unset if value is None else list(value) if spec.kind is tuple else value
    return {**config.task.description, **plain}
