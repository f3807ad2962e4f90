"""The steps that Algorithms 1 and 3 share: the maximizing action, δ, z, and the rates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.core.settings import POSITIVE, UNIT, Settings, setting
from kqjax.learners.agent import Agent
from kqjax.learners.replay import Transition
from kqjax.learners.values import QValues, RewardRange
from kqjax.rkhs.products import dot

# Of the ranges of lasting and of final rewards. These give about the paper's budgets.
_PARSIMONY = 0.5, 0.004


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


class Schedule(Settings):
    step_size: float = setting(0.25, float, "(0, 1]")  # α
    averaging_rate: float = setting(1.0, float, "(0, 1]")  # β
    step_size_decay: float = setting(0.0, float, UNIT)
    averaging_rate_decay: float = setting(0.0, float, UNIT)
    decay_steps: float = setting(1000.0, float, POSITIVE)
    parsimony: float | None = setting(None, float, "[0, inf)", unset="auto")  # C

    def rates(self, rewards: RewardRange, updates: Array) -> Rates:
        """αₜ = α (1 + t/t₀)^−p, βₜ likewise, and εₜ = C αₜ²."""
        age = jnp.log1p(updates.clip(0) / self.decay_steps)
        step_size = self.step_size * jnp.exp(-self.step_size_decay * age)
        averaging_rate = self.averaging_rate * jnp.exp(-self.averaging_rate_decay * age)
        if self.parsimony is None:
            spans = rewards.high - rewards.low
            parsimony = _PARSIMONY[0] * spans[0] + _PARSIMONY[1] * spans[1]
        else:
            parsimony = jnp.asarray(self.parsimony, float)
        return Rates(step_size, averaging_rate, parsimony * step_size**2)


def back_up(
    values: QValues, agent: Agent, t: Transition, starts: Array | None, uniform: Array
) -> Backup:
    """δ = r + γ max Q(s′, ·) − Q(s, a), for one transition.

    The maximum is clipped to the value bounds. Without that, an exact argmax picks out every
    overestimate, and Algorithm 3 diverges on Mountain Car.
    """
    policy, f, search = agent.policy, agent.policy.expansion, agent.policy.search
    best, value = agent.maximum(t.next_obs, starts)
    next_action = best
    if values.softmax_sharpness is not None:
        # Remark 1: the gradient is the mean of κ((s′, a′), ·) under the Boltzmann distribution
        # of a′. One draw from it is an unbiased estimate, and costs one atom.
        amplitudes = f.weights * f.kernel.leading(t.next_obs, f.centers)
        scores = policy.prior + dot(f.kernel.on_grid(f.centers, agent.table, search), amplitudes)
        cumulative = jnp.cumsum(jax.nn.softmax(values.softmax_sharpness * scores))
        next_action = search.grid[jnp.sum(cumulative[:-1] <= uniform)]
        value = values.smoothed_max(scores, search.domain)
    discount = jnp.where(t.terminal, 0, jnp.asarray(values.discount, float))
    q = policy.prior + policy.expansion(t.point)
    bounded = jnp.clip(value, *values.bounds(agent.rewards, search.domain))
    return Backup(
        next_point=jnp.concatenate([t.next_obs, next_action]),
        # Past a bound δ no longer depends on Q(s′, a′), so a step there would never be answered.
        discount=jnp.where(bounded == value, discount, 0),
        error=t.reward + discount * bounded - q,
        q=q,
        greedy=best,
    )


def running_mean(z: Array, errors: Array, rate: Array) -> Array:
    """z ← (1 − β) z + β δ after each δ of a batch in turn."""
    if len(errors) == 1:
        return (1 - rate) * z + rate * errors
    return lax.scan(lambda z, error: ((1 - rate) * z + rate * error,) * 2, z, errors)[1]
