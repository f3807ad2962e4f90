"""Take a run to its last step: train a chunk, evaluate, save, and stop cleanly on Ctrl-C."""

import contextlib
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kqjax import __version__
from kqjax.config import unused
from kqjax.config.config import Config, plain_values, specs
from kqjax.config.configure import assemble
from kqjax.core.errors import TrainingWarning, WorkerExit
from kqjax.engines import hosts
from kqjax.engines.device import DeviceEngine
from kqjax.engines.engine import Engine, Work
from kqjax.engines.host import HostEngine
from kqjax.envs import lookup
from kqjax.envs.ode import Plant
from kqjax.envs.task import DeviceTask
from kqjax.learners import AUTO
from kqjax.runs import choice, jobs
from kqjax.runs.report import progress, summary
from kqjax.storage import policy_file
from kqjax.storage.checkpoint import Record
from kqjax.storage.folder import COLUMNS, Folder
from kqjax.storage.parts import Parts

# Gets each row of metrics. If it gives True, the run is saved and stops.
Callback = Callable[[dict[str, Any]], Any]
_CLOCKS = ("compile_seconds", "train_seconds", "evaluation_seconds")


def make_engine(config: Config, record: Record, batching: str, memory_gb: float | None) -> Engine:
    work = Work(
        plans=jobs.plans(config, record),
        seeds=[seed for _, seed in record.jobs],
        evaluation=config.evaluation,
        saved=record.state,
        batching=batching,
        memory_gb=memory_gb,
    )
    return DeviceEngine(work) if isinstance(config.task, DeviceTask) else HostEngine(work)


def note_settings(record: Record, config: Config) -> None:
    """An environment that was given again as an object keeps the name that it had."""
    names = {name: record.settings[name] for name in lookup.KEYS if name in record.settings}
    record.settings, record.chosen = plain_values(config) | names, sorted(config.chosen)
    made = jax.eval_shape(lambda: config.plan.rule.init(config.task, jnp.zeros(2, jnp.uint32)))
    if isinstance(env := getattr(config.task, "env", None), Plant):
        record.sample_time = env.sample_time
    record.spaces = policy_file.describe(made.policy)


def _with_a_rule(config: Config, record: Record, engine: Engine) -> Config:
    """Choose one for a run that has none. All its steps so far were random, and are kept."""
    rule, why = choice.choose(config, engine.snapshot())
    record.choice = f"chose the {rule} rule, since {why}"
    if rule == "actor-critic":  # which it has been all along
        config = config.replace(rule=rule)
    else:
        same = {name: getattr(config, name) for name in ("warmup_steps", "eval_every")}
        config = assemble(config, {"rule": rule, **same})[0]
        engine.adopt(jobs.plans(config, record))
    unused.warn(config, sorted(config.chosen - {*specs(rule), *lookup.KEYS}))
    note_settings(record, config)
    return config


def write(folder: Folder, record: Record) -> None:
    hosts.on_first(lambda: folder.save(record, summary.summarize(Parts.of(record))))


