"""Branches and loops that stay cheap under ``vmap``.

With a batched predicate, ``lax.cond`` runs both branches and ``lax.while_loop`` selects over its
whole carry on every trip. The functions here give all the lanes of a ``vmap`` one predicate, so
rare work stays rare. They need no axis name, so a plain ``jax.vmap`` gets the benefit.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")

# Lets XLA compile the training loop into one function, in place of some eighty small calls a step.
ONE_FUNCTION = "xla_cpu_small_while_loop_byte_threshold=1000000000"


def loops_are_fused() -> bool:
    """Whether a loop on a CPU is one function, as after ``tune_cpu``."""
    return ONE_FUNCTION in os.environ.get("XLA_FLAGS", "")


@custom_vmap
def lane_max(x: Array) -> Array:
    """The largest ``x`` of all lanes, unbatched; for a flag, whether any lane has it set."""
    return x


@lane_max.def_vmap
def _lane_max_batched(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return lane_max(x.max(axis=0)), False


def select(flag: Array, new: T, old: T) -> T:
    """``new`` where ``flag`` is set, else ``old``. Leaves that the two share cost nothing."""
    return jax.tree.map(lambda a, b: b if a is b else jnp.where(flag, a, b), new, old)


def either(flag: Array, new: T, old: T) -> T:
    """``select`` for rare work on many arrays. Outside ``vmap``, it compiles to a single branch."""
    return lax.cond(flag, lambda: new, lambda: old)


def when_any(flag: Array, update: Callable[[T], T], state: T) -> T:
    """Apply ``update`` if any lane asks for it. It must leave the other lanes as they are."""
    # A loop of at most one trip works in place, where `cond` would copy the state.
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.array(False), update(carry[1])),
        (lane_max(flag), state),
    )[1]


def when(flag: Array, update: Callable[[T], T], state: T) -> T:
    """``update(state)`` in the lanes where ``flag`` is set, ``state`` in the others."""
    return when_any(flag, lambda old: select(flag, update(old), old), state)


def regardless(flag: Array, update: Callable[[T], T], state: T) -> T:
    """``when``, with no branch: the update is always computed."""
    return select(flag, update(state), state)


def lane_by_lane(function: Callable[..., Array]) -> Callable[..., Array]:
    """``function``, which ``vmap`` batches on accelerators but runs in a loop on a CPU.

    For LAPACK calls. jaxlib hands a batch of them to XLA's thread pool and waits, from a thread
    of that same pool. With a device on each core, all its threads can end up waiting for ever.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list[bool], *args: Array) -> tuple[Array, bool]:
        lanes = [
            x if flag else jnp.broadcast_to(x, (size, *x.shape))
            for x, flag in zip(args, batched, strict=True)
        ]
        return lax.platform_dependent(
            cpu=lambda: lax.map(lambda lane: wrapped(*lane), lanes),
            default=lambda: jax.vmap(function)(*lanes),
        ), True

    return wrapped


def repeat(count: int, body: Callable[[Any, T], T], state: T) -> T:
    """``fori_loop``, unrolled when it is so short that the loop would cost more than its body."""
    if count > 2:
        return lax.fori_loop(0, count, body, state)
    for index in range(count):
        state = body(index, state)
    return state
