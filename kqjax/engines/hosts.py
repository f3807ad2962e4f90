"""What several processes must do together. With one process, each of these is trivial."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from kqjax.core.errors import InputError


def gather(tree: Any) -> Any:
    """Sharded arrays, whole, as NumPy arrays on every host."""
    if jax.process_count() == 1:
        return jax.device_get(tree)
    return multihost_utils.process_allgather(tree, tiled=True)


def on_any(flag: bool) -> bool:
    """Whether ``flag`` is set on any host, so that all take the same branch."""
    return -least(-int(flag)) > 0


def least(value: float) -> float:
    if jax.process_count() == 1:
        return value
    return float(multihost_utils.process_allgather(np.float32(value)).min())


def on_first(action: Callable[[], None]) -> None:
    """Run ``action`` on process 0. If it fails there, the others stop too instead of waiting."""
    try:
        if jax.process_index() == 0:
            action()
    except BaseException:
        on_any(True)
        raise
    if on_any(False):
        raise InputError("process 0 could not use the run folder; see its message")
