"""Seeds of a Gymnasium task: the environment steps on the host, the learner stays compiled."""

import functools
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kqjax.envs.device import Outcome
from kqjax.envs.host import HostEnv
from kqjax.errors import InputError, TrainingWarning
from kqjax.replay import Transition
from kqjax.runs import engine, memory
from kqjax.runs.engine import Arrays, Clock
from kqjax.runs.rollouts import host_returns
from kqjax.settings import Config
from kqjax.training import evaluation, step
from kqjax.training.state import State, fresh, grow

_TRAINING, _EVALUATION, _HELD_OUT = range(3)  # a seed's three copies of the environment


class HostEngine:
    def __init__(
        self,
        configs: list[Config],
        seeds: list[int],
        saved: Arrays,
        batching: str,
        memory_gb: float | None,
    ) -> None:
        task = configs[0].task
        if batching == "vmap" or jax.process_count() > 1:
            raise InputError(
                f"{task.name} steps on the host, so it cannot be vmapped or shared among hosts"
            )
        self.clock, self.layout = Clock(), {"batching": "sequential", "devices": 1, "wave": 1}
        # As arrays, or every call would convert each setting again.
        self._configs, self._seeds = jax.tree.map(jnp.asarray, configs), seeds
        self._capacity = engine.saved_capacity(saved) if saved else configs[0].capacity
        self._free = memory.free_bytes(jax.devices()[:1], memory_gb)
        memory.largest_wave(configs[0], self._capacity, len(seeds), self._free)
        self._envs = [HostEnv(task, seed, _TRAINING) for seed in seeds]
        self._held_out = [_held_out(configs[0], seed) for seed in seeds]
        stacked = engine.unflatten(configs[0], saved) if saved else None
        self._states = [
            self._restore(stacked, saved, job) if saved else self._start(job)
            for job in range(len(seeds))
        ]

    def run_to(self, target: int) -> None:
        start, compiling = time.perf_counter(), self.clock.compile_seconds
        for job, env in enumerate(self._envs):
            reached, stopped, crowded = self._call(_position, job)
            while reached < target and not stopped:
                if crowded:
                    self._grow()
                self._states[job], action = self._call(_act, job)
                outcome = env.step(np.asarray(action))
                self._states[job], due = self._call(_learn, job, action, outcome)
                if np.asarray(due):
                    self._states[job] = self._call(_consolidate, job)
                reached, stopped, crowded = jax.device_get(self._call(_position, job))
        compiled_for = self.clock.compile_seconds - compiling
        self.clock.train_seconds += time.perf_counter() - start - compiled_for

    def report(self) -> Arrays:
        rows = []
        for job, (config, seed) in enumerate(zip(self._configs, self._seeds, strict=True)):
            self._states[job], row = self._call(_report, job, self._held_out[job])
            returns = host_returns(
                config.task, self._states[job].policy, config.eval_episodes, seed, _EVALUATION
            )
            rows.append(row | {"eval_return": returns.mean()})
        return jax.tree.map(lambda *x: np.array(x), *rows)

    def snapshot(self) -> Arrays:
        lengths = np.array([len(env.codes) for env in self._envs])
        width, dtype = self._configs[0].task.actions.width, self._states[0].obs.dtype
        codes = np.zeros((len(lengths), lengths.max(), width), dtype)
        for row, env in zip(codes, self._envs, strict=True):
            row[: len(env.codes)] = np.reshape(env.codes, (-1, row.shape[1]))
        return engine.flatten(jax.tree.map(lambda *x: np.array(x), *self._states)) | {
            "host.episode": np.array([env.episode for env in self._envs]),
            "host.length": lengths,
            "host.actions": codes,
        }

    def close(self) -> None:
        for env in self._envs:
            env.close()

    def _call(self, function: Any, job: int, *more: Any) -> Any:
        args = (self._configs[job], self._states[job], *more)
        return self.clock.compiled(function, self._capacity, *args)(*args)

    def _grow(self) -> None:
        self._capacity = engine.next_capacity(self._configs[0], self._capacity)
        memory.largest_wave(self._configs[0], self._capacity, len(self._seeds), self._free)
        self._states = [_grown(state, self._capacity) for state in self._states]

    def _start(self, job: int) -> State:
        args = (self._configs[job], jax.random.key(self._seeds[job]))
        state = self.clock.compiled(_fresh, self._capacity, *args)(*args)
        return state.replace(obs=jnp.array(self._envs[job].start(0), float))

    def _restore(self, stacked: Any, saved: Arrays, job: int) -> State:
        """Replay the episode under way. If it does not repeat itself, start a new one."""
        state, env = jax.tree.map(lambda x: jnp.array(x[job]), stacked), self._envs[job]
        episode = int(saved["host.episode"][job])
        obs: Any = env.start(episode)
        for code in saved["host.actions"][job, : saved["host.length"][job]]:
            obs = env.step(code).obs
        if np.array_equal(obs.astype(state.obs.dtype), state.obs, equal_nan=True):
            return state
        message = (
            f"seed {self._seeds[job]}: the environment does not repeat itself from a seed, so a "
            "new episode starts"
        )
        warnings.warn(message, TrainingWarning, stacklevel=2)
        first = jnp.array(env.start(episode + 1), float)
        return state.replace(obs=first, greedy_known=jnp.array(False), episode_return=jnp.zeros(()))


def _held_out(config: Config, seed: int) -> Transition:
    space, env = config.task.actions, HostEnv(config.task, seed, _HELD_OUT)
    shape = (evaluation.HELD_OUT_RUNS, evaluation.HELD_OUT_LENGTH, space.dimension)
    seen: list[Any] = []
    uniform = jnp.array(np.random.default_rng(seed).random(shape))
    for codes in np.asarray(space.from_uniform(uniform)):
        obs: Any = env.start(env.episode + 1)
        for code in codes:
            outcome = env.step(code)
            seen.append((obs, code, outcome.reward, outcome.final_obs, outcome.terminated, True))
            obs = outcome.obs
    env.close()
    return Transition(*(jnp.array(np.array(column)) for column in zip(*seen, strict=True)))


_fresh = jax.jit(fresh)
_grown = jax.jit(grow, static_argnums=1)
_in_place = functools.partial(jax.jit, donate_argnums=1)


@jax.jit
def _position(config: Config, state: State) -> Array:
    return jnp.stack([state.step, state.stopped_at >= 0, step.crowded(config, state)])


@_in_place
def _act(config: Config, state: State) -> tuple[State, Array]:
    return step.act(config, state, step.noise(config, state.key, state.step))


@_in_place
def _learn(config: Config, state: State, action: Array, outcome: Outcome) -> tuple[State, Array]:
    due = step.until_due(config, state.step) == 1
    noise = step.noise(config, state.key, state.step)
    return step.learn(config, state, action, outcome, noise), due


@_in_place
def _consolidate(config: Config, state: State) -> State:
    return step.consolidate(config, state, jnp.array(True))


@_in_place
def _report(config: Config, state: State, held_out: Transition) -> tuple[State, dict[str, Array]]:
    state, values = engine.status(config, state)
    error, normalized = evaluation.bellman_error(config, state.agent, held_out)
    return state, values | {"bellman_error": error, "normalized_bellman_error": normalized}
