"""Seeds of a Gymnasium task: in a process for each core, or in this one."""

import contextlib
import dataclasses
import time
import warnings
from concurrent import futures
from typing import Any

import jax
import numpy as np

from kqjax.core.errors import InputError, TrainingWarning, first_line
from kqjax.engines import memory, process, workers
from kqjax.engines.engine import Clock, Work
from kqjax.engines.host_seeds import HostSeeds
from kqjax.engines.vector_seeds import VectorSeeds
from kqjax.envs import running_statistics
from kqjax.envs.sources.gymnasium_env import layers
from kqjax.envs.task import HostTask
from kqjax.storage import states
from kqjax.storage.states import Arrays
from kqjax.training.plan import Plan

_WORKER_BYTES = 0.8e9  # Python, JAX and the compiled programs


class HostEngine:
    def __init__(self, work: Work) -> None:
        plan, count = work.plans[0], len(work.seeds)
        assert isinstance(plan.task, HostTask)
        if work.batching == "vmap" or jax.process_count() > 1:
            raise InputError(
                f"{plan.task.name} steps on the host, so it cannot be vmapped or shared among hosts"
            )
        task = _checked(plan.task)
        plans = [plan.replace(task=task) for plan in work.plans]
        work = dataclasses.replace(work, plans=plans, numbers=list(range(count)))
        capacity = states.saved_capacity(work.saved) if work.saved else plan.rule.slots
        free, held_out = (
            memory.free_bytes(jax.devices()[:1], work.memory_gb),
            work.evaluation.held_out_steps,
        )
        fits = memory.largest_wave(plan, capacity, count, free, held_out)
        # Workers use the CPU, since an accelerator would serve their single steps one at a time.
        on_the_host = memory.on_the_host(work.memory_gb)
        cores = process.usable_cores() if task.make else 1
        wanted = min(cores, fits, int(on_the_host // (2 * _WORKER_BYTES)))

        self.clock, self._count = Clock(), count
        several = plan.rule.environments > 1  # which have the cores to themselves
        self._workers = _hire(work, task, wanted, on_the_host) if wanted > 1 and not several else []
        self._here = None if self._workers else (VectorSeeds if several else HostSeeds)(work, free)
        self.clock.compile_seconds = self._here.clock.compile_seconds if self._here else 0.0
        self.layout = {"batching": "sequential", "devices": len(self._workers) or 1, "wave": 1}

    def run_to(self, step: int) -> None:
        self.clock.train_seconds += self._everywhere("run_to", step)[1]

    warm_up = run_to  # each part is compiled when it is first needed

    def report(self) -> Arrays:
        self.clock.evaluation_seconds += self._everywhere("evaluate")[1]
        return self._collect("report")

    def baselines(self) -> Arrays:
        return self._collect("baselines")

    def snapshot(self) -> Arrays:
        return self._collect("snapshot")

    def adopt(self, plans: list[Plan]) -> None:
        self._everywhere("adopt", [plan.replace(task=None) for plan in plans])

    def close(self) -> None:
        if self._here:
            self._here.close()
        for worker in self._workers:
            with contextlib.suppress(Exception):  # it may have died, or still be at work
                worker.call("close").result(timeout=2)
            worker.stop()

    def _everywhere(self, method: str, *args: Any) -> tuple[list[Any], float]:
        """Each process's answer, and the seconds that it took apart from compiling."""
        start, compiled = time.perf_counter(), self.clock.compile_seconds
        if self._here:
            answers = [(getattr(self._here, method)(*args), self._here.clock.compile_seconds)]
        else:
            pending = [worker.call(method, *args) for worker in self._workers]
            futures.wait(pending)  # so that after a failure, the others are between two steps
            answers = list(map(workers.Worker.result, self._workers, pending))
        self.clock.compile_seconds = max(seconds for _, seconds in answers)
        seconds = time.perf_counter() - start - (self.clock.compile_seconds - compiled)
        return [result for result, _ in answers], max(seconds, 0)

    def _collect(self, method: str) -> Arrays:
        shares = self._everywhere(method)[0]
        rows = [shares[job % len(shares)][job // len(shares)] for job in range(self._count)]
        return {name: _stack([np.asarray(row[name]) for row in rows]) for name in rows[0]}


def _stack(arrays: list[np.ndarray]) -> np.ndarray:
    """Padded with zeros to one shape: dictionaries and episodes differ in length."""
    if not arrays[0].ndim:
        return np.stack(arrays)
    shape = np.max([x.shape for x in arrays], axis=0)
    return np.stack([np.pad(x, [(0, n) for n in shape - x.shape]) for x in arrays])


def _checked(task: HostTask) -> HostTask:
    """``task``, without its factory if that only hands out the same environment again."""
    for wrapper in running_statistics.wrappers(task.env):
        if wrapper.update_running_mean:
            message = (
                f"{type(wrapper).__name__} keeps running statistics. They are frozen after the "
                "warm-up, and left so. A policy does not hold them, so it is good only in the very "
                "object that it was trained in. kqjax needs no normalization: best remove it"
            )
            warnings.warn(message, TrainingWarning, stacklevel=6)
    if task.make is None:
        return task
    other = task.make()
    if {id(layer) for layer in layers(other)} & {id(layer) for layer in layers(task.env)}:
        return dataclasses.replace(task, make=None)
    other.close()
    return task


def _hire(work: Work, task: HostTask, count: int, free: float) -> list[workers.Worker]:
    """Workers with every ``count``-th job each, or none if they would train on something else."""
    assert task.make is not None
    jobs, hired = list(range(len(work.seeds))), []
    try:
        shares = [workers.packed(work, task, jobs[i::count]) for i in range(count)]
        hired = [workers.Worker(work.seeds[i::count]) for i in range(count)]
        pending = [w.start(share, free / count) for w, share in zip(hired, shares, strict=True)]
        if workers.is_the_same(task, set(map(workers.Worker.result, hired, pending))):
            return hired
        cause = "it behaves differently there"
    except Exception as error:
        cause = first_line(error)
    for worker in hired:
        worker.stop()
    message = f"seeds take turns on one core: another process cannot make {task.name} ({cause})"
    warnings.warn(message, TrainingWarning, stacklevel=6)
    return []
