"""One step of training, in the two halves that lie either side of the environment."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kqjax.core.lanes import when_any
from kqjax.envs.device import Outcome
from kqjax.learners.agent import BAD_ENVIRONMENT, HEALTHY, reading_the_buffer
from kqjax.learners.learner import Learner
from kqjax.learners.replay import Transition
from kqjax.training.plan import Plan
from kqjax.training.state import State, streams


class Noise(NamedTuple):
    """The random numbers of one step."""

    behaviour: Array
    draws: Any  # the rule's
    env_keys: Array

    def at(self, index: Array | int) -> "Noise":
        """One step's, from those of several."""
        return jax.tree.map(lambda x: x[index], self)


def noise(plan: Plan, key: Array, step: Array) -> Noise:
    """It depends on the step's number, so a run is the same however it is cut into calls."""
    keys = jax.random.split(jax.random.fold_in(streams(key).steps, step), 6)
    return Noise(
        behaviour=jax.random.uniform(keys[0], (2 + plan.task.actions.domain.dimension,)),
        draws=plan.rule.draw(plan.task, keys[1:4]),
        env_keys=keys[4:],
    )


def choose(plan: Plan, state: State, noise: Noise) -> State:
    """Decide whether this step is random."""
    rate = plan.exploration.rate(state.step) + plan.rule.extra_rate(state.agent)
    rate = jnp.where(state.step < plan.rule.warmup_steps, 1, rate)
    actions = plan.task.actions.domain
    behaviour = plan.exploration.choose(actions, state.behaviour, rate, noise.behaviour)
    return state.replace(behaviour=behaviour)


def act(plan: Plan, state: State, noise: Noise) -> Array:
    """The code of the action, once ``choose`` has decided.

    Where the last backup has already maximized at this observation, that action is taken. It is
    greedy for the Q of one update ago, as in the paper's Hybrid algorithm.
    """
    behaviour = state.behaviour
    needed = ~behaviour.exploring & ~state.greedy_known
    greedy = plan.branch(
        needed, lambda _: plan.rule.act(state.agent, state.obs, noise.draws), state.greedy
    )
    return jnp.where(behaviour.exploring, behaviour.action, greedy)


def learn(plan: Plan, state: State, action: Array, outcome: Outcome, noise: Noise) -> State:
    """Store and learn from what ``action`` led to. ``catch_up`` must follow."""
    done = outcome.terminated | outcome.truncated
    transition = Transition(
        obs=state.obs,
        action=action,
        reward=outcome.reward,
        next_obs=outcome.final_obs,
        terminal=done if plan.time_limit_is_terminal else outcome.terminated,
        exploratory=state.behaviour.exploring,
        truncated=outcome.truncated,
    )
    agent = state.agent
    sound = jnp.isfinite(outcome.reward + jnp.sum(outcome.final_obs + state.obs))
    finite = transition._replace(reward=jnp.where(sound, outcome.reward, 0))
    agent = agent.replace(
        policy=agent.policy.having_seen(state.obs, outcome.final_obs, sound),
        rewards=agent.rewards.including(finite),
        fault=jnp.where((agent.fault == HEALTHY) & ~sound, BAD_ENVIRONMENT, agent.fault),
    )
    agent, greedy = plan.rule.observe(agent, transition, state.step, noise.draws)
    total = state.episode_return + outcome.reward
    counted = done & (agent.fault == HEALTHY)
    state = state.replace(
        step=state.step + 1,
        agent=agent,
        obs=outcome.obs,
        greedy=state.greedy if greedy is None else greedy,
        greedy_known=~done & (greedy is not None),
        episode_return=jnp.where(done, 0, total),
        return_sum=state.return_sum + jnp.where(counted, total, 0),
        episodes=state.episodes + counted,
    )
    return note_fault(state)


def catch_up(rule: Learner, state: State) -> State:
    """The work that the last step has left deferred."""
    if state.agent.deferred is None:
        return state
    return state.replace(agent=rule.catch_up(state.agent).replace(deferred=None))


def until_due(rule: Learner, step: Array) -> Array:
    """The number of steps to the next one after which ``update`` has work."""
    return jnp.where(step < rule.warmup_steps, rule.warmup_steps - step, rule.until_due(step))


def update(rule: Learner, state: State, due: Array) -> State:
    """The rule's periodic work, in the lanes where it is ``due``."""
    agent, due = state.agent, due & (state.agent.fault == HEALTHY)
    agent = rule.after_the_warmup(agent, due & (state.step == rule.warmup_steps))
    agent = reading_the_buffer(when_any, due, lambda x: rule.update(x, state.step, due), agent)
    return note_fault(state.replace(agent=agent))


def crowded(rule: Learner, state: State) -> Array:
    """Whether the dictionary must grow before the next step."""
    return rule.is_crowded(state.agent) & (state.stopped_at < 0)


def note_fault(state: State) -> State:
    failed_now = (state.agent.fault != HEALTHY) & (state.stopped_at < 0)
    return state.replace(stopped_at=jnp.where(failed_now, state.step, state.stopped_at))
