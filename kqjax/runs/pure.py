"""Training as pure functions, for a loop of one's own."""

import jax
import jax.numpy as jnp
from jax import Array

from kqjax.config.config import Config
from kqjax.core.errors import InputError
from kqjax.core.settings import COUNT_OR_ZERO, number
from kqjax.envs.task import DeviceTask
from kqjax.training import loop
from kqjax.training.plan import Plan
from kqjax.training.state import Metrics, State, fresh, report


def init(config: Config, key: Array) -> State:
    """The state of one seed before its first step. Works under ``jit`` and ``vmap``.

    Args:
        config: of an environment that can be compiled, as gymnax's can.
        key: a JAX random key.

    Returns:
        A pytree, whose ``step`` and ``policy`` are public.

    Raises:
        InputError: for a Gymnasium environment.
    """
    plan = _plan(config)
    return _fresh(plan.with_sizes(capacity=plan.rule.fixed_capacity), key)


def advance(config: Config, state: State, steps: int) -> tuple[State, Metrics]:
    """Train for ``steps`` more steps. Works under ``jit`` and ``vmap``.

    Two calls give the same state as one call for their sum. Shapes cannot change here, so the
    dictionary keeps its ``capacity``; ``Metrics.overflows`` tells if that was too small.

    Args:
        state: from ``init``, or from an earlier call.

    Returns:
        The new state, and this call's metrics.

    Raises:
        InputError: for a Gymnasium environment, or a negative number of steps.
    """
    plan = _plan(config).with_sizes(max_capacity=state.policy.expansion.capacity)
    if not isinstance(steps, jax.Array):
        steps = number("steps", steps, int, COUNT_OR_ZERO)
    return _advance(plan, state, steps)


def _plan(config: Config) -> Plan:
    if not isinstance(config.task, DeviceTask):
        raise InputError(f"{config.task.name} cannot run inside compiled code; use kqjax.train")
    return config.plan


_fresh = jax.jit(fresh)


@jax.jit
def _advance(plan: Plan, state: State, steps: Array) -> tuple[State, Metrics]:
    return report(loop.run_until(plan, state, state.step + jnp.asarray(steps, jnp.int32)))
