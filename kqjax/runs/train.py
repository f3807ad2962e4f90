"""Train, sweep and resume."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from kqjax.config.config import Config, plain_values
from kqjax.config.configure import configure
from kqjax.core.errors import InputError
from kqjax.engines import hosts
from kqjax.envs import lookup
from kqjax.runs.driver import Callback, drive, make_engine, write
from kqjax.runs.jobs import able_to_sweep, checked_grid, seed_list
from kqjax.runs.run import Run, describe_spaces, saved_config
from kqjax.storage.checkpoint import Record
from kqjax.storage.folder import Folder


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
    callback: Callback | None = None,
) -> Run:
    """Train one or more seeds, on all of JAX's devices.

    Args:
        config: from ``configure``.
        seeds: how many, numbered from ``seed``; or a list of their numbers.
        out: a run folder to save to. One that holds a run is refused, unless ``overwrite``.
        batching: how one device runs its seeds: "sequential", "vmap", or "auto", which is
            sequential on a CPU and vmap elsewhere.
        memory_gb: memory to plan with, for each accelerator or CPU host. By default, what is free.
        progress: show progress on standard error.
        callback: gets each row of metrics as a dict. If it returns True, the run saves and stops.

    Returns:
        A ``Run``, with each seed's metrics and policy.

    Raises:
        InputError: for a bad argument, a folder that is taken, or seeds that do not fit in memory.

    Warns:
        TrainingWarning: for each seed whose result needs a second look.

    >>> run = train(configure("paper-16", steps=200, eval_every=100, eval_episodes=0), seeds=2)
    >>> run.metrics["step"].tolist()
    [[100, 200], [100, 200]]
    """
    return _start(config, {}, seeds, out, seed, overwrite, batching, memory_gb, progress, callback)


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
    callback: Callback | None = None,
) -> Run:
    """``train`` at every combination of the values in ``grid``, compiled once.

    Args:
        grid: real-valued settings and their values, such as ``{"step_size": [0.1, 0.25]}``. The
            other arguments are those of ``train``.

    Returns:
        A ``Run`` with all seeds at each point. Its ``ranking`` orders the points.

    Raises:
        InputError: as ``train`` does, and for a setting that cannot be swept.
    """
    if not isinstance(grid, Mapping) or not grid:
        raise InputError('a sweep needs a grid, such as {"discount": [0.95, 0.99]}')
    return _start(
        config, grid, seeds, out, seed, overwrite, batching, memory_gb, progress, callback
    )


def resume(
    path: str | os.PathLike[str],
    *,
    steps: int | None = None,
    env: Any = None,
    batching: str = "auto",
    memory_gb: float | None = None,
    progress: bool = False,
    callback: Callback | None = None,
) -> Run:
    """Continue the run in the folder ``path``, from its last checkpoint.

    Args:
        steps: a new total, to extend the run.
        env: the environment object or factory, if the run was trained on one. The other arguments
            are those of ``train``.

    Returns:
        The whole ``Run``, with its earlier metrics too.

    Raises:
        InputError: if the folder holds no run, is damaged, was edited, or is in use.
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
            names = {name: record.settings[name] for name in lookup.KEYS}
            record.settings = plain_values(config) | names
            record.spaces = describe_spaces(config.task)
            write(folder, record)
            drive(config, record, engine, folder, progress, callback)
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
    callback: Callback | None,
) -> Run:
    config = configure(config)  # `replace` checks nothing
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one row of metrics, not {callback!r}")
    config = able_to_sweep(config, grid)
    listed, axes = seed_list(seeds, seed), checked_grid(config, grid)
    config = configure(config, **{name: options[0] for name, options in axes.items()})
    record = Record(plain_values(config), describe_spaces(config.task), listed, axes)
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
            write(folder, record)
        drive(config, record, engine, folder, progress, callback)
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
