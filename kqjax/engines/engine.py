"""What the driver asks of whatever does the training, and what both kinds share."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kqjax.core.errors import InputError
from kqjax.core.settings import POSITIVE, number
from kqjax.storage.states import Arrays
from kqjax.training.evaluation import Evaluation
from kqjax.training.plan import Plan
from kqjax.training.state import State, report

BATCHINGS = ("auto", "sequential", "vmap")
# Options of XLA's CPU compiler that halve its time and memory, and speed up one seed of the
# Gaussian kernel. They slow the Matérn kernel's fits of Q, and jaxlib knows the old emitters only
# up to 0.10.
PLAIN: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 2,
}
if jax.__version_info__ >= (0, 11):
    PLAIN = {}
# For a program that does next to no work: it compiles in a third of the time again.
BARE: dict[str, Any] = {"xla_backend_optimization_level": 0}


def _only_on_cpu(options: dict[str, Any] | None) -> dict[str, Any] | None:
    """These compiler options, or none on an accelerator. To ask starts JAX's backend."""
    return options if options and jax.default_backend() == "cpu" else None


def plainly_jitted(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """``jax.jit``, with ``PLAIN`` on a CPU. Which device there is, is asked at the first call."""

    @functools.cache
    def jitted() -> Any:
        return jax.jit(function, compiler_options=_only_on_cpu(PLAIN), **options)

    return functools.wraps(function)(lambda *args: jitted()(*args))


@dataclasses.dataclass(frozen=True)
class Work:
    """What an engine is to train: a plan and a seed for each job."""

    plans: list[Plan]
    seeds: list[int]
    evaluation: Evaluation
    saved: Arrays  # the jobs' states, or nothing to start afresh
    batching: str
    memory_gb: float | None
    numbers: Sequence[int] = ()  # of the jobs, where these are a share of them

    def __post_init__(self) -> None:
        if self.batching not in BATCHINGS:
            raise InputError(
                f"batching must be one of {', '.join(BATCHINGS)}, not {self.batching!r}"
            )
        if self.memory_gb is not None:
            number("memory_gb", self.memory_gb, float, POSITIVE)


class Clock:
    """Keeps compilation, training and evaluation apart."""

    def __init__(self, on_cpu: dict[str, Any] | None = None) -> None:
        """``on_cpu`` holds compiler options for all its programs."""
        self._options = _only_on_cpu(on_cpu)
        self.compile_seconds = 0.0
        self.train_seconds = 0.0
        self.evaluation_seconds = 0.0
        self._compiled: dict[Any, Callable[..., Any]] = {}

    def carry_on_from(self, other: "Clock") -> None:
        for name in ("compile_seconds", "train_seconds", "evaluation_seconds"):
            setattr(self, name, getattr(self, name) + getattr(other, name))

    def compiled(self, function: Any, capacity: int, *args: Any) -> Callable[..., Any]:
        """A jitted ``function``, compiled for ``args``, whose shapes ``capacity`` decides."""
        if (function, capacity) not in self._compiled:
            self.compile_together(capacity, {function: args})
        return self._compiled[function, capacity]

    def compile_together(self, capacity: int, calls: dict[Any, tuple]) -> None:
        """Compile each function of ``calls`` for its arguments, side by side if cores allow."""
        with self.compiling(), ThreadPoolExecutor() as pool:
            pending = {
                function: pool.submit(function.lower(*args).compile, self._options)
                for function, args in calls.items()
                if (function, capacity) not in self._compiled
            }
        self._compiled |= {(function, capacity): job.result() for function, job in pending.items()}

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.compile_seconds += time.perf_counter() - start


class Engine(Protocol):
    clock: Clock
    layout: dict[str, Any]  # how the jobs are placed, for the summary

    def run_to(self, step: int) -> None:
        """Train every job up to ``step``, growing dictionaries as needed."""

    def warm_up(self, step: int) -> None:
        """``run_to`` a step within the warm-up, without compiling what comes after."""

    def report(self) -> Arrays:
        """Evaluate, and give the metrics since the last report."""

    def baselines(self) -> Arrays:
        """The returns of random and of constant actions, from the starts that evaluation uses."""

    def snapshot(self) -> Arrays:
        """The whole state, from which the engine can be made again, even after an exception."""

    def adopt(self, plans: list[Plan]) -> None:
        """Go on under another rule, from the stored steps. Only within the warm-up."""

    def close(self) -> None: ...


def status(plan: Plan, state: State) -> tuple[State, dict[str, Array]]:
    """A report, with the settings that each seed chose for itself."""
    state, metrics = report(state)
    low, high = plan.rule.values.bounds(state.agent.rewards, plan.task.actions.domain)
    chosen = {
        "prior": state.policy.prior,
        "value_min": low,
        "value_max": high,
        "fault": state.agent.fault,
        "reward_seen": jnp.any(state.agent.rewards.low < state.agent.rewards.high),
        "highest_return": state.agent.rewards.most_in(plan.task.time_limit),
    }
    return state, metrics._asdict() | chosen | plan.rule.report(state.agent)


def stacked(plans: list[Plan]) -> Plan:
    """One plan whose leaves are arrays, with a row for each of ``plans``."""

    def column(*values: Any) -> np.ndarray:
        return np.array(values, np.int32 if isinstance(values[0], int) else jnp.result_type(float))

    return jax.tree.map(column, *plans)
