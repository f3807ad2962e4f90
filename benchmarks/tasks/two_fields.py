"""A task in two halves, each of which needs a policy of its own."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from gymnax.environments import environment, spaces

from benchmarks.tasks.linear_quadratic import State


@struct.dataclass
class Params(environment.EnvParams):
    max_steps_in_episode: int = 30
    side: float = 1.0  # the half that episodes start in: −1 or 1


class TwoFields(environment.Environment):
    """A wall at x = 0 parts two fields. Each has its own goal, and the left swaps the controls."""

    default_params = Params()

    def reset_env(self, key: jax.Array, params: Any) -> tuple[jax.Array, State]:
        x = jax.random.uniform(key, (2,), minval=jnp.array([0.01, -1]), maxval=jnp.array([2, 1]))
        x = x.at[0].multiply(params.side)
        return x, State(time=0, x=x)

    def step_env(self, key: jax.Array, state: State, action: jax.Array, params: Any) -> tuple:
        side = jnp.sign(state.x[0])
        x = state.x + 0.15 * jnp.where(side < 0, action[::-1], action)
        x = jnp.array([side * jnp.clip(side * x[0], 0.01, 2), jnp.clip(x[1], -1, 1)])
        reward = -jnp.sum((x - side * jnp.array([1, 0.5])) ** 2 + 0.05 * action**2)
        return x, State(time=state.time + 1, x=x), reward, jnp.array(False), {}

    def action_space(self, params: Any) -> spaces.Box:
        return spaces.Box(-1.0, 1.0, (2,))

    def observation_space(self, params: Any) -> spaces.Box:
        return spaces.Box(-2.0, 2.0, (2,))
