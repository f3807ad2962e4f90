"""How a part of kqjax declares its settings: their types, ranges and defaults."""

import dataclasses
import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any, Self

import numpy as np
from flax import struct

from kqjax.core.errors import InputError, suggest
from kqjax.core.plugins import Table

_LARGEST = 2**31 - 1  # counters on the device are int32
COUNT, COUNT_OR_ZERO = f"[1, {_LARGEST}]", f"[0, {_LARGEST}]"
POSITIVE, UNIT = "(0, inf)", "[0, 1]"


@dataclasses.dataclass(frozen=True)
class Spec:
    """What a setting accepts."""

    default: Any
    kind: type  # int, float, bool, str, or tuple for a list of floats
    range: str = ""  # an interval, such as "(0, 1]"
    choices: Collection[str] = ()
    unset: str = ""  # the word for None, if None is allowed

    @property
    def real(self) -> bool:
        """Real settings are traced, so they can be swept and vmapped over."""
        return self.kind in (float, tuple)


def setting(
    default: Any, kind: type = float, range: str = "[-inf, inf]", traced: bool = False, **more: Any
) -> Any:
    """A setting of a rule, as in ``rate: float = setting(0.1, float, "(0, 1]")``.

    A real number is traced, so it can be swept and vmapped over. A whole number that decides no
    shape may be ``traced`` too. A ``str`` needs its ``choices``.
    """
    spec = Spec(default, kind, range, **more)
    return struct.field(pytree_node=spec.real or traced, metadata={"spec": spec})


def part() -> Any:
    """A field that holds other ``Settings``. Type checkers need it where a setting comes first."""
    return struct.field()


class Settings(struct.PyTreeNode):
    """The few settings that one part uses. Its fields are settings, or other ``Settings``."""

    @classmethod
    def specs(cls) -> dict[str, Spec]:
        """Its settings and those of its parts, by name."""
        found = {}
        for field in dataclasses.fields(cls):
            if "spec" in field.metadata:
                found[field.name] = field.metadata["spec"]
            elif inner := _part(field):
                found |= inner.specs()
        return found

    @classmethod
    def pick(cls, values: Mapping[str, Any]) -> Self:
        """Take what this part needs from a flat table of all settings."""
        return cls(
            **{
                field.name: inner.pick(values) if (inner := _part(field)) else values[field.name]
                for field in dataclasses.fields(cls)
            }
        )


def _part(field: dataclasses.Field) -> type[Settings] | None:
    return field.type if isinstance(field.type, type) and issubclass(field.type, Settings) else None


def parse(name: str, spec: Spec, value: Any) -> Any:
    """``value`` in the setting's own type, or an error that says what is wrong with it."""
    if spec.unset and (value is None or (isinstance(value, str) and value == spec.unset)):
        return None
    if isinstance(spec.choices, Table) and (isinstance(value, type) or ":" in str(value)):
        return spec.choices.name(value)
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if spec.kind is str:
        if not isinstance(value, str) or value not in spec.choices:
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


def number(name: str, value: Any, kind: type = int, interval: str = COUNT) -> Any:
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
