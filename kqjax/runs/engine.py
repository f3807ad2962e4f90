"""What the driver asks of whatever does the training, and what both kinds share."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kqjax.errors import InputError
from kqjax.learners import LEARNERS, automatic
from kqjax.settings import Config
from kqjax.training.state import State, fresh, report

Arrays = dict[str, np.ndarray]  # each with one row a job


class Clock:
    """Keeps compilation and training apart."""

    def __init__(self) -> None:
        self.compile_seconds = 0.0
        self.train_seconds = 0.0
        self._compiled: dict[Any, Callable[..., Any]] = {}

    def compiled(self, function: Any, capacity: int, *args: Any) -> Callable[..., Any]:
        """A jitted ``function``, compiled for ``args``, whose shapes ``capacity`` decides."""
        if (function, capacity) not in self._compiled:
            self.compile_together(capacity, {function: args})
        return self._compiled[function, capacity]

    def compile_together(self, capacity: int, calls: dict[Any, tuple]) -> None:
        """Compile each function of ``calls`` for its arguments, side by side if cores allow."""
        start = time.perf_counter()
        with ThreadPoolExecutor() as pool:
            pending = {
                function: pool.submit(function.lower(*args).compile)
                for function, args in calls.items()
                if (function, capacity) not in self._compiled
            }
        self._compiled |= {(function, capacity): job.result() for function, job in pending.items()}
        self.compile_seconds += time.perf_counter() - start


class Engine(Protocol):
    clock: Clock
    layout: dict[str, Any]  # how the jobs are placed, for the summary

    def run_to(self, step: int) -> None:
        """Train every job up to ``step``, growing dictionaries as needed."""

    def report(self) -> Arrays:
        """Evaluate, and give the metrics since the last report."""

    def snapshot(self) -> Arrays:
        """The whole state, from which the engine can be made again."""

    def close(self) -> None: ...


def status(config: Config, state: State) -> tuple[State, dict[str, Array]]:
    """A report, with the settings that each seed chose for itself."""
    state, metrics = report(state)
    low, high = automatic.value_bounds(config, state.agent.rewards)
    dimensions = config.task.obs_size + config.task.actions.dimension
    chosen = {
        "bandwidth": state.policy.expansion.bandwidth[:dimensions],
        "prior": state.policy.prior,
        "value_min": low,
        "value_max": high,
        "capacity": jnp.int32(state.policy.expansion.capacity),
        "fault": state.agent.fault,
    }
    return state, metrics._asdict() | chosen


def next_capacity(config: Config, capacity: int) -> int:
    """Half as many slots again: cost follows capacity, but each size is compiled anew."""
    wanted = capacity + max(capacity // 2, LEARNERS[config.rule].headroom(config))
    return min(wanted + -wanted % 16, config.max_capacity)


def flatten(state: State) -> Arrays:
    """A state's arrays by name, such as ``agent.policy.prior``."""
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def saved_capacity(saved: Arrays) -> int:
    return saved["agent.policy.expansion.weights"].shape[-1]


def unflatten(config: Config, saved: Arrays) -> State:
    """The stacked state that ``flatten`` gave ``saved`` for."""
    key = jax.ShapeDtypeStruct((2,), "uint32")
    model = jax.eval_shape(fresh, config.replace(capacity=saved_capacity(saved)), key)
    if saved["obs"].dtype != model.obs.dtype:
        flag = int(saved["obs"].dtype == np.float64)
        raise InputError(f"this run was trained in {saved['obs'].dtype}. Set JAX_ENABLE_X64={flag}")
    leaves = []
    for name, expected in flatten(model).items():
        leaf = saved.get(name)
        if leaf is not None and name == "agent.buffer.rows" and leaf.shape[1] < expected.shape[0]:
            # A buffer sized for the whole run grows with it. It has not yet wrapped around.
            leaf = np.pad(leaf, ((0, 0), (0, expected.shape[0] - leaf.shape[1]), (0, 0)))
        if leaf is None or leaf.shape[1:] != expected.shape or leaf.dtype != expected.dtype:
            raise InputError(
                f"the checkpoint's '{name}' does not fit {config.task.name}. Has the "
                "environment changed?"
            )
        leaves.append(leaf)
    return jax.tree.unflatten(jax.tree.structure(model), leaves)
