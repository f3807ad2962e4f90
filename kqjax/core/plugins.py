"""A table of kqjax's own classes, which also finds those of its users."""

import pkgutil
from typing import Any, TypeVar

from kqjax.core.errors import InputError, first_line

T = TypeVar("T")


class Named(str):
    """``module:Name``, with its class. A class that a notebook has defined anew is another one."""

    kind: type

    def __eq__(self, other: object) -> bool:
        return str.__eq__(self, other) is True and getattr(other, "kind", self.kind) is self.kind

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


class Table(dict[str, type[T]]):
    def __init__(self, base: type[T], own: dict[str, type[T]]) -> None:
        super().__init__(own)
        self.base = base
        self._given: dict[str, type[T]] = {}  # so that one which cannot be imported is found again

    def name(self, value: Any) -> str:
        """Of a class or a ``module:Name``, checked."""
        kind = self.find(value) if isinstance(value, str) else self._checked(value, value)
        if own := [name for name, other in self.items() if other is kind]:
            return own[0]
        named = Named(value if isinstance(value, str) else f"{kind.__module__}:{kind.__qualname__}")
        named.kind = self._given[str(named)] = kind
        return named

    def find(self, name: str) -> type[T]:
        if found := getattr(name, "kind", None) or self.get(name) or self._given.get(name):
            return found
        try:
            found = pkgutil.resolve_name(name)
        except Exception as error:
            raise InputError(
                f"cannot load {name}: {first_line(error)}. Its module must be importable, or the "
                "class given to configure first"
            ) from error
        return self._checked(name, found)

    def _checked(self, name: object, kind: Any) -> type[T]:
        if not (isinstance(kind, type) and issubclass(kind, self.base)):
            raise InputError(f"{name} is no subclass of kqjax's {self.base.__name__}")
        return kind
