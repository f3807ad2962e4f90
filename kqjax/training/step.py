"""One step of training, in the two halves that lie either side of the environment."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kqjax import exploration
from kqjax.envs.device import Outcome
from kqjax.lanes import when, when_any
from kqjax.learners import LEARNERS
from kqjax.learners.agent import BAD_ENVIRONMENT, HEALTHY, Agent, Draws, best_action, calibrate
from kqjax.replay import Transition
from kqjax.settings import LEAST_SQUARES, Config
from kqjax.training.state import State, streams


class Noise(NamedTuple):
    """The random numbers of one step."""

    behaviour: Array
    draws: Draws
    env_keys: Array


def noise(config: Config, key: Array, step: Array) -> Noise:
    """It depends on the step's number, so a run is the same however it is cut into calls."""
    space = config.task.actions
    on_grid = config.action_search == "grid" or config.rule == LEAST_SQUARES or space.discrete
    starts = 0 if on_grid else config.action_starts
    keys = jax.random.split(jax.random.fold_in(streams(key).steps, step), 6)
    return Noise(
        behaviour=jax.random.uniform(keys[0], (2 + space.dimension,)),
        draws=Draws(
            replay=jax.random.uniform(keys[1], (config.batch_size,)),
            softmax=jax.random.uniform(keys[2], (config.batch_size,)),
            starts=jax.random.uniform(keys[3], (starts, space.dimension)),
        ),
        env_keys=keys[4:],
    )


def act(config: Config, state: State, noise: Noise) -> tuple[State, Array]:
    """Choose an action's code.

    Where the last backup has already maximized at this observation, that action is taken. It is
    greedy for the Q of one update ago, as in the paper's Hybrid algorithm.
    """
    behaviour = exploration.choose(config, state.behaviour, state.step, noise.behaviour)
    needed = ~behaviour.exploring & ~state.greedy_known
    greedy = when(
        needed, lambda _: best_action(state.agent, state.obs, noise.draws)[0], state.greedy
    )
    action = jnp.where(behaviour.exploring, behaviour.action, greedy)
    return state.replace(behaviour=behaviour), action


def learn(config: Config, state: State, action: Array, outcome: Outcome, noise: Noise) -> State:
    """Store and learn from what ``action`` led to."""
    done = outcome.terminated | outcome.truncated
    transition = Transition(
        obs=state.obs,
        action=action,
        reward=outcome.reward,
        next_obs=outcome.final_obs,
        terminal=done if config.time_limit_is_terminal else outcome.terminated,
        exploratory=state.behaviour.exploring,
    )
    agent = state.agent
    sound = jnp.isfinite(outcome.reward + jnp.sum(outcome.final_obs + state.obs))
    finite = transition._replace(reward=jnp.where(sound, outcome.reward, 0))
    agent = agent.replace(
        rewards=agent.rewards.including(finite),
        fault=jnp.where((agent.fault == HEALTHY) & ~sound, BAD_ENVIRONMENT, agent.fault),
    )
    learner = LEARNERS[config.rule]
    agent, greedy = learner.observe(config, agent, transition, state.step, noise.draws)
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
    return _note_fault(state)


def until_due(config: Config, step: Array) -> Array:
    """The number of steps to the next one after which ``consolidate`` has work."""
    period = LEARNERS[config.rule].period(config)
    return jnp.where(step < config.warmup_steps, config.warmup_steps - step, period - step % period)


def consolidate(config: Config, state: State, due: Array) -> State:
    """The learner's periodic work, in the lanes where it is ``due``."""
    due &= state.agent.fault == HEALTHY
    learner = LEARNERS[config.rule]
    agent = calibrate(config, state.agent, due & (state.step == config.warmup_steps))
    # The buffer is only read, so it stays out of the loop's carry.
    buffer = agent.buffer

    def work(bare: Agent) -> Agent:
        done = learner.consolidate(config, bare.replace(buffer=buffer), state.step, due)
        return done.replace(buffer=None)

    agent = when_any(due, work, agent.replace(buffer=None))
    return _note_fault(state.replace(agent=agent.replace(buffer=buffer)))


def crowded(config: Config, state: State) -> Array:
    """Whether the dictionary may still grow, and should before the next update."""
    f = state.policy.expansion
    if f.capacity >= config.max_capacity:
        return jnp.zeros_like(f.order, bool)
    return (f.order + LEARNERS[config.rule].headroom(config) > f.capacity) & (state.stopped_at < 0)


def _note_fault(state: State) -> State:
    failed_now = (state.agent.fault != HEALTHY) & (state.stopped_at < 0)
    return state.replace(stopped_at=jnp.where(failed_now, state.step, state.stopped_at))
