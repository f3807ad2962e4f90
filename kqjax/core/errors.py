"""The exceptions and the warning that kqjax raises on purpose."""

import contextlib
import difflib
import importlib
import warnings
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """A setting, file, environment or array that kqjax cannot use. The message says why."""


class TrainingWarning(UserWarning):
    """A result needs a second look: a seed diverged, or a dictionary was full."""


class WorkerExit(RuntimeError):
    """A worker process ended in the middle of its work."""


@contextlib.contextmanager
def told() -> Iterator[list[str]]:
    """Passes warnings on at its end, and adds those of kqjax to its list."""
    said: list[str] = []
    caught: Any = []
    try:
        with warnings.catch_warnings(
            record=True, action="always", category=TrainingWarning
        ) as caught:
            yield said
    finally:
        said += [str(x.message) for x in caught if x.category is TrainingWarning]
        for x in caught:
            warnings.warn(x.message, stacklevel=4)


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest of ``known``, or nothing if none is near."""
    nearest = difflib.get_close_matches(word, list(known), n=1, cutoff=0.5)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


def first_line(error: BaseException) -> str:
    """Another library's error, short enough to quote in one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0] if lines else type(error).__name__


def optional(module: str, extra: str) -> ModuleType:
    """Import a module that comes with one of kqjax's extras."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f'this needs {module}. In the clone, run: pip install ".[{extra}]"'
        ) from error


@contextlib.contextmanager
def reading(name: object) -> Iterator[None]:
    """For a call that reads a user's file, for whose damage each library has errors of its own."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        raise InputError(f"cannot read {name}: {first_line(error)}") from error
