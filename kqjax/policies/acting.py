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


def at_rest(policy: Policy) -> np.ndarray:
    """The memory at an episode's start: the last observation, action, count and sums, all zero."""
    stateful = policy.memory is not None and (policy.memory.is_stateful or policy.loops)
    size = policy.observations.domain.width + policy.actions.domain.width + 1 + len(policy.loops)
    return np.zeros(size if stateful else 0, policy.seen.dtype)


def _parts(policy: Policy, state: Array) -> list[Array]:
    sizes = [policy.observations.domain.width, policy.actions.domain.width, 1]
    return jnp.split(state, np.cumsum(sizes), -1)


def observation(policy: Policy, state: Array, reading: Array) -> Array:
    """What the kernel sees of ``reading`` [..., n], when the memory is ``state``."""
    memory = policy.memory
    if memory is None:
        return reading
    if not len(state):
        return memory.begin(reading, jnp)
    last, action, count, sums = _parts(
        policy, jnp.broadcast_to(state, reading.shape[:-1] + state.shape)
    )
    obs = jnp.where(
        count > 0, memory.advance(last, action, reading, jnp), memory.begin(reading, jnp)
    )
    return integral.shifted(policy.loops, sums, obs)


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
        (*_, count, sums), domain = _parts(policy, state), policy.actions.domain
        is_stuck = integral.is_stuck(code, domain.low, domain.high)
        sums = integral.summed(policy.loops, sums, obs, is_stuck)
        decided = jnp.concatenate([obs, code, jnp.ones(1), sums])
        held = jnp.asarray(state).at[len(obs) + len(code)].add(1)
        state = jnp.where(count % policy.memory.hold == 0, decided, held)
        code = _parts(policy, state)[1]
    fault |= ~jnp.isfinite(code).all()
    return jnp.where(fault, fallback(policy), code), jnp.where(fault, 0, state)
