"""Many seeds of a gymnax task: sharded over devices, and on each, one by one or vmapped."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from kqjax.learners.agent import DIVERGED
from kqjax.runs import engine, hosts, memory
from kqjax.runs.engine import Arrays, Clock
from kqjax.settings import Config
from kqjax.training import evaluation, loop
from kqjax.training.state import State, fresh, grow

_SPLIT = PartitionSpec("seeds")


class DeviceEngine:
    def __init__(
        self,
        configs: list[Config],
        seeds: list[int],
        saved: Arrays,
        batching: str,
        memory_gb: float | None,
    ) -> None:
        self.clock, self._config, self._jobs = Clock(), configs[0], len(seeds)
        devices = jax.devices() if jax.process_count() > 1 else jax.devices()[: self._jobs]
        if batching == "auto":
            batching = "sequential" if devices[0].platform == "cpu" else "vmap"
        self._mesh = Mesh(np.array(devices), ("seeds",))
        self._capacity = engine.saved_capacity(saved) if saved else self._config.capacity
        self._free = memory.free_bytes(devices, memory_gb)

        lanes = math.ceil(self._jobs / len(devices))
        fits = memory.largest_wave(self._config, self._capacity, lanes, self._free)
        waves = math.ceil(lanes / fits) if batching == "vmap" else lanes
        self._wave = math.ceil(lanes / waves)
        self._lanes = waves * self._wave
        self.layout = {"batching": batching, "devices": len(devices), "wave": self._wave}

        # Spare lanes copy the last job, and are marked as stopped so that they do no work.
        index = np.arange(self._lanes * len(devices))
        source, spare = np.minimum(index, self._jobs - 1), index >= self._jobs
        real = jnp.result_type(float)
        self._configs = self._place(jax.tree.map(lambda *x: np.array(x, real)[source], *configs))
        if saved:
            state = jax.tree.map(lambda x: x[source], engine.unflatten(self._config, saved))
            self._state = self._place(_retire(state, spare, np.where))
        else:
            args = self._place((np.array(seeds, np.uint32)[source], spare))
            self._state = self._compiled(_starter(self._mesh), *args)(self._configs, *args)

    def run_to(self, step: int) -> None:
        targets = self._place(np.full(self._lanes * self._mesh.size, step, np.int32))
        both = {
            self._in_waves(_train): (self._configs, self._state, targets),
            self._in_waves(_report): (self._configs, self._state),
        }
        self.clock.compile_together(self._capacity, both)
        while True:
            train = self._compiled(self._in_waves(_train), self._state, targets)
            start = time.perf_counter()
            self._state, reached = train(self._configs, self._state, targets)
            behind = hosts.gather(reached).min() < step
            self.clock.train_seconds += time.perf_counter() - start
            if not behind:
                return
            self._grow()

    def report(self) -> Arrays:
        function = self._compiled(self._in_waves(_report), self._state)
        self._state, values = function(self._configs, self._state)
        return self._collect(values)

    def snapshot(self) -> Arrays:
        return self._collect(engine.flatten(self._state))

    def close(self) -> None:
        del self._state

    def _grow(self) -> None:
        capacity = engine.next_capacity(self._config, self._capacity)
        fits = memory.largest_wave(self._config, capacity, self._lanes, self._free)
        # Only the seeds of one wave are sure to be at the same step, so a wave may only be split.
        self._wave = self.layout["wave"] = max(n for n in range(1, fits + 1) if self._wave % n == 0)
        grower = self._compiled(_grower(self._mesh, capacity), self._state)
        self._state, self._capacity = grower(self._configs, self._state), capacity

    def _in_waves(self, function: Callable[..., tuple[State, Any]]) -> Any:
        return _in_waves(function, self._mesh, self._wave)

    def _compiled(self, function: Any, *args: Any) -> Callable[..., Any]:
        return self.clock.compiled(function, self._capacity, self._configs, *args)

    def _place(self, tree: Any) -> Any:
        sharding = NamedSharding(self._mesh, _SPLIT)
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), tree
        )

    def _collect(self, arrays: dict[str, Any]) -> Arrays:
        return {name: np.array(x[: self._jobs]) for name, x in hosts.gather(arrays).items()}


def _retire(state: State, spare: Any, where: Callable[..., Any]) -> State:
    agent = state.agent.replace(fault=where(spare, DIVERGED, state.agent.fault))
    return state.replace(agent=agent, stopped_at=where(spare, 0, state.stopped_at))


def _train(config: Config, state: State, target: Array) -> tuple[State, Array]:
    state = loop.run_until(config, state, target)
    return state, state.step


def _report(config: Config, state: State) -> tuple[State, dict[str, Array]]:
    state, values = engine.status(config, state)
    return state, values | evaluation.score(config, state)._asdict()


def _sharded(function: Callable[..., Any], mesh: Mesh, **options: Any) -> Any:
    # Seeds never communicate, so there is nothing for check_vma to check.
    split = jax.shard_map(function, mesh=mesh, in_specs=_SPLIT, out_specs=_SPLIT, check_vma=False)
    return jax.jit(split, out_shardings=NamedSharding(mesh, _SPLIT), **options)


@functools.cache
def _starter(mesh: Mesh) -> Any:
    def start(config: Config, seed: Array, spare: Array) -> State:
        return _retire(fresh(config, jax.random.key(seed)), spare, jnp.where)

    return _sharded(jax.vmap(start), mesh)


@functools.cache
def _grower(mesh: Mesh, capacity: int) -> Any:
    return _sharded(jax.vmap(lambda _, state: grow(state, capacity)), mesh)


@functools.cache
def _in_waves(function: Callable[..., tuple[State, Any]], mesh: Mesh, wave: int) -> Any:
    """``function(config, state, ...)`` on each device's seeds, ``wave`` at a time, in place."""

    def one_wave(*args: Any) -> tuple[State, Any]:
        if wave > 1:
            return jax.vmap(function)(*args)
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], args)))

    def all_waves(configs: Config, states: State, *more: Any) -> tuple[State, Any]:
        lanes = len(states.step)
        if lanes == wave:
            return one_wave(configs, states, *more)

        def next_wave(states: State, first: Array) -> tuple[State, Any]:
            args = jax.tree.map(
                lambda x: lax.dynamic_slice_in_dim(x, first, wave), (configs, states, *more)
            )
            done, result = one_wave(*args)
            put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
            return jax.tree.map(put, states, done), result

        states, results = lax.scan(next_wave, states, jnp.arange(0, lanes, wave))
        return states, jax.tree.map(lambda x: x.reshape(lanes, *x.shape[2:]), results)

    # On a CPU, evaluation runs as fast at a level that compiles a second sooner. Training does not.
    light = function is _report and mesh.devices.flat[0].platform == "cpu"
    options = {"xla_backend_optimization_level": 1} if light else {}
    return _sharded(all_waves, mesh, donate_argnums=1, compiler_options=options)
