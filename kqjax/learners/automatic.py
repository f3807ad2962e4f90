"""Settings read off the spaces and the data. Each scales with the units of what it measures."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kqjax.replay import Buffer, Transition
from kqjax.settings import LEAST_SQUARES, Config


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


def value_bounds(config: Config, rewards: RewardRange) -> tuple[Array, Array]:
    """What a bootstrapped value is clipped to."""
    low, high = rewards.returns(config.discount)
    if config.softmax_sharpness is not None:
        # At each step, the smoothed maximum adds up to log(volume)/η.
        log_volume = np.log(config.task.actions.volume)
        extra = log_volume / (config.softmax_sharpness * (1 - config.discount))
        low, high = low + jnp.minimum(extra, 0), high + jnp.maximum(extra, 0)
    if config.prior is not None:
        low, high = jnp.minimum(low, config.prior), jnp.maximum(high, config.prior)
    return (
        low if config.value_min is None else jnp.asarray(config.value_min, float),
        high if config.value_max is None else jnp.asarray(config.value_max, float),
    )


def optimistic_value(config: Config, rewards: RewardRange) -> Array:
    """A value that nothing seen so far can earn, so that the unknown is worth a visit.

    It lies above the best return, since where idling is free, that one is earned by idling.
    """
    low, high = rewards.returns(config.discount)
    return high + config.optimism * jnp.where(high > low, high - low, 1)


def parsimony(config: Config, rewards: RewardRange) -> Array:
    """C. The automatic one gives about the paper's budget on Pendulum."""
    if config.parsimony is not None:
        return jnp.asarray(config.parsimony, float)
    return 0.5 * (rewards.high[0] - rewards.low[0]) + 0.004 * (rewards.high[1] - rewards.low[1])


def initial_bandwidth(config: Config) -> Array:
    """The bandwidth of each coordinate of (observation, action code), before the warm-up."""
    task = config.task
    if config.bandwidth is not None:
        sigma = jnp.asarray(config.bandwidth, float)
        observations, actions = sigma[: task.obs_size], sigma[task.obs_size :]
    else:
        # A regression is helped by sharing data between actions; a gradient step is slowed by it.
        share = 1.5 if config.rule == LEAST_SQUARES else 0.25
        observations = jnp.ones(task.obs_size)
        actions = share * jnp.array(np.subtract(task.actions.high, task.actions.low))
    sigma = jnp.concatenate([observations, jnp.broadcast_to(actions, task.actions.width)])
    return config.bandwidth_scale * sigma


def bandwidth(config: Config, buffer: Buffer) -> Array:
    """Bandwidths from the spread of the observations in ``buffer``.

    Random actions see less of the space than a good policy will, and a declared range is often
    far more than it will. So a coordinate gets the geometric mean of the two spreads; one without
    bounds uses the range it reached.
    Kernels widen with the dimension, so that a few hundred can still cover what is visited.
    """
    task = config.task
    filled = (jnp.arange(buffer.size) < buffer.count)[:, None]
    obs = buffer.unpack(buffer.rows).next_obs
    seen = jnp.std(obs - obs[0], axis=0, where=filled)
    declared = jnp.asarray((task.obs_high - task.obs_low) / np.sqrt(12), float)
    reached = obs.max(0, where=filled, initial=-jnp.inf) - obs.min(0, where=filled, initial=jnp.inf)
    # A range 100 times what was seen is a formality, not a scale.
    possible = jnp.where(declared < 100 * seen, declared, reached / np.sqrt(12))
    spread = jnp.sqrt(seen) * jnp.sqrt(possible)
    unmoved = jnp.where(jnp.isfinite(declared) & (declared > 0), declared, 1)
    spread = jnp.where(seen > 0, spread, unmoved)
    widths = 0.15 * max(task.obs_size, 2) ** 1.5 * spread
    return initial_bandwidth(config).at[: task.obs_size].multiply(widths)
