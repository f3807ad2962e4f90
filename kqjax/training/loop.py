"""Act, step, store, learn: the whole of training as one compiled loop."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.core.lanes import lane_max
from kqjax.envs import device
from kqjax.envs.task import DeviceTask
from kqjax.training import step
from kqjax.training.plan import Plan
from kqjax.training.state import State

_LONGEST_STRETCH = 500  # steps whose random numbers are drawn at once


def run_until(plan: Plan, state: State, target: Array) -> State:
    """Train up to step ``target``, or stop short of it if the dictionary has to grow."""
    task, rule = plan.task, plan.rule
    assert isinstance(task, DeviceTask)
    stretch = min(rule.period, _LONGEST_STRETCH)

    def may_go_on(state: State) -> Array:
        return ~lane_max(step.crowded(rule, state))

    def one_step(state: State, noise: step.Noise) -> State:
        state = step.choose(plan, state, noise)
        action = step.act(plan, state, noise)
        env, outcome = device.step(task, task.train_params, noise.env_keys, state.env, action)
        return step.learn(plan, state.replace(env=env), action, outcome, noise)

    def one_stretch(state: State) -> State:
        until_due = step.until_due(rule, state.step)
        wanted = jnp.minimum(until_due, target - state.step)
        shortest = -lane_max(-jnp.where(state.stopped_at < 0, wanted, stretch))
        length, ahead = jnp.minimum(shortest, stretch), state.step + jnp.arange(stretch)
        noise = jax.vmap(lambda number: step.noise(plan, state.key, number))(ahead)
        taken, state = lax.while_loop(
            lambda c: (c[0] < length) & may_go_on(c[1]),
            lambda c: (c[0] + 1, one_step(c[1], jax.tree.map(lambda x: x[c[0]], noise))),
            (jnp.int32(0), state),
        )
        return step.consolidate(rule, state, taken == until_due)

    def unfinished(state: State) -> Array:
        running = state.stopped_at < 0
        arrived = lane_max(running & (state.step >= target))
        return lane_max(running) & ~arrived & may_go_on(state)

    state = lax.while_loop(unfinished, one_stretch, state)
    return state.replace(step=jnp.where(state.stopped_at < 0, state.step, target))
