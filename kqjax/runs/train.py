"""Train, sweep and resume."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from kqjax.config.config import Config
from kqjax.config.configure import configure
from kqjax.core.errors import InputError
from kqjax.engines import hosts
from kqjax.runs import jobs, upgrade
from kqjax.runs.driver import Callback, drive, make_engine, note_settings, write
from kqjax.runs.report import summary
from kqjax.runs.run import Run, saved_config
from kqjax.storage.checkpoint import Record
from kqjax.storage.files import make_folder
from kqjax.storage.folder import CHECKPOINT, SWEEP, Folder
from kqjax.storage.parts import Parts, split


class Options(NamedTuple):
    """What changes no result."""

    batching: str
    memory_gb: float | None
    progress: bool
    callback: Callback | None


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
        TrainingWarning: for each kind of trouble, with the seeds that had it.

    >>> run = train(configure("paper-16", steps=200, eval_every=100, eval_episodes=0), seeds=2)
    >>> run.metrics["step"].tolist()
    [[100, 200], [100, 200]]
    """
    options = Options(batching, memory_gb, progress, callback)
    return _start(config, {}, seeds, out, seed, overwrite, options)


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
    """``train`` at every combination of the values in ``grid``.

    Real numbers share one compiled program. Any other setting, such as ``rule``, takes a program
    for each value, and those run in turn.

    Args:
        grid: settings and their values, such as ``{"step_size": [0.1, 0.25]}``, or
            ``{"env_params.g": [9, 10]}``. The other arguments are those of ``train``.

    Returns:
        A ``Run`` with all seeds at each point. Its ``ranking`` orders the points.

    Raises:
        InputError: as ``train`` does, and for a setting that the rule does not use.
    """
    if not isinstance(grid, Mapping) or not grid:
        raise InputError('a sweep needs a grid, such as {"discount": [0.95, 0.99]}')
    options = Options(batching, memory_gb, progress, callback)
    return _start(config, grid, seeds, out, seed, overwrite, options)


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
    top, options = Folder(path), Options(batching, memory_gb, progress, callback)
    if not (top.path / SWEEP).is_file():
        top.require_run()
    with _claimed(top):
        parts = Parts.load(top)
        configs = []
        for record, folder in zip(parts.records, parts.folders(top), strict=True):
            folder.refuse_if_edited(record)
            total = record.settings["steps"] if steps is None else steps
            configs.append(saved_config(record, env, steps=total))
            if configs[-1].steps < record.step:
                raise InputError(
                    f"the run is at step {record.step}, past {total}. steps is the new total"
                )
        return _in_turn(parts, configs, top, options)


def _start(
    config: Config,
    grid: Mapping[str, Iterable[Any]],
    seeds: int | Iterable[int],
    out: str | os.PathLike[str] | None,
    seed: int,
    overwrite: bool,
    options: Options,
) -> Run:
    config = configure(config)  # `replace` checks nothing
    listed, (axes, static) = jobs.seed_list(seeds, seed), jobs.checked_grid(config, grid)
    parts = Parts([Record({}, {}, listed, x) for x in split(axes, static)], axes, static)
    configs = [jobs.first_config(config, record.grid) for record in parts.records]
    for record, own in zip(parts.records, configs, strict=True):
        note_settings(record, own)
    top = None if out is None else Folder(out)
    if top and not overwrite:
        hosts.on_first(top.refuse_if_taken)

    with contextlib.ExitStack() as stack:

        def begin() -> None:
            """Once there is an engine: if that is refused, no folder is made or overwritten."""
            assert top is not None
            stack.enter_context(_claimed(top))
            hosts.on_first(top.clear_views if overwrite else top.refuse_if_taken)
            if static:
                hosts.on_first(lambda: _lay_out(parts, top))

        return _in_turn(parts, configs, top, options, begin if top else None)


def _lay_out(parts: Parts, top: Folder) -> None:
    """With all its programs' settings, so that a sweep which is stopped early can be resumed."""
    for record, folder in zip(parts.records, parts.folders(top), strict=True):
        make_folder(folder.path)
        folder.save(record, summary.summarize(Parts.of(record)))
    parts.save_index(top)
    (top.path / CHECKPOINT).unlink(missing_ok=True)  # of a run that is overwritten


def _in_turn(
    parts: Parts,
    configs: list[Config],
    top: Folder | None,
    options: Options,
    begin: Callable[[], None] | None = None,
) -> Run:
    batching, memory_gb, progress, callback = options
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one row of metrics, not {callback!r}")
    folders = parts.folders(top) if top else [None] * len(configs)
    for i, (record, folder) in enumerate(zip(parts.records, folders, strict=True)):
        if record.step == configs[i].steps and upgrade.must_relearn(record):
            continue
        if folder:
            upgrade.carry_forward(record, jobs.plans(configs[i], record), folder)
        with contextlib.closing(make_engine(configs[i], record, batching, memory_gb)) as engine:
            if begin and not i:
                begin()
            note_settings(record, configs[i])
            if folder:
                write(folder, record)
            configs[i] = drive(configs[i], record, engine, folder, progress, callback)
        if top and parts.static:
            hosts.on_first(lambda: top.write_views(Run(parts).views()))
        if record.step < configs[i].steps:  # the callback has stopped it
            break
    return Run(parts, configs)


@contextlib.contextmanager
def _claimed(folder: Folder | None) -> Iterator[None]:
    if folder:
        hosts.on_first(folder.claim)
    try:
        yield
    finally:
        if folder:
            folder.release()
