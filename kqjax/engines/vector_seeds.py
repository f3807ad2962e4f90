"""The seeds of a Gymnasium task with several environments each."""

import contextlib
import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from jax import Array

from kqjax.core.errors import InputError, TrainingWarning, first_line
from kqjax.engines import host_rollouts, workers
from kqjax.engines.engine import Work
from kqjax.engines.host_seeds import EVALUATION, TRAINING, HostSeeds, Job
from kqjax.envs import registered, running_statistics
from kqjax.envs.device import Outcome
from kqjax.envs.host_vector import HostEnvs
from kqjax.envs.sources.vector_env import OneLane
from kqjax.envs.task import HostTask
from kqjax.training import parallel, step
from kqjax.training.plan import Plan
from kqjax.training.state import State, cut_short


@dataclasses.dataclass
class _Batch:
    """A job's environments, their last step, and flags for what is still to be learned from it."""

    envs: HostEnvs
    last: tuple[np.ndarray, Outcome] | None = None
    waiting: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, bool))


class VectorSeeds(HostSeeds):
    def __init__(self, work: Work, free: float) -> None:
        task = work.plans[0].task
        assert isinstance(task, HostTask)
        self._made_here = not isinstance(task.env, OneLane)
        if self._made_here:
            task = _multiplied(task, work.plans[0].rule.environments)
        plans = [plan.replace(task=task) for plan in work.plans]
        super().__init__(dataclasses.replace(work, plans=plans), free)
        self._batches = {
            id(job): _Batch(HostEnvs(task, job.env.env, job.seed, TRAINING)) for job in self._jobs
        }

    def close(self) -> None:
        super().close()
        if self._made_here:
            self._task.env.close()

    def _trials(self, job: Job) -> Any:
        env = self._borrow(job, self._task.bare, EVALUATION).env
        return HostEnvs(self._task.bare, env, job.seed, EVALUATION)

    _play = staticmethod(host_rollouts.side_by_side)

    def _train(self, job: Job, target: int) -> None:
        batch, reached = self._batches[id(job)], int(job.state.step)
        envs, settled = batch.envs, int(job.plan.rule.warmup_steps)
        while reached < target:
            stopped, crowded, until_due = np.asarray(self._call(_status, job))
            if stopped:
                return
            if crowded:
                self._grow(job)
                continue
            if reached >= settled:  # or stored observations would come to mean something else
                running_statistics.freeze(job.env.env)
            if not batch.waiting.any():
                self._step(job, batch, reached)
            now = batch.waiting & (np.cumsum(batch.waiting) <= min(until_due, target - reached))
            job.state = self._call(_learn, job, batch.last, now)
            batch.waiting, reached = batch.waiting & ~now, reached + int(now.sum())
            job.env.longest = max(job.env.longest, envs.longest)
            if now.sum() == until_due:
                self._update(job)

    def _step(self, job: Job, batch: _Batch, reached: int) -> None:
        envs, dtype = batch.envs, job.state.obs.dtype
        if job.displaced:  # lanes cannot be replayed one by one, so they all start anew
            self._displace(envs.env)
            envs.start(range(reached, reached + envs.count))
            job.state = cut_short(job.state)
            job.displaced = False
        job.state, codes = self._call(_decide, job, envs.obs.astype(dtype))
        outcome, batch.waiting = envs.step(codes := np.asarray(codes))
        batch.last = (
            codes,
            jax.tree.map(lambda x: x if x.dtype == bool else x.astype(dtype), outcome),
        )


def _multiplied(task: HostTask, count: int) -> HostTask:
    """``task`` with vector environments, whose members get a process each if they can."""
    if task.make is None:
        raise InputError(
            f"num_envs = {count} needs more environments than this one object, which is never "
            "copied. Pass an id, a class, a function that makes one, or a vector environment"
        )
    if running_statistics.wrappers(task.env):
        raise InputError(
            "with num_envs, each environment would keep running statistics of its own. "
            "kqjax needs no normalization: remove the wrapper"
        )
    members, mode = (
        [functools.partial(registered.copying, task.make)] * count,
        AutoresetMode.SAME_STEP,
    )

    def in_processes() -> OneLane:
        # loky's processes neither fork JAX's threads nor run the user's script again.
        vector = AsyncVectorEnv(members, shared_memory=False, context="loky", autoreset_mode=mode)
        return OneLane(vector, lanes_differ=False)

    with contextlib.ExitStack() as on_failure:
        try:
            workers.pickled(task.make)
            env = on_failure.enter_context(in_processes())
            if workers.is_the_same(task, {workers.fingerprint(task, env)}):
                on_failure.pop_all()
                return dataclasses.replace(task, env=env, make=in_processes)
            cause = "it behaves differently there"
        except Exception as error:
            cause = first_line(error)
    message = f"environments take turns: another process cannot make {task.name} ({cause})"
    warnings.warn(message, TrainingWarning, stacklevel=7)

    def in_turns() -> OneLane:
        return OneLane(SyncVectorEnv(members, autoreset_mode=mode), lanes_differ=False)

    return dataclasses.replace(task, env=in_turns(), make=in_turns)


@jax.jit
def _status(plan: Plan, state: State) -> Array:
    rule = plan.rule
    flags = [state.stopped_at >= 0, step.crowded(rule, state), step.until_due(rule, state.step)]
    return jnp.stack(flags)


@functools.partial(jax.jit, donate_argnums=1)
def _decide(plan: Plan, state: State, obs: Array) -> tuple[State, Array]:
    def decide(alone: State, noise: step.Noise) -> tuple[Any, Array]:
        alone = step.choose(plan, alone, noise)
        return alone.behaviour, step.act(plan, alone, noise)

    state = state.replace(obs=obs)
    behaviour, codes = parallel.each(plan, state, jnp.arange(len(obs), dtype=jnp.int32), decide)
    return state.replace(behaviour=behaviour), codes


@functools.partial(jax.jit, donate_argnums=1)
def _learn(plan: Plan, state: State, last: tuple[Array, Outcome], counts: Array) -> State:
    def learn(alone: State, noise: step.Noise, code: Array, outcome: Outcome) -> parallel.Taken:
        return parallel.Taken.of(step.learn(plan, alone, code, outcome, noise))

    places = jnp.cumsum(counts, dtype=jnp.int32) - 1
    return parallel.joined(state, parallel.each(plan, state, places, learn, *last), places, counts)
