"""The steps that Algorithms 1 and 3 share: the maximizing action, δ, z, and the rates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.learners import automatic
from kqjax.learners.agent import Agent, Draws, best_action
from kqjax.policy import Policy, grid
from kqjax.replay import Transition
from kqjax.rkhs.kernel import dot
from kqjax.rkhs.maximize import section
from kqjax.settings import Config


class Rates(NamedTuple):
    step_size: Array  # α
    averaging_rate: Array  # β
    budget: Array  # ε


class Backup(NamedTuple):
    """What Q says of a transition, or of a batch."""

    next_point: Array  # (s′, a′)
    discount: Array  # ∂δ/∂Q(s′, a′): γ, or 0 after a terminal step or at a value bound
    error: Array  # δ
    q: Array  # Q(s, a)
    greedy: Array  # argmax Q(s′, ·), which is a′ unless the backup is smoothed


class Update(NamedTuple):
    """Q̃ = (1 − αλ) Q + Σ weights · κ(points, ·), and z after it."""

    points: Array
    weights: Array
    z: Array


def rates(config: Config, agent: Agent, step: Array) -> Rates:
    """αₜ = α (1 + t/t₀)^−p, βₜ likewise, and εₜ = C αₜ²."""
    age = jnp.log1p((step - config.warmup_steps).clip(0) / config.decay_steps)
    step_size = config.step_size * jnp.exp(-config.step_size_decay * age)
    averaging_rate = config.averaging_rate * jnp.exp(-config.averaging_rate_decay * age)
    budget = automatic.parsimony(config, agent.rewards) * step_size**2
    return Rates(step_size, averaging_rate, budget)


def smoothed_max(config: Config, policy: Policy, scores: Array) -> Array:
    """(1/η) log ∫ exp(ηQ) da, from Q on the grid (the last axis). A sum for discrete actions."""
    eta = jnp.asarray(config.softmax_sharpness)
    return jax.nn.logsumexp(eta * scores, axis=-1, b=policy.actions.volume / scores.shape[-1]) / eta


def back_up(config: Config, agent: Agent, t: Transition, draws: Draws, uniform: Array) -> Backup:
    """δ = r + γ max Q(s′, ·) − Q(s, a), for one transition.

    The maximum is clipped to the value bounds. Without that, an exact argmax picks out every
    overestimate, and Algorithm 3 diverges on Mountain Car.
    """
    policy = agent.policy
    greedy, value = best_action(agent, t.next_obs, draws)
    next_action = greedy
    if config.softmax_sharpness is not None:
        # Remark 1: the gradient is the mean of κ((s′, a′), ·) under the Boltzmann distribution
        # of a′. One draw from it is an unbiased estimate, and costs one atom.
        scores = policy.prior + dot(agent.table, section(policy.expansion, t.next_obs).amplitudes)
        cumulative = jnp.cumsum(jax.nn.softmax(config.softmax_sharpness * scores))
        next_action = grid(policy)[jnp.sum(cumulative[:-1] <= uniform)]
        value = smoothed_max(config, policy, scores)
    discount = jnp.where(t.terminal, 0, jnp.asarray(config.discount, float))
    q = policy.prior + policy.expansion(t.point)
    bounded = jnp.clip(value, *automatic.value_bounds(config, agent.rewards))
    return Backup(
        next_point=jnp.concatenate([t.next_obs, next_action]),
        # Past a bound δ no longer depends on Q(s′, a′), so a step there would never be answered.
        discount=jnp.where(bounded == value, discount, 0),
        error=t.reward + discount * bounded - q,
        q=q,
        greedy=greedy,
    )


def running_mean(z: Array, errors: Array, rate: Array) -> Array:
    """z ← (1 − β) z + β δ after each δ of a batch in turn."""
    if len(errors) == 1:
        return (1 - rate) * z + rate * errors
    return lax.scan(lambda z, error: ((1 - rate) * z + rate * error,) * 2, z, errors)[1]
