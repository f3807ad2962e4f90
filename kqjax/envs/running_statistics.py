"""Wrappers such as ``NormalizeObservation``, whose statistics move with everything they see."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from kqjax.envs.sources.gymnasium_env import layers

_MOMENTS = ("mean", "var", "count")


def wrappers(env: Any) -> list[Any]:
    return [layer for layer in layers(env) if hasattr(layer, "update_running_mean")]


def freeze(env: Any) -> list[Any]:
    """Stop the statistics. Gives the wrappers whose statistics were moving."""
    moving = [wrapper for wrapper in wrappers(env) if wrapper.update_running_mean]
    for wrapper in moving:
        wrapper.update_running_mean = False
    return moving


@contextlib.contextmanager
def frozen(env: Any) -> Iterator[None]:
    """Hold the statistics still, as Gymnasium advises for evaluation."""
    moving = freeze(env)
    try:
        yield
    finally:
        for wrapper in moving:
            wrapper.update_running_mean = True


def read(env: Any) -> np.ndarray:
    """All the statistics, as one vector."""
    moments = [np.ravel(getattr(holder, name)) for holder in _holders(env) for name in _MOMENTS]
    return np.concatenate([np.zeros(0), *moments])


def write(env: Any, numbers: np.ndarray) -> None:
    for holder in _holders(env):
        for name in _MOMENTS:
            old = np.asarray(getattr(holder, name))
            new, numbers = np.split(numbers, [old.size])
            setattr(holder, name, new.reshape(old.shape).astype(old.dtype)[()])


def _holders(env: Any) -> list[Any]:
    return [
        value
        for wrapper in wrappers(env)
        for value in vars(wrapper).values()
        if all(hasattr(value, name) for name in _MOMENTS)
    ]
