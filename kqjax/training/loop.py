"""Act, step, store, learn: the whole of training as one compiled loop.

A CPU branches for free, so there each step is followed by all its rare work. An accelerator must
send every branch's predicate to the host and wait. There each step is followed by a fixed share of
that work, and a seed that needs more skips a step of its own; a GPU's own kernel does all of it.
The host is asked once a block. Both ways take the same steps.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.core.lanes import lane_max, select
from kqjax.envs import device
from kqjax.learners.replay import Buffer
from kqjax.rkhs.gpu import program
from kqjax.training import parallel, step
from kqjax.training.plan import Plan
from kqjax.training.state import State
from kqjax.training.step import Noise

BLOCK = 25  # steps between two waits for the host
_UNROLLED = 5  # steps, on a GPU. Half of the kernels of a single one would only copy its state
_SHORT = 100  # steps. A segment of no more, with no rare work, is one block
LONGEST_SEGMENT = 500  # steps whose random numbers are drawn at once


def run_until(plan: Plan, state: State, target: Array, updates: bool = True) -> State:
    """Train up to step ``target``, or stop short of it if the dictionary has to grow."""
    rule = plan.rule
    segment = max(min(rule.period, LONGEST_SEGMENT), rule.environments)

    def one_segment(state: State) -> State:
        until_due = step.until_due(rule, state.step)
        length = jnp.minimum(jnp.minimum(until_due, target - state.step), segment)
        if rule.environments > 1:
            taken, state = _side_by_side(plan, state, length)
        else:
            ahead = state.step + jnp.arange(segment)
            noise = jax.vmap(lambda number: step.noise(plan, state.key, number))(ahead)
            taken, state = (_in_blocks if plan.in_blocks else _stepwise)(plan, state, noise, length)
        return step.update(rule, state, taken == until_due) if updates else state

    def unfinished(state: State) -> Array:
        running = state.stopped_at < 0
        behind = lane_max(running & (state.step < target))
        # Step by step, all lanes take each one, so the first to arrive ends the loop.
        if not plan.in_blocks and rule.environments == 1:
            behind &= ~lane_max(running & (state.step >= target))
        return behind & _has_room(plan, state)

    state = lax.while_loop(unfinished, one_segment, state)
    return state.replace(step=jnp.where(state.stopped_at < 0, state.step, target))


def one_step(plan: Plan, state: State, noise: Noise) -> State:
    """All of a step but the rare work that it leaves deferred."""
    task = plan.world
    state = step.choose(plan, state, noise)
    action = step.act(plan, state, noise)
    env, outcome = device.step(
        task, task.train_params, noise.env_keys, state.env, action, plan.branch
    )
    return step.learn(plan, state.replace(env=env), action, outcome, noise)


def _has_room(plan: Plan, state: State) -> Array:
    return ~lane_max(step.crowded(plan.rule, state))


def _stepwise(plan: Plan, state: State, noise: Noise, length: Array) -> tuple[Array, State]:
    shortest = -lane_max(-jnp.where(state.stopped_at < 0, length, len(noise.behaviour)))
    taken, state = lax.while_loop(
        lambda c: (c[0] < shortest) & _has_room(plan, c[1]),
        lambda c: (c[0] + 1, step.catch_up(plan.rule, one_step(plan, c[1], noise.at(c[0])))),
        (jnp.int32(0), state.replace(agent=plan.rule.warmed(state.agent))),
    )
    return taken, state.replace(agent=state.agent.replace(cache=None))


def _in_blocks(plan: Plan, state: State, noise: Noise, length: Array) -> tuple[Array, State]:
    def is_owing(state: State) -> Array:
        return jnp.array(False) if state.agent.deferred is None else state.agent.deferred.due

    def wanted(taken: Array, state: State) -> Array:
        return (taken < length) & (state.stopped_at < 0) & ~step.crowded(plan.rule, state)

    def tick(number: Array, carry: tuple[Array, State]) -> tuple[Array, State]:
        taken, old = carry
        active = wanted(taken, old) & ~is_owing(old)
        new = one_step(plan, _with_buffer(old, old.agent.buffer, ~active), noise.at(taken))
        # The buffer has kept itself as it was, where a `select` would read all of it.
        old, new = (_with_buffer(x, new.agent.buffer, None) for x in (old, new))
        new = select(active, new, old)
        return taken + active, new.replace(agent=plan.rule.catch_up_once(new.agent))

    def changing_tick(number: Array, carry: tuple[Array, State]) -> tuple[Array, State]:
        """Any step may change the atoms, so their table is made where it is used, if it is."""
        taken, state = tick(number, (carry[0], _with_table(carry[1])))
        return taken, state.replace(agent=state.agent.replace(table=None))

    deferred = jax.eval_shape(one_step, plan, state, noise.at(0)).agent.deferred
    if deferred is None and len(noise.behaviour) <= _SHORT:
        return lax.fori_loop(0, len(noise.behaviour), tick, (jnp.int32(0), state))
    agent, body, unroll = state.agent, tick, 1
    if deferred is not None:
        agent = agent.replace(deferred=jax.tree.map(jnp.zeros_like, deferred), table=None)
        body, unroll = changing_tick, _UNROLLED if program.is_at_hand() else 1
    taken, state = lax.while_loop(
        lambda c: lane_max(wanted(*c) | is_owing(c[1])),
        lambda c: lax.fori_loop(0, BLOCK, body, c, unroll=unroll),
        (jnp.int32(0), state.replace(agent=agent)),
    )
    return taken, _with_table(state.replace(agent=state.agent.replace(deferred=None)))


def _side_by_side(plan: Plan, state: State, length: Array) -> tuple[Array, State]:
    """Step k is taken in environment k mod their number, so it does not matter where runs stop."""
    first, count = state.step, plan.rule.environments

    def left(state: State) -> Array:
        return jnp.where(state.stopped_at < 0, first + length - state.step, 0)

    def all_once(state: State) -> State:
        places = (jnp.arange(count, dtype=jnp.int32) - state.step) % count
        taken = parallel.each(plan, state, places, lambda *x: parallel.Taken.of(one_step(plan, *x)))
        return parallel.joined(state, taken, places, places < left(state))

    state = lax.while_loop(lambda x: lane_max(left(x) > 0), all_once, state)
    return state.step - first, state


def _with_table(state: State) -> State:
    return state.replace(agent=state.agent.replace(table=state.policy.table()))


def _with_buffer(state: State, buffer: Buffer, locked: Array | None) -> State:
    return state.replace(agent=state.agent.replace(buffer=buffer.replace(locked=locked)))
