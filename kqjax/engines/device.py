"""Many seeds of a gymnax task: sharded over devices, and on each, one by one or vmapped."""

import dataclasses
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

from kqjax.engines import engine, hosts, memory
from kqjax.engines.engine import BARE, PLAIN, Clock, Work
from kqjax.learners.agent import DIVERGED
from kqjax.storage import states
from kqjax.storage.states import Arrays
from kqjax.training import evaluation, loop, narrow
from kqjax.training.evaluation import Evaluation
from kqjax.training.plan import Plan
from kqjax.training.state import State, fresh, grow

_SPLIT = PartitionSpec("seeds")
# An option of XLA's CPU compiler. It saves a third of its time, and slows the program.
_LIGHT: dict[str, Any] = {"xla_backend_optimization_level": 1}


class DeviceEngine:
    def __init__(self, work: Work) -> None:
        self._start(work)

    def _start(self, work: Work) -> None:
        self._work = dataclasses.replace(work, saved={})
        self._plan, self._jobs = work.plans[0], len(work.seeds)
        self._evaluation, saved, batching = work.evaluation, work.saved, work.batching
        devices = jax.devices() if jax.process_count() > 1 else jax.devices()[: self._jobs]
        self.clock = Clock()
        if batching == "auto":
            batching = "sequential" if devices[0].platform == "cpu" else "vmap"
        if saved and len(set(saved["step"].tolist())) > 1 and self._plan.loop == "stepwise":
            batching = "sequential"  # saved between two stops; this loop needs a wave in step
        plans = work.plans
        if batching == "vmap" and self._plan.loop == "auto":
            plans = [plan.replace(loop="blocks") for plan in plans]
        self._plan = plans[0]
        self._mesh = Mesh(np.array(devices), ("seeds",))
        self._capacity = states.saved_capacity(saved) if saved else self._plan.rule.slots
        self._free = memory.free_bytes(devices, work.memory_gb)

        lanes = math.ceil(self._jobs / len(devices))
        fits = self._largest_wave(self._capacity, lanes)
        waves = math.ceil(lanes / fits) if batching == "vmap" else lanes
        self._wave = math.ceil(lanes / waves)
        self._lanes = waves * self._wave
        self.layout = {"batching": batching, "devices": len(devices), "wave": self._wave}
        self.layout["loop"] = "blocks" if self._plan.in_blocks else "stepwise"

        # Spare lanes copy the last job, and are marked as stopped so that they do no work.
        index = np.arange(self._lanes * len(devices))
        source, spare = np.minimum(index, self._jobs - 1), index >= self._jobs
        self._plans = self._place(engine.stacked([plans[job] for job in source]))
        if saved:
            state = jax.tree.map(
                lambda x: x[source], states.unflatten(self._plan, saved, self._capacity)
            )
            self._state = self._place(_retire(state, spare, np.where))
        else:
            args = self._place((np.array(work.seeds, np.uint32)[source], spare))
            self._state = self._compiled(_starter(self._mesh), *args)(self._plans, *args)

    def run_to(self, step: int) -> None:
        for width, atoms in self._plan.rule.narrower(self._capacity).items():
            is_worth_it = self._wave > 1 and self._fit_within(atoms)
            if is_worth_it and self._reach(_narrowly(width), step):
                return
        while not self._reach(_train, step):
            self._grow()

    def warm_up(self, step: int) -> None:
        self._reach(_gather, step, reports=False)

    def _reach(
        self, function: Callable[..., tuple[State, Any]], step: int, reports: bool = True
    ) -> bool:
        """Train with ``function``, and say whether every seed had the room to get to ``step``."""
        targets = self._place(np.full(self._lanes * self._mesh.size, step, np.int32))
        if reports:
            both = {
                self._in_waves(function): (self._plans, self._state, targets),
                self._in_waves(_report): (self._plans, self._state, self._evaluation),
            }
            self.clock.compile_together(self._capacity, both)
        train = self._compiled(self._in_waves(function), self._state, targets)
        start = time.perf_counter()
        self._state, reached = train(self._plans, self._state, targets)
        done = hosts.gather(reached).min() >= step
        self.clock.train_seconds += time.perf_counter() - start
        return done

    def _fit_within(self, slots: int) -> bool:
        live = hosts.gather(self._state.policy.expansion.live)
        return not live[:, slots:].any()

    def report(self) -> Arrays:
        function = self._compiled(self._in_waves(_report), self._state, self._evaluation)
        start = time.perf_counter()
        self._state, values = function(self._plans, self._state, self._evaluation)
        found = self._collect(values)
        self.clock.evaluation_seconds += time.perf_counter() - start
        return found

    def baselines(self) -> Arrays:
        function = self._compiled(self._in_waves(_baselines), self._state, self._evaluation)
        self._state, values = function(self._plans, self._state, self._evaluation)
        return self._collect(values)

    def snapshot(self) -> Arrays:
        return self._collect(states.flatten(self._state))

    def adopt(self, plans: list[Plan]) -> None:
        saved, clock = states.under_another_rule(plans, self.snapshot()), self.clock
        self._start(dataclasses.replace(self._work, plans=plans, saved=saved))
        self.clock.carry_on_from(clock)

    def close(self) -> None:
        del self._state

    def _grow(self) -> None:
        capacity = self._plan.rule.next_slots(self._capacity)
        fits = self._largest_wave(capacity, self._lanes)
        # Only the seeds of one wave are sure to be at the same step, so a wave may only be split.
        self._wave = self.layout["wave"] = max(n for n in range(1, fits + 1) if self._wave % n == 0)
        grower = self._compiled(_grower(self._mesh, capacity), self._state)
        self._state, self._capacity = grower(self._plans, self._state), capacity

    def _largest_wave(self, capacity: int, lanes: int) -> int:
        held_out = self._evaluation.held_out_steps
        return memory.largest_wave(self._plan, capacity, lanes, self._free, held_out)

    def _in_waves(self, function: Callable[..., tuple[State, Any]]) -> Any:
        plain = self._plan.rule.is_large or self._wave == 1
        return _in_waves(function, self._mesh, self._wave, plain)

    def _compiled(self, function: Any, *args: Any) -> Callable[..., Any]:
        return self.clock.compiled(function, self._capacity, self._plans, *args)

    def _place(self, tree: Any) -> Any:
        sharding = NamedSharding(self._mesh, _SPLIT)
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), tree
        )

    def _collect(self, arrays: dict[str, Any]) -> Arrays:
        return {name: states.storable(x[: self._jobs]) for name, x in hosts.gather(arrays).items()}


