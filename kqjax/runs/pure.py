"""Training as pure functions."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kqjax.config.config import Config
from kqjax.core.errors import InputError
from kqjax.core.settings import COUNT_OR_ZERO, number
from kqjax.envs.task import DeviceTask
from kqjax.policies.policy import Policy
from kqjax.storage.folder import COLUMNS
from kqjax.training import evaluation, loop
from kqjax.training.evaluation import Evaluation
from kqjax.training.plan import Plan
from kqjax.training.state import Metrics, State, fresh, report


def learn(config: Config, key: Array) -> tuple[Policy, dict[str, Array]]:
    """Train one seed for ``config.steps``, with evaluation. Works under ``jit`` and ``vmap``.

    It is the loop of ``train``, whose seed n has the key ``jax.random.key(n)``. Two things that
    need the host are left out: the dictionary keeps its ``capacity``, and a config that names no
    rule gets the actor-critic.

    Returns:
        The policy, and its curves: the columns of ``Run.metrics`` but ``seed``, and ``stopped_at``.
        Each has a number for every ``eval_every`` steps.

    Raises:
        InputError: for a Gymnasium environment.
    """
    plan, stops = _plan(config), [*range(config.eval_every, config.steps, config.eval_every)]
    plan = plan.with_sizes(max_capacity=plan.rule.slots)
    return _learn(plan, config.evaluation, key, np.array([*stops, config.steps], np.int32))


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
    return _fresh(_plan(config), key)


def advance(config: Config, state: State, steps: int) -> tuple[State, Metrics]:
    """Train for ``steps`` more steps. Works under ``jit`` and ``vmap``.

    Two calls give the same state as one call for their sum, but for a GPU's rounding. Shapes cannot
    change here, so the dictionary keeps its ``capacity``; ``Metrics.overflows`` tells if that was
    too small.

    Args:
        state: from ``init``, or from an earlier call.

    Returns:
        The new state, and this call's metrics.

    Raises:
        InputError: for a Gymnasium environment, or a negative number of steps.
    """
    plan = _plan(config).with_sizes(max_capacity=state.agent.slots)
    if not isinstance(steps, jax.Array):
        steps = number("steps", steps, int, COUNT_OR_ZERO)
    return _advance(plan, state, steps)


def _plan(config: Config) -> Plan:
    if not isinstance(config.task, DeviceTask):
        raise InputError(f"{config.task.name} cannot run inside compiled code; use kqjax.train")
    if config.task.tracked:
        raise InputError("a controller that tracks is tuned outside compiled code; use kqjax.train")
    return config.plan


_fresh = jax.jit(fresh)


@jax.jit
def _advance(plan: Plan, state: State, steps: Array) -> tuple[State, Metrics]:
    return report(loop.run_until(plan, state, state.step + jnp.asarray(steps, jnp.int32)))


@jax.jit
def _learn(
    plan: Plan, how: Evaluation, key: Array, stops: Array
) -> tuple[Policy, dict[str, Array]]:
    def chunk(state: State, stop: Array) -> tuple[State, dict[str, Array]]:
        state, metrics = report(loop.run_until(plan, state, stop))
        row = (
            metrics._asdict() | evaluation.score(plan.world, plan.rule, how, state) | {"step": stop}
        )
        return state, {name: row[name] for name in (*COLUMNS[1:], "stopped_at")}

    state, curves = lax.scan(chunk, fresh(plan, key), stops)
    return state.policy, curves
