"""Carrying a call's result, exception and warnings to another process."""

import pickle
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle
from tblib import pickling_support


class Outcome(NamedTuple):
    result: Any
    error: BaseException | None
    said: list[Any]

    def open(self) -> Any:
        """Warn, and raise or return, as the call did."""
        for warning in self.said:
            warnings.warn(warning, stacklevel=2)
        if self.error:
            raise self.error
        return self.result


def outcome(function: Callable[..., Any], *args: Any) -> Outcome:
    result = error = None
    with warnings.catch_warnings(record=True) as said:
        try:
            result = function(*args)
        except (Exception, SystemExit) as raised:
            error = _portable(raised, RuntimeError)
    return Outcome(result, error, [_portable(x.message, UserWarning) for x in said])


def _portable(error: Any, stand_in: type[Exception]) -> Any:
    """With its traceback. One that holds a lock or a socket travels as its name and message."""
    pickling_support.install(error)
    try:
        return pickle.loads(cloudpickle.dumps(error))
    except Exception:
        return stand_in(f"{type(error).__name__}: {error}")
