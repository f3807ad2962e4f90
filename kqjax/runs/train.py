"""Train, sweep and resume."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from kqjax.configuration import configure
from kqjax.errors import InputError
from kqjax.runs import hosts
from kqjax.runs.checkpoint import Record
from kqjax.runs.driver import drive, make_engine
from kqjax.runs.folder import Folder
from kqjax.runs.jobs import make_jobs
from kqjax.runs.run import Run, describe_spaces, saved_config
from kqjax.settings import Config, values


def train(
    config: Config,
    seeds: int | Iterable[int] = 1,
    out: str | os.PathLike[str] | None = None,
    *,
    seed: int = 0,
    overwrite: bool = False,
    batching: str = "auto",
    memory_gb: float | None = None,
    progress: bool = False,
) -> Run:
    """Train ``seeds`` seeds, numbered from ``seed``, or those in a list, on all of JAX's devices.

    Args:
        out: a run folder to save to. One that holds a run is refused, unless ``overwrite``.
        batching: how one device runs its seeds: "sequential", "vmap", or "auto", which is
            sequential on a CPU and vmap elsewhere.
        memory_gb: memory to plan with, for each accelerator or CPU host. By default, what is free.
        progress: show progress on standard error.
    """
    return _start(config, {}, seeds, out, seed, overwrite, batching, memory_gb, progress)


def sweep(
    config: Config,
    grid: Mapping[str, Iterable[Any]],
    seeds: int | Iterable[int] = 1,
    out: str | os.PathLike[str] | None = None,
    *,
    seed: int = 0,
    overwrite: bool = False,
    batching: str = "auto",
    memory_gb: float | None = None,
    progress: bool = False,
) -> Run:
    """``train`` at every combination of the values in ``grid``, compiled once. See ``Run.ranking``.

    ``grid`` maps traced settings to their values: ``{"step_size": [0.1, 0.25]}``.
    """
    if not isinstance(grid, Mapping) or not grid:
        raise InputError('a sweep needs a grid, such as {"discount": [0.95, 0.99]}')
    return _start(config, grid, seeds, out, seed, overwrite, batching, memory_gb, progress)


def resume(
    path: str | os.PathLike[str],
    *,
    steps: int | None = None,
    env: Any = None,
    batching: str = "auto",
    memory_gb: float | None = None,
    progress: bool = False,
) -> Run:
    """Continue the run in ``path`` to its end, or extend it to a total of ``steps``.

    A run that was trained on an environment object needs it again, as ``env``.
    """
    folder = Folder(path)
    folder.require_run()
    with _claimed(folder):
        record = folder.load()
        folder.refuse_if_edited(record)
        total = record.settings["steps"] if steps is None else steps
        config = saved_config(record, env, steps=total)
        if config.steps < record.step:
            raise InputError(
                f"the run is at step {record.step}, past {config.steps}. steps is the new total"
            )
        with contextlib.closing(make_engine(config, record, batching, memory_gb)) as engine:
            record.settings["steps"] = config.steps
            hosts.on_first(lambda: folder.save(record))
            drive(config, record, engine, folder, progress)
    return Run(record, config)


def _start(
    config: Config,
    grid: Mapping[str, Iterable[Any]],
    seeds: int | Iterable[int],
    out: str | os.PathLike[str] | None,
    seed: int,
    overwrite: bool,
    batching: str,
    memory_gb: float | None,
    progress: bool,
) -> Run:
    config = configure(config)  # `replace` checks nothing
    jobs = make_jobs(config, seeds, seed, grid)
    config = jobs.configs(config)[0]
    record = Record(values(config), describe_spaces(config.task), jobs.seeds, jobs.grid)
    folder = None if out is None else Folder(out)
    if folder and not overwrite:
        hosts.on_first(folder.refuse_if_taken)
    # The engine comes first: if it is refused, no folder has been made or overwritten.
    with (
        contextlib.closing(make_engine(config, record, batching, memory_gb)) as engine,
        _claimed(folder),
    ):
        if folder:
            hosts.on_first(folder.clear_views if overwrite else folder.refuse_if_taken)
            hosts.on_first(lambda: folder.save(record))
        drive(config, record, engine, folder, progress)
    return Run(record, config)


@contextlib.contextmanager
def _claimed(folder: Folder | None) -> Iterator[None]:
    if folder:
        hosts.on_first(folder.claim)
    try:
        yield
    finally:
        if folder:
            folder.release()
