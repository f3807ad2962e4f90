"""One step of a policy as a controller: from a reading and its memory to an action.

The exported C and ONNX controllers do the same, on the same numbers.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kqjax.envs.memory import least_effort
from kqjax.envs.spaces import inner_bounds
from kqjax.policies import guards, integral
from kqjax.rkhs.domain import CATEGORY

if TYPE_CHECKING:
    from kqjax.policies.policy import Policy

_LARGEST_ANGLE = 2.0**20


class Prepared(NamedTuple):
    """What all steps share."""

    table: Array | None
    low: Array  # of a reading's code
    high: Array


def prepare(policy: Policy) -> Prepared:
    (low, high), memory = guards.valid_range(policy.seen), policy.memory
    if memory:
        wide = jnp.full(memory.readings.domain.width, _LARGEST_ANGLE, jnp.float32)
        low, high = (
            (sign * wide).at[memory.plain].set(x[: len(memory.plain)])
            for sign, x in ((-1, low), (1, high))
        )
    domain = policy.readings.domain
    low, high = jnp.where(domain.hot, 0, low), jnp.where(domain.hot, 1, high)
    for index, *ends in policy.guard.valid:
        least, greatest = np.clip(ends, -guards.LARGEST, guards.LARGEST).astype(np.float32)
        low, high = (
            low.at[domain.firsts[index]].set(least),
            high.at[domain.firsts[index]].set(greatest),
        )
    return Prepared(policy.table(), low, high)


def fallback(policy: Policy) -> np.ndarray:
    """The code of the action for a faulty reading."""
    chosen, domain = policy.guard.fallback, policy.actions.domain
    code = least_effort(policy.actions) if chosen is None else np.array(chosen)
    return np.clip(code.astype(np.float32), *inner_bounds(domain.low, domain.high, np.float32))


def _sizes(policy: Policy) -> list[int]:
    """Of the memory's parts: the last observation and action, the calls since, sums and offsets.

    The calls are 0 at an episode's start, or −1 if the action is one that is being taken over.
    The offsets from the actor's own action then make the first one the same, and fade.
    """
    codes, loops = policy.actions.domain.width, integral.count(policy.loops)
    return [policy.observations.domain.width, codes, 1, loops, codes * bool(loops)]


def at_rest(policy: Policy) -> np.ndarray:
    """The memory at an episode's start."""
    stateful = policy.memory is not None and (policy.memory.is_stateful or policy.loops)
    return np.zeros(sum(_sizes(policy)) if stateful else 0, policy.seen.dtype)


def taking_over(policy: Policy, code: np.ndarray) -> np.ndarray:
    """The memory with which a policy that has loops goes on from this action."""
    state, size = at_rest(policy), policy.observations.domain.width
    state[size : size + len(code) + 1] = [*code, -1]
    return state


def _parts(policy: Policy, state: Array) -> list[Array]:
    return jnp.split(state, np.cumsum(_sizes(policy)[:-1]), -1)


def observation(policy: Policy, state: Array, reading: Array) -> Array:
    """What the kernel sees of ``reading`` [..., n], when the memory is ``state``."""
    memory = policy.memory
    if memory is None:
        return reading
    if not len(state):
        return memory.begin(reading, jnp)
    last, action, count, sums, _ = _parts(
        policy, jnp.broadcast_to(state, reading.shape[:-1] + state.shape)
    )
    first = memory.begin(reading, jnp, jnp.where(count < 0, action, memory.rest))
    obs = jnp.where(count > 0, memory.advance(last, action, reading, jnp), first)
    return policy.loops.shifted(sums, obs) if policy.loops else obs


def is_fault(policy: Policy, prepared: Prepared, reading: Array) -> Array:
    domain = policy.readings.domain
    sound = jnp.all((reading >= prepared.low) & (reading <= prepared.high), axis=-1)
    if CATEGORY in domain.kinds:
        sound &= jnp.sum(reading * domain.hot, axis=-1) == domain.kinds.count(CATEGORY)
    return ~sound


def act(policy: Policy, prepared: Prepared, state: Array, reading: Array) -> tuple[Array, Array]:
    """The action's code for one reading, and the next memory. A fault clears the memory."""
    fault, obs = is_fault(policy, prepared, reading), observation(policy, state, reading)
    code = policy.best(obs, prepared.table)
    if policy.memory and len(state):
        (_, last, count, sums, offsets), domain = _parts(policy, state), policy.actions.domain
        if loops := policy.loops:
            offsets = jnp.where(count < 0, last - code, offsets * (1 - loops.rate.mean()))
            code = jnp.clip(code + offsets, *inner_bounds(domain.low, domain.high, np.float32))
            sums = loops.summed(sums, obs, integral.is_stuck(code, domain.low, domain.high))
        decided = jnp.concatenate([obs, code, jnp.ones(1), sums, offsets])
        held = jnp.asarray(state).at[len(obs) + len(code)].add(1)
        state = jnp.where((count > 0) & (count < policy.memory.hold), held, decided)
        code = _parts(policy, state)[1]
    fault |= ~jnp.isfinite(code).all()
    return jnp.where(fault, fallback(policy), code), jnp.where(fault, 0, state)
