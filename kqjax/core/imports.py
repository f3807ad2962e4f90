"""Importing a package without the heavy ones that it imports and seldom uses."""

import importlib
import sys
from types import ModuleType
from typing import Any


class _StandIn(ModuleType):
    """Imports the module of its name when something is first asked of it."""

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("__"):  # the import system asks for these
            raise AttributeError(attribute)
        _withdraw()
        return getattr(importlib.import_module(self.__name__), attribute)


def import_without(name: str, *deferred: str) -> ModuleType:
    """The module ``name``, in which the ``deferred`` modules (parents first) load on first use.

    Whoever else imports those afterwards gets the real ones.
    """
    if name not in sys.modules:
        for heavy in deferred:
            parent, _, child = heavy.rpartition(".")
            if heavy in sys.modules or (parent and type(sys.modules.get(parent)) is not _StandIn):
                continue
            sys.modules[heavy] = _StandIn(heavy)
            if parent:
                setattr(sys.modules[parent], child, sys.modules[heavy])
    try:
        return importlib.import_module(name)
    finally:
        _withdraw()


def _withdraw() -> None:
    for name, module in list(sys.modules.items()):
        if type(module) is _StandIn:
            del sys.modules[name]
