"""Take a run to its last step: train a chunk, evaluate, save, and stop cleanly on Ctrl-C."""

import contextlib
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kqjax.errors import InputError, TrainingWarning
from kqjax.learners import LEARNERS
from kqjax.runs import hosts, progress, summary
from kqjax.runs.checkpoint import Record
from kqjax.runs.device_engine import DeviceEngine
from kqjax.runs.engine import Engine
from kqjax.runs.folder import Folder
from kqjax.runs.host_engine import HostEngine
from kqjax.settings import Config, number

BATCHINGS = ("auto", "sequential", "vmap")


def make_engine(config: Config, record: Record, batching: str, memory_gb: float | None) -> Engine:
    if batching not in BATCHINGS:
        raise InputError(f"batching must be one of {', '.join(BATCHINGS)}, not {batching!r}")
    if memory_gb is not None:
        memory_gb = number("memory_gb", memory_gb, float, "(0, inf)")
    kind = DeviceEngine if config.task.kind == "gymnax" else HostEngine
    seeds = [seed for _, seed in record.jobs.all]
    return kind(record.jobs.configs(config), seeds, record.state, batching, memory_gb)


def drive(
    config: Config, record: Record, engine: Engine, folder: Folder | None, show_progress: bool
) -> None:
    """Bring ``record`` up to ``config.steps``."""
    record.machine = describe_machine() | engine.layout
    compile_before, train_before = record.compile_seconds, record.train_seconds

    def save() -> None:
        record.machine |= engine.layout
        record.compile_seconds = compile_before + engine.clock.compile_seconds
        record.train_seconds = train_before + engine.clock.train_seconds
        record.state = engine.snapshot()
        if folder:
            hosts.on_first(lambda: folder.save(record))

    saved_at = time.monotonic()
    with (
        _deferred_interrupt() as interrupt,
        progress.show(record, show_progress and jax.process_index() == 0) as update,
    ):
        while record.step < config.steps:
            target = _next_stop(config, record.step)
            engine.run_to(target)
            record.step = target
            if target % config.eval_every == 0 or target == config.steps:
                _add_report(record, engine)
            update()
            stop = hosts.on_any(interrupt.is_set()) and target < config.steps
            stale = folder is not None and hosts.on_any(
                time.monotonic() - saved_at >= config.checkpoint_seconds
            )
            if stop or stale or target == config.steps:
                save()
                saved_at = time.monotonic()
            if stop:
                if folder is None:
                    raise KeyboardInterrupt("nothing saved")
                raise KeyboardInterrupt(f"saved at step {target}; resume {folder.path} to go on")
    for line in summary.warnings(record):
        warnings.warn(line, TrainingWarning, stacklevel=4)


def _next_stop(config: Config, step: int) -> int:
    """Stops depend on the config alone, not on the clock, so a resumed run makes the same."""
    stride = max(25 * LEARNERS[config.rule].period(config), 2000)
    return min(config.steps, *(step - step % n + n for n in (config.eval_every, stride)))


def _add_report(record: Record, engine: Engine) -> None:
    record.latest = engine.report()
    seeds = np.array([seed for _, seed in record.jobs.all])
    row = record.latest | {"seed": seeds, "step": np.full_like(seeds, record.step)}
    for name in summary.COLUMNS:
        column = row[name][:, None]
        record.metrics[name] = (
            np.hstack([record.metrics[name], column]) if name in record.metrics else column
        )


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """The first Ctrl-C sets the event, so the chunk can end and be saved. A second raises."""
    event = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield event
        return

    def note(*_: Any) -> None:
        if event.is_set():
            raise KeyboardInterrupt
        event.set()

    previous = signal.signal(signal.SIGINT, note)
    try:
        yield event
    finally:
        signal.signal(signal.SIGINT, previous)


def describe_machine() -> dict[str, Any]:
    return {
        "versions": {
            name: metadata.version(name)
            for name in ("kqjax", "jax", "jaxlib", "gymnax", "gymnasium", "numpy")
        },
        "platform": jax.default_backend(),
        "device_kind": jax.devices()[0].device_kind,
        "processes": jax.process_count(),
        "dtype": str(jnp.result_type(float)),
    }
