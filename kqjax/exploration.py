"""Behaviour: when to act at random, and with which action."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kqjax.actions import Actions
from kqjax.lanes import select
from kqjax.settings import Config


class Behaviour(NamedTuple):
    """The choice in force: to be greedy, or to repeat one random action."""

    exploring: Array
    action: Array
    steps_left: Array


def init(actions: Actions) -> Behaviour:
    return Behaviour(jnp.array(True), jnp.zeros(actions.width), jnp.int32(0))


def rate(config: Config, step: Array) -> Array:
    """ρ: 1 during the warm-up, then falling in a straight line."""
    if config.behaviour == "exploratory":
        return jnp.ones(())
    progress = jnp.minimum(step / max(config.explore_steps, 1), 1)
    rho = config.explore_start + progress * (config.explore_end - config.explore_start)
    return jnp.where(step < config.warmup_steps, 1, rho)


def choose(config: Config, behaviour: Behaviour, step: Array, uniform: Array) -> Behaviour:
    """The behaviour at ``step``, from 2 + the action dimension numbers in [0, 1).

    A choice lasts between 1 and ``explore_hold`` steps, log-uniformly. Independent random
    actions cancel out in a slow system; held ones carry it somewhere.
    """
    fresh = Behaviour(
        exploring=uniform[0] < rate(config, step),
        action=config.task.actions.from_uniform(uniform[2:]),
        steps_left=jnp.int32(0),
    )
    if config.explore_hold == 1:
        return fresh
    length = jnp.round(config.explore_hold ** uniform[1]).astype(jnp.int32)
    behaviour = select(behaviour.steps_left == 0, fresh._replace(steps_left=length), behaviour)
    return behaviour._replace(steps_left=behaviour.steps_left - 1)
