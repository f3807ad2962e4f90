"""What a value may be: the discount, the bounds that rewards allow, and the smoothed maximum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kqjax.core.errors import InputError
from kqjax.core.settings import POSITIVE, Settings, setting
from kqjax.learners.replay import Transition
from kqjax.rkhs.domain import Domain


class RewardRange(NamedTuple):
    """The least and greatest rewards so far, always counting 0: [lasting steps, last steps]."""

    low: Array
    high: Array

    @classmethod
    def empty(cls) -> "RewardRange":
        return cls(jnp.zeros(2), jnp.zeros(2))

    def including(self, transition: Transition) -> "RewardRange":
        kind = transition.terminal[..., None] == jnp.arange(2)
        seen = jnp.where(kind, transition.reward[..., None], 0).reshape(-1, 2)
        return RewardRange(jnp.minimum(self.low, seen.min(0)), jnp.maximum(self.high, seen.max(0)))

    def returns(self, discount: float) -> tuple[Array, Array]:
        """Bounds on any return made of such rewards: a last step's reward comes only once."""
        return (
            jnp.minimum(self.low[0] / (1 - discount), self.low[1]),
            jnp.maximum(self.high[0] / (1 - discount), self.high[1]),
        )

    def most_in(self, steps: int | None) -> Array:
        """The highest undiscounted return of so many steps. Without a limit there is none."""
        if steps is None:
            return jnp.full((), jnp.inf)
        return (steps - 1) * self.high[0] + self.high.max()

    def optimistic(self, discount: float, optimism: float) -> Array:
        """A value that nothing seen so far can earn, so that the unknown is worth a visit.

        It lies above the best return, since where idling is free, that one is earned by idling.
        """
        low, high = self.returns(discount)
        return high + optimism * jnp.where(high > low, high - low, 1)


class Values(Settings):
    discount: float = setting(0.99, float, "[0, 1)")  # γ
    value_min: float | None = setting(None, float, "[-inf, inf)", unset="auto")
    value_max: float | None = setting(None, float, "(-inf, inf]", unset="auto")

    def check(self) -> None:
        low, high = self.value_min, self.value_max
        if low is not None and high is not None and low >= high:
            raise InputError(f"value_min ({low}) must be below value_max ({high})")

    def bounds(self, rewards: RewardRange, actions: Domain) -> tuple[Array, Array]:
        """What a bootstrapped value is clipped to."""
        low, high = self.possible(rewards, actions)
        return (
            low if self.value_min is None else jnp.asarray(self.value_min, float),
            high if self.value_max is None else jnp.asarray(self.value_max, float),
        )

    def possible(self, rewards: RewardRange, actions: Domain) -> tuple[Array, Array]:
        return rewards.returns(self.discount)


class QValues(Values):
    prior: float | None = setting(None, float, "(-inf, inf)", unset="auto")  # q₀
    softmax_sharpness: float | None = setting(None, float, POSITIVE, unset="off")  # η

    def possible(self, rewards: RewardRange, actions: Domain) -> tuple[Array, Array]:
        low, high = rewards.returns(self.discount)
        if self.softmax_sharpness is not None:
            # At each step, the smoothed maximum adds up to log(volume)/η.
            extra = np.log(actions.volume) / (self.softmax_sharpness * (1 - self.discount))
            low, high = low + jnp.minimum(extra, 0), high + jnp.maximum(extra, 0)
        if self.prior is not None:
            low, high = jnp.minimum(low, self.prior), jnp.maximum(high, self.prior)
        return low, high

    def smoothed_max(self, scores: Array, actions: Domain) -> Array:
        """(1/η) log ∫ exp(ηQ) da, from Q on a grid (the last axis). A sum for discrete actions."""
        eta = jnp.asarray(self.softmax_sharpness)
        return jax.nn.logsumexp(eta * scores, axis=-1, b=actions.volume / scores.shape[-1]) / eta
