"""A small MDP whose Q* is known.

The state s and the action a lie in [−1, 1], and s′ = 0.5 s + 0.4 a + noise. The reward is chosen so
that Q*(s, a) = cos(2s) − (a − s/2)², whose maximum over a is cos(2s). Every episode is one step
from a uniform state, cut off by a time limit, so samples are independent, as the theorems need.
"""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from gymnax.environments import environment, spaces

import kqjax

DISCOUNT, NOISE, REWARD_NOISE = 0.5, 0.1, 0.5


def optimal_q(s: Any, a: Any) -> jax.Array:
    return jnp.cos(2 * s) - (a - s / 2) ** 2


def mean_reward(s: Any, a: Any) -> jax.Array:
    """Q* − γ E cos(2s′), for noise that is uniform in ±NOISE."""
    return optimal_q(s, a) - DISCOUNT * jnp.cos(s + 0.8 * a) * jnp.sin(2 * NOISE) / (2 * NOISE)


@struct.dataclass
class State(environment.EnvState):
    s: jax.Array


class KnownQ(environment.Environment):
    def reset_env(self, key: jax.Array, params: Any) -> tuple[jax.Array, State]:
        s = jax.random.uniform(key, (1,), minval=-1, maxval=1)
        return s, State(time=0, s=s)

    def step_env(self, key: jax.Array, state: State, action: jax.Array, params: Any) -> tuple:
        jolt, luck = jax.random.uniform(key, (2,), minval=-1, maxval=1)
        s = 0.5 * state.s + 0.4 * action + NOISE * jolt
        reward = mean_reward(state.s, action) + REWARD_NOISE * luck
        return s, State(time=state.time + 1, s=s), reward, jnp.array(False), {}

    def action_space(self, params: Any) -> spaces.Box:
        return spaces.Box(-1.0, 1.0, (1,))

    observation_space = action_space


@jax.jit
def errors(policy: kqjax.Policy) -> tuple[jax.Array, jax.Array]:
    """The paper's L(Q), with the expectation over s′ inside the square; and the RMS of Q − Q*."""
    s, a = (x.reshape(-1, 1) for x in jnp.meshgrid(*[jnp.linspace(-0.95, 0.95, 20)] * 2))
    next_s = 0.5 * s + 0.4 * a + NOISE * jnp.linspace(-0.875, 0.875, 8)
    q = policy.q(s, a)
    residual = mean_reward(s, a)[:, 0] + DISCOUNT * policy.value(next_s[..., None]).mean(1) - q
    return 0.5 * jnp.mean(residual**2), jnp.sqrt(jnp.mean((q - optimal_q(s, a)[:, 0]) ** 2))