def _retire(state: State, spare: Any, where: Callable[..., Any]) -> State:
    agent = state.agent.replace(fault=where(spare, DIVERGED, state.agent.fault))
    return state.replace(agent=agent, stopped_at=where(spare, 0, state.stopped_at))


def _train(plan: Plan, state: State, target: Array, updates: bool = True) -> tuple[State, Array]:
    state = loop.run_until(plan, state, target, updates)
    return state, state.step


_gather = functools.partial(_train, updates=False)


@functools.cache
def _narrowly(width: int) -> Callable[..., tuple[State, Array]]:
    def train(plan: Plan, state: State, target: Array) -> tuple[State, Array]:
        state = narrow.run_until(plan, state, target, width)
        return state, state.step

    return train


def _report(plan: Plan, state: State, how: Evaluation) -> tuple[State, dict[str, Array]]:
    state, values = engine.status(plan, state)
    return state, values | evaluation.score(plan.world, plan.rule, how, state)


def _baselines(plan: Plan, state: State, how: Evaluation) -> tuple[State, dict[str, Array]]:
    return state, evaluation.baseline_returns(plan.world, how, state)


def _sharded(function: Callable[..., Any], mesh: Mesh, on_cpu: dict, **options: Any) -> Any:
    options["compiler_options"] = on_cpu if mesh.devices.flat[0].platform == "cpu" else {}
    # Seeds never communicate, so there is nothing for check_vma to check.
    split = jax.shard_map(function, mesh=mesh, in_specs=_SPLIT, out_specs=_SPLIT, check_vma=False)
    return jax.jit(split, out_shardings=NamedSharding(mesh, _SPLIT), **options)


@functools.cache
def _starter(mesh: Mesh) -> Any:
    def start(plan: Plan, seed: Array, spare: Array) -> State:
        return _retire(fresh(plan, jax.random.key(seed)), spare, jnp.where)

    return _sharded(jax.vmap(start), mesh, BARE | PLAIN)


@functools.cache
def _grower(mesh: Mesh, capacity: int) -> Any:
    return _sharded(jax.vmap(lambda _, state: grow(state, capacity)), mesh, BARE | PLAIN)


@functools.cache
def _in_waves(
    function: Callable[..., tuple[State, Any]], mesh: Mesh, wave: int, plain: bool
) -> Any:
    """``function(plan, state, ...)`` on each device's seeds, ``wave`` at a time, in place."""

    def one_wave(*args: Any) -> tuple[State, Any]:
        if wave > 1:
            return jax.vmap(function)(*args)
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], args)))

    def all_waves(plans: Plan, batch: State, *more: Any) -> tuple[State, Any]:
        lanes = len(batch.step)
        if lanes == wave:
            return one_wave(plans, batch, *more)

        def next_wave(batch: State, first: Array) -> tuple[State, Any]:
            args = jax.tree.map(
                lambda x: lax.dynamic_slice_in_dim(x, first, wave), (plans, batch, *more)
            )
            done, result = one_wave(*args)
            put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
            return jax.tree.map(put, batch, done), result

        batch, results = lax.scan(next_wave, batch, jnp.arange(0, lanes, wave))
        return batch, jax.tree.map(lambda x: x.reshape(lanes, *x.shape[2:]), results)

    options = PLAIN if plain else _LIGHT if function is _report else {}
    options = _LIGHT | PLAIN if function is _baselines else options
    return _sharded(all_waves, mesh, options, donate_argnums=1)
