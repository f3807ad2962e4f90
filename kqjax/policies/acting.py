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
from kqjax.rkhs.domain import CATEGORY

if TYPE_CHECKING:
    from kqjax.policies.policy import Policy

# A reading is a fault beyond this many times the largest among the atoms, rounded up to a power
# of two. That is far past any excursion, and far short of where its square would overflow.
_FAULT = 128
_LARGEST_LIMIT, _LARGEST_ANGLE = 2.0**100, 2.0**20


class Guard(NamedTuple):
    """What the user has chosen in place of the defaults."""

    valid: tuple[tuple[int, float, float], ...] = ()  # a reading's number, its least and greatest
    fallback: tuple[float, ...] | None = None  # an action's code


class Prepared(NamedTuple):
    """What all steps share."""

    table: Array
    low: Array  # of a reading's code
    high: Array


def prepare(policy: Policy) -> Prepared:
    f, memory, size = policy.expansion, policy.memory, policy.observations.domain.width
    largest = jnp.max(jnp.abs(f.centers[:size]), axis=1, where=f.live, initial=0)
    largest = jnp.maximum(largest, jnp.minimum(f.bandwidth[:size], 1)).astype(jnp.float32)
    # Exact, so that it does not depend on how it is compiled.
    high = jnp.minimum(jnp.ldexp(jnp.float32(_FAULT), jnp.frexp(largest)[1]), _LARGEST_LIMIT)
    if memory:
        plain, high = (
            high[: len(memory.plain)],
            jnp.full(memory.readings.domain.width, _LARGEST_ANGLE),
        )
        high = high.at[memory.plain].set(plain)
    low, firsts = -high, policy.readings.domain.firsts
    for index, *ends in policy.guard.valid:
        least, greatest = (jnp.float32(x) for x in np.clip(ends, -_LARGEST_LIMIT, _LARGEST_LIMIT))
        low, high = low.at[firsts[index]].set(least), high.at[firsts[index]].set(greatest)
    return Prepared(f.kernel.table(f.centers, policy.search), low, high)


def fallback(policy: Policy) -> np.ndarray:
    """The code of the action for a faulty reading."""
    chosen, domain = policy.guard.fallback, policy.actions.domain
    code = least_effort(policy.actions) if chosen is None else np.array(chosen)
    return np.clip(code.astype(np.float32), *inner_bounds(domain.low, domain.high, np.float32))


def at_rest(policy: Policy) -> np.ndarray:
    """The memory at an episode's start: the last observation, action and count, all zero."""
    stateful = policy.memory is not None and policy.memory.is_stateful
    size = policy.observations.domain.width + policy.actions.domain.width + 1
    return np.zeros(size if stateful else 0, policy.prior.dtype)


def observation(policy: Policy, state: Array, reading: Array) -> Array:
    """What the kernel sees of ``reading`` [..., n], when the memory is ``state``."""
    memory = policy.memory
    if memory is None:
        return reading
    if not memory.is_stateful:
        return memory.begin(reading, jnp)
    state = jnp.broadcast_to(state, reading.shape[:-1] + state.shape)
    last, action, count = jnp.split(state, [policy.observations.domain.width, len(state.T) - 1], -1)
    return jnp.where(
        count > 0, memory.advance(last, action, reading, jnp), memory.begin(reading, jnp)
    )


def is_fault(policy: Policy, prepared: Prepared, reading: Array) -> Array:
    domain = policy.readings.domain
    sound = jnp.all((reading >= prepared.low) & (reading <= prepared.high), axis=-1)
    if CATEGORY in domain.kinds:
        sound &= jnp.sum(reading * domain.hot, axis=-1) == domain.kinds.count(CATEGORY)
    return ~sound


def act(policy: Policy, prepared: Prepared, state: Array, reading: Array) -> tuple[Array, Array]:
    """The action's code for one reading, and the next memory. A fault clears the memory."""
    f, fault = policy.expansion, is_fault(policy, prepared, reading)
    obs = observation(policy, state, reading)
    code = f.kernel.best(f.centers, f.weights, prepared.table, obs, policy.search)[0]
    if policy.memory and len(state):
        decided = jnp.concatenate([obs, code, jnp.ones(1)])
        state = jnp.where(state[-1] % policy.memory.hold == 0, decided, state.at[-1].add(1))
        code = state[len(obs) : -1]
    fault |= ~jnp.isfinite(code).all()
    return jnp.where(fault, fallback(policy), code), jnp.where(fault, 0, state)
