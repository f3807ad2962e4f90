"""Act, step, store, learn: the whole of training as one compiled loop."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.envs import device
from kqjax.errors import InputError
from kqjax.lanes import lane_max
from kqjax.learners import LEARNERS
from kqjax.settings import Config, number
from kqjax.training import step
from kqjax.training.state import Metrics, State, fresh, report

_LONGEST_STRETCH = 500  # steps whose random numbers are drawn at once


def init(config: Config, key: Array) -> State:
    """The state of one seed before its first step. Works under ``jit`` and ``vmap``."""
    _require_gymnax(config)
    return _fresh(config, key)


def advance(config: Config, state: State, steps: int) -> tuple[State, Metrics]:
    """Train for ``steps`` more steps. Works under ``jit`` and ``vmap``.

    Two calls give the same state as one call for their sum. Shapes cannot change here, so the
    dictionary keeps its ``capacity``; ``Metrics.overflows`` tells if that was too small.
    """
    _require_gymnax(config)
    if not isinstance(steps, jax.Array):
        steps = number("steps", steps, int, f"[0, {2**31 - 1}]")
    return _advance(config.replace(max_capacity=state.policy.expansion.capacity), state, steps)


def _require_gymnax(config: Config) -> None:
    if config.task.kind != "gymnax":
        raise InputError(f"{config.task.name} cannot run inside compiled code; use kqjax.train")


_fresh = jax.jit(fresh)


@jax.jit
def _advance(config: Config, state: State, steps: Array) -> tuple[State, Metrics]:
    return report(run_until(config, state, state.step + jnp.asarray(steps, jnp.int32)))


def run_until(config: Config, state: State, target: Array) -> State:
    """Train up to step ``target``, or stop short of it if the dictionary has to grow."""
    task = config.task
    stretch = min(LEARNERS[config.rule].period(config), _LONGEST_STRETCH)

    def may_go_on(state: State) -> Array:
        return ~lane_max(step.crowded(config, state))

    def one_step(state: State, noise: step.Noise) -> State:
        state, action = step.act(config, state, noise)
        env, outcome = device.step(task, task.train_params, noise.env_keys, state.env, action)
        return step.learn(config, state.replace(env=env), action, outcome, noise)

    def one_stretch(state: State) -> State:
        until_due = step.until_due(config, state.step)
        wanted = jnp.minimum(until_due, target - state.step)
        shortest = -lane_max(-jnp.where(state.stopped_at < 0, wanted, stretch))
        length, ahead = jnp.minimum(shortest, stretch), state.step + jnp.arange(stretch)
        noise = jax.vmap(lambda number: step.noise(config, state.key, number))(ahead)
        taken, state = lax.while_loop(
            lambda c: (c[0] < length) & may_go_on(c[1]),
            lambda c: (c[0] + 1, one_step(c[1], jax.tree.map(lambda x: x[c[0]], noise))),
            (jnp.int32(0), state),
        )
        return step.consolidate(config, state, taken == until_due)

    def unfinished(state: State) -> Array:
        running = state.stopped_at < 0
        arrived = lane_max(running & (state.step >= target))
        return lane_max(running) & ~arrived & may_go_on(state)

    state = lax.while_loop(unfinished, one_stretch, state)
    return state.replace(step=jnp.where(state.stopped_at < 0, state.step, target))
