"""A task with two action dimensions, unbounded observations and a known optimum."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from gymnax.environments import environment, spaces

A = np.array([[1.0, 0.2], [-0.1, 0.95]])  # a slow spiral: left alone, it hardly decays
B = np.array([[0.2, 0.05], [0.0, 0.2]])
EFFORT, HORIZON, LIMIT = 0.5, 40, 2.0


@struct.dataclass
class State(environment.EnvState):
    x: jax.Array


class LinearQuadratic(environment.Environment):
    """x′ = Ax + Bu from x uniform in [−1, 1]², for a reward of −(|x|² + 0.5 |u|²)."""

    @property
    def default_params(self) -> environment.EnvParams:
        return environment.EnvParams(max_steps_in_episode=HORIZON)

    def reset_env(self, key: jax.Array, params: Any) -> tuple[jax.Array, State]:
        x = jax.random.uniform(key, (2,), minval=-1, maxval=1)
        return x, State(time=0, x=x)

    def step_env(self, key: jax.Array, state: State, action: jax.Array, params: Any) -> tuple:
        x = A @ state.x + B @ action
        reward = -jnp.sum(state.x**2 + EFFORT * action**2)
        return x, State(time=state.time + 1, x=x), reward, jnp.array(False), {}

    def action_space(self, params: Any) -> spaces.Box:
        return spaces.Box(-LIMIT, LIMIT, (2,))

    def observation_space(self, params: Any) -> spaces.Box:
        return spaces.Box(-np.inf, np.inf, (2,))


def cost_ratio(policy: Any) -> float:
    """The policy's cost over the least possible (Riccati's), on a 20 × 20 grid of starts."""
    p = np.zeros((2, 2))
    for _ in range(HORIZON):
        gain = np.linalg.solve(EFFORT * np.eye(2) + B.T @ p @ B, B.T @ p @ A)
        p = np.eye(2) + A.T @ p @ (A - B @ gain)
    side = np.linspace(-0.95, 0.95, 20)
    x = np.array([(a, b) for a in side for b in side])
    least, cost = np.sum((x @ p) * x), 0.0
    for _ in range(HORIZON):
        u = np.array(policy(x))
        cost += np.sum(x**2 + EFFORT * u**2)
        x = x @ A.T + u @ B.T
    return float(cost / least)
