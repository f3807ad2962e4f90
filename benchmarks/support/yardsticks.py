"""Greedy returns on fixed starts. Imports no kqjax, so that it can score other libraries too."""

from collections.abc import Callable
from typing import Any

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np


def _midpoints(low: float, high: float, count: int) -> np.ndarray:
    return low + (np.arange(count) + 0.5) * (high - low) / count


PENDULUM_STARTS = np.array(
    [(angle, speed) for angle in _midpoints(-np.pi, np.pi, 50) for speed in _midpoints(-1, 1, 10)]
)


def pendulum_returns(policy: Callable[[Any], Any]) -> jax.Array:
    """Gymnasium's Pendulum-v1 dynamics, in JAX. ``policy`` maps [500, 3] to [500, 1]."""

    def step(
        state: tuple[jax.Array, jax.Array], _: None
    ) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        angle, speed = state
        torque = policy(jnp.stack([jnp.cos(angle), jnp.sin(angle), speed], axis=1))[:, 0].clip(
            -2, 2
        )
        cost = ((angle + np.pi) % (2 * np.pi) - np.pi) ** 2 + 0.1 * speed**2 + 0.001 * torque**2
        speed = (speed + 0.05 * (15 * jnp.sin(angle) + 3 * torque)).clip(-8, 8)
        return (angle + 0.05 * speed, speed), -cost

    return jax.lax.scan(step, tuple(jnp.array(PENDULUM_STARTS.T)), length=200)[1].sum(axis=0)


def mountain_car_returns(policy: Callable[[Any], Any]) -> np.ndarray:
    """Gymnasium's own MountainCarContinuous-v0, from 100 positions."""
    obs = np.array([(position, 0) for position in _midpoints(-0.6, -0.4, 100)], np.float32)
    running = dict(enumerate(gymnasium.make("MountainCarContinuous-v0") for _ in obs))
    for i, env in running.items():
        env.reset(seed=0)
        env.unwrapped.state = obs[i].copy()
    totals = np.zeros(len(obs))
    while running:
        actions = np.asarray(policy(obs))
        for i, env in list(running.items()):
            obs[i], reward, terminated, truncated, _ = env.step(actions[i])
            totals[i] += reward
            if terminated or truncated:
                del running[i]
    return totals
