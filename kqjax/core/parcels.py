"""Carrying a call's result, exception and warnings to another process.

Pickle rebuilds an exception by calling its class with its ``args``, which fails or garbles the
message if ``__init__`` takes anything else. So the parts travel, and ``__init__`` is not called.
"""

import contextlib
import pickle
import traceback
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle


class Raised(NamedTuple):
    """An exception or a warning, in forms of falling fidelity."""

    forms: list[bytes]
    message: str
    name: str

    @classmethod
    def of(cls, error: BaseException) -> "Raised":
        kind, message, forms = type(error), str(error), []
        candidates = [error, _Parts(kind, error.args, vars(error))]
        for form in candidates + [_Parts(base, (message,), {}) for base in kind.__mro__[:-1]]:
            with contextlib.suppress(Exception):  # it may hold a lock or a socket
                forms.append(cloudpickle.dumps(form))
        return cls(forms, message, kind.__name__)

    def rebuilt(self) -> Any:
        """The first form that opens here, and says the same."""
        for form in self.forms:
            with contextlib.suppress(Exception):
                error = pickle.loads(form)  # from our own worker
                if isinstance(error, BaseException) and str(error) == self.message:
                    return error
        return RuntimeError(f"{self.name}: {self.message}")


class _Parts(NamedTuple):
    kind: type
    args: tuple
    attributes: dict[str, Any]

    def __reduce__(self) -> tuple:
        return _assembled, tuple(self)


def _assembled(kind: type[BaseException], args: tuple, attributes: dict[str, Any]) -> BaseException:
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(attributes)
    return error


class Outcome(NamedTuple):
    result: Any
    error: Raised | None
    trace: str
    said: list[Raised]

    def open(self) -> Any:
        """Warn, and raise or return, as the call did."""
        for warning in self.said:
            warnings.warn(warning.rebuilt(), stacklevel=2)
        if self.error:
            raise self.error.rebuilt() from RuntimeError(f"in the worker:\n{self.trace}")
        return self.result


def outcome(function: Callable[..., Any], *args: Any) -> Outcome:
    result, error, trace = None, None, ""
    with warnings.catch_warnings(record=True) as said:
        try:
            result = function(*args)
        except (Exception, SystemExit) as raised:
            error, trace = Raised.of(raised), traceback.format_exc()
    caught = [x.message for x in said if isinstance(x.message, Warning)]
    return Outcome(result, error, trace, list(map(Raised.of, caught)))
