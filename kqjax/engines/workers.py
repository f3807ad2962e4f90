"""A ``HostSeeds`` in a process of its own, if that process can make the very same environment."""

import contextlib
import dataclasses
import io
import os
import pickle
import re
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import cloudpickle
import gymnasium
import jax
import loky
import numpy as np
import psutil

from kqjax.core import remote
from kqjax.core.errors import WorkerExit
from kqjax.engines.engine import Work
from kqjax.engines.host_seeds import HostSeeds
from kqjax.engines.process import tune_cpu
from kqjax.envs.host import HostEnv
from kqjax.envs.task import HostTask

_ON_A_CORE = dict.fromkeys(("PJRT_NPROC", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
_ON_A_CORE["JAX_PLATFORMS"] = "cpu"
# Or loky would replace a worker that has grown by 300 MB, and its seeds would be lost.
_MAY_GROW = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}
# These say where programs run, which a worker decides for itself. It takes all others.
_OWN_OPTIONS = (
    *("jax_num_cpu_devices", "jax_cpu_enable_async_dispatch"),
    *("jax_default_device", "jax_platforms"),
)
_seeds: list[HostSeeds] = []  # in a worker, its own


class Worker:
    def __init__(self, seeds: list[int]) -> None:
        self._seeds = seeds
        options = {k: x for k, x in jax.config.values.items() if k not in _OWN_OPTIONS}
        setup = (os.getpid(), options)
        self._pool = loky.ProcessPoolExecutor(
            1, initializer=_set_up, initargs=setup, env=_ON_A_CORE | _MAY_GROW
        )

    def start(self, work: bytes, free: float) -> Future:
        """Its result is the ``fingerprint`` of the environment that the worker made."""
        return self._submit(_start, work, free)

    def call(self, method: str, *args: Any) -> Future:
        """Its result is the method's, and the seconds of compiling so far."""
        return self._submit(_call, method, *args)

    def result(self, pending: Future) -> Any:
        """Raises and warns here as the worker did there."""
        try:
            return pending.result().open()
        except loky.BrokenProcessPool as error:
            status = re.search(r"exit codes of the workers are \{(.*?)\}", str(error))
            raise WorkerExit(
                f"the process that trained seed(s) {', '.join(map(str, self._seeds))} ended"
                f"{f' with {status[1]}' if status else ''}. The simulator may have crashed, or "
                "memory run out. On one core, its own message shows"
            ) from None

    def stop(self) -> None:
        self._pool.shutdown(kill_workers=True)

    def _submit(self, function: Callable[..., Any], *args: Any) -> Future:
        try:
            return self._pool.submit(remote.outcome, function, *args)
        except loky.BrokenProcessPool as error:  # it ended between two calls
            failed: Future = Future()
            failed.set_exception(error)
            return failed


def packed(work: Work, task: HostTask, jobs: list[int]) -> bytes:
    """Some of the jobs, for a worker. Raises if their factory cannot be sent faithfully."""
    bare = dataclasses.replace(task, env=None, given=None)
    share = dataclasses.replace(
        work,
        plans=[work.plans[job].replace(task=bare) for job in jobs],
        seeds=[work.seeds[job] for job in jobs],
        numbers=jobs,
        saved={name: x[jobs] for name, x in work.saved.items()},
    )
    return pickled(share)


def pickled(thing: Any) -> bytes:
    _NoEnvironments(content := io.BytesIO()).dump(thing)
    return content.getvalue()


class _NoEnvironments(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        # An EzPickle environment would be built anew, without what was changed in it since.
        if isinstance(obj, gymnasium.Env | gymnasium.vector.VectorEnv | gymnasium.utils.EzPickle):
            raise pickle.PicklingError("the factory holds an environment")
        return super().reducer_override(obj)


def fingerprint(task: HostTask, env: Any) -> bytes:
    """A few seeded steps. They show a change that was made to a module after it was imported."""
    played, domain = HostEnv(task, env, 0), task.actions.domain
    seen: list[Any] = [played.start(0)]
    for code in np.resize(
        domain.grid(3)[:8] if domain.combinations <= 64 else domain.low, (8, domain.width)
    ):
        seen += played.step(code)
    return np.hstack(seen).tobytes()


def is_the_same(task: HostTask, theirs: set[bytes]) -> bool:
    """Whether other processes, with these fingerprints, have made the environment of ``task``."""
    assert task.make is not None
    ours = set()
    for _ in range(2):
        with contextlib.closing(task.make()) as env:
            ours.add(fingerprint(task, env))
    # An environment that ignores its seed has no fingerprint. Then only a name is trusted.
    return theirs == ours or (len(ours) > 1 and task.given is None)


def _set_up(parent: int, options: dict[str, Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when to stop
    for name, value in options.items():
        if jax.config.values.get(name, value) != value:
            jax.config.update(name, value)
    tune_cpu(1, cache=False)
    threading.Thread(target=_end_with, args=(psutil.Process(parent),), daemon=True).start()


def _end_with(parent: psutil.Process) -> None:
    try:
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    finally:
        os._exit(1)


def _start(content: bytes, free: float) -> bytes:
    work = pickle.loads(content)  # from our own parent
    bare = work.plans[0].task
    task = dataclasses.replace(bare, env=bare.make())
    plans = [plan.replace(task=task) for plan in work.plans]
    _seeds.append(HostSeeds(dataclasses.replace(work, plans=plans), free))
    return fingerprint(task, task.env)


def _call(method: str, *args: Any) -> tuple[Any, float]:
    return getattr(_seeds[0], method)(*args), _seeds[0].clock.compile_seconds
