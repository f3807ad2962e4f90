"""gymnax's continuous Mountain Car, made to match Gymnasium's."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from gymnax.environments.classic_control import continuous_mountain_car as base
from jax import Array


@struct.dataclass
class Params(base.EnvParams):
    """Adds the range of start positions. The paper trains with ``start_max`` = 0.4."""

    start_min: float = -0.6
    start_max: float = -0.4


class MountainCar(base.ContinuousMountainCar):
    """gymnax stops a car that rolls back from the goal; Gymnasium, one that hits the left wall."""

    @property
    def default_params(self) -> Params:
        return Params()

    def step_env(self, key: Array, state: base.EnvState, action: Any, params: Any) -> Any:
        force = jnp.reshape(action, ())
        push = jnp.clip(force, params.min_action, params.max_action) * params.power
        velocity = state.velocity + push - params.gravity * jnp.cos(3 * state.position)
        velocity = jnp.clip(velocity, -params.max_speed, params.max_speed)
        position = jnp.clip(state.position + velocity, params.min_position, params.max_position)
        velocity = jnp.where((position <= params.min_position) & (velocity < 0), 0, velocity)
        state = base.EnvState(position=position, velocity=velocity, time=state.time + 1)
        arrived = self.is_terminated(state, params)
        return self.get_obs(state), state, 100 * arrived - 0.1 * force**2, arrived, {}

    def reset_env(self, key: Array, params: Any) -> tuple[Array, base.EnvState]:
        position = jax.random.uniform(key, minval=params.start_min, maxval=params.start_max)
        state = base.EnvState(position=position, velocity=jnp.zeros(()), time=0)
        return self.get_obs(state), state