def drive(
    config: Config,
    record: Record,
    engine: Engine,
    folder: Folder | None,
    show_progress: bool,
    callback: Callback | None,
) -> Config:
    """Bring ``record`` up to ``config.steps``. Gives ``config``, with the rule that was chosen."""
    record.machine = describe_machine() | engine.layout
    before = {name: getattr(record, name) for name in _CLOCKS}

    def seconds(name: str) -> float:
        return before[name] + getattr(engine.clock, name)

    def save() -> None:
        record.machine |= engine.layout
        for name in _CLOCKS:
            setattr(record, name, seconds(name))
        record.state = engine.snapshot()
        if folder:
            write(folder, record)

    def next_chunk() -> bool:
        """Says whether the callback asked to stop."""
        nonlocal config
        if config.rule == AUTO and record.step >= config.warmup_steps - 1:
            config = _with_a_rule(config, record, engine)
        # Stops depend on the config alone, not on the clock, so a resumed run makes the same.
        longest = max(25 * config.plan.rule.period, 2000)
        ahead = (record.step - record.step % n + n for n in (config.eval_every, longest))
        target = min(config.warmup_steps - 1 if config.rule == AUTO else config.steps, *ahead)
        (engine.warm_up if config.rule == AUTO else engine.run_to)(target)
        due = target % config.eval_every == 0 or target == config.steps
        if due:
            _add_report(record, engine.report(), target, seconds("train_seconds"))
        record.step, record.controllers, record.loops = target, {}, []
        if target == config.steps and config.eval_episodes:
            record.latest |= engine.baselines()
        return due and callback is not None and hosts.on_any(_call_back(callback, record))

    saved_at = time.monotonic()
    with (
        _deferred_interrupt() as interrupt,
        progress.show(record, show_progress and jax.process_index() == 0) as update,
    ):
        done = record.step >= config.steps
        while not done:
            with _saving_on_error(save, folder):
                done = next_chunk() or record.step == config.steps
            update()
            stop = hosts.on_any(interrupt.is_set()) and not done
            stale = folder is not None and hosts.on_any(
                time.monotonic() - saved_at >= config.checkpoint_seconds
            )
            if stop or stale or done:
                save()
                saved_at = time.monotonic()
            if stop:
                if folder is None:
                    raise KeyboardInterrupt("nothing saved")
                raise KeyboardInterrupt(
                    f"saved at step {record.step}; resume {folder.path} to go on"
                )
    if config.task.tracked and record.step == config.steps:
        _tune_loops(config, record, folder)
    for line in summary.warnings(record):
        warnings.warn(line, TrainingWarning, stacklevel=5)
    return config


def _tune_loops(config: Config, record: Record, folder: Folder | None) -> None:
    """Each is saved as it is made, so that a resumed run goes on with the next."""
    from kqjax.runs import tracked  # which brings pandas, and 100 MB

    for job in range(len(record.loops), len(record.jobs)):
        own = jobs.config_of(config, record, job)
        policy, said = tracked.controller(own, record.state, job)
        record.controllers[str(job)] = np.frombuffer(policy_file.content(policy), np.uint8)
        record.loops.append(said)
        if folder:
            write(folder, record)


def _add_report(record: Record, report: dict[str, np.ndarray], step: int, seconds: float) -> None:
    record.latest = report
    seeds = np.array([seed for _, seed in record.jobs])
    row = report | {"seed": seeds, "step": np.full_like(seeds, step)}
    row["seconds"] = np.full(len(seeds), seconds)
    for name in (*COLUMNS, "seconds"):
        column = row[name][:, None]
        record.metrics[name] = (
            np.hstack([record.metrics[name], column]) if name in record.metrics else column
        )


def _call_back(callback: Callback, record: Record) -> bool:
    if jax.process_index() != 0:
        return False
    answers = [
        callback({name: record.metrics[name][job, -1].item() for name in COLUMNS} | point)
        for job, (point, _) in enumerate(record.jobs)
    ]
    return any(answer is True or answer is np.True_ for answer in answers)


@contextlib.contextmanager
def _saving_on_error(save: Callable[[], None], folder: Folder | None) -> Iterator[None]:
    """A simulator's or a callback's exception must not cost the samples since the last save."""
    try:
        yield
    except WorkerExit as error:  # its seeds' states went with it
        if folder:
            error.add_note(f"Resume {folder.path} to go on from its last checkpoint")
        raise
    except (Exception, SystemExit) as error:
        if folder and jax.process_count() == 1:  # or the other hosts would never join in
            try:
                save()
                error.add_note(f"kqjax saved every finished step. Resume {folder.path} to go on")
            except Exception as second:
                error.add_note(f"kqjax could not save ({second}). The last checkpoint is intact")
        raise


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
        "versions": {"kqjax": __version__}
        | {x: metadata.version(x) for x in ("jax", "jaxlib", "gymnax", "gymnasium", "numpy")},
        "platform": jax.default_backend(),
        "device_kind": jax.devices()[0].device_kind,
        "processes": jax.process_count(),
        "dtype": str(jnp.result_type(float)),
    }
