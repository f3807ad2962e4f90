"""Behaviour: when to act at random, and with which action."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kqjax.core.lanes import select
from kqjax.core.settings import COUNT, UNIT, Settings, setting
from kqjax.rkhs.domain import Domain


class Behaviour(NamedTuple):
    """The choice in force: to be greedy, or to repeat one random action."""

    exploring: Array
    action: Array
    steps_left: Array


def init(actions: Domain) -> Behaviour:
    return Behaviour(jnp.array(True), jnp.zeros(actions.width), jnp.int32(0))


class Exploration(Settings):
    behaviour: str = setting("rho-greedy", str, choices=("rho-greedy", "exploratory"))
    explore_start: float = setting(1.0, float, UNIT)  # ρ
    explore_end: float = setting(0.1, float, UNIT)
    explore_steps: int = setting(100_000, int, COUNT, traced=True)
    explore_hold: int = setting(1, int, COUNT)

    def rate(self, step: Array) -> Array:
        """ρ, which falls in a straight line."""
        if self.behaviour == "exploratory":
            return jnp.ones(())
        progress = jnp.minimum(step * (1 / jnp.asarray(self.explore_steps)), 1)
        return self.explore_start + progress * (self.explore_end - self.explore_start)

    def choose(
        self, actions: Domain, behaviour: Behaviour, rate: Array, uniform: Array
    ) -> Behaviour:
        """The next behaviour, from 2 + the action dimension numbers in [0, 1).

        A choice lasts between 1 and ``explore_hold`` steps, log-uniformly. Independent random
        actions cancel out in a slow system; held ones carry it somewhere.
        """
        fresh = Behaviour(uniform[0] < rate, actions.from_uniform(uniform[2:]), jnp.int32(0))
        if self.explore_hold == 1:
            return fresh
        length = jnp.round(self.explore_hold ** uniform[1]).astype(jnp.int32)
        behaviour = select(behaviour.steps_left == 0, fresh._replace(steps_left=length), behaviour)
        return behaviour._replace(steps_left=behaviour.steps_left - 1)

    def idle_settings(self) -> dict[str, str]:
        """Those of its settings that the others leave unused, and why."""
        if self.behaviour == "exploratory":
            names = ("explore_start", "explore_end", "explore_steps")
            return dict.fromkeys(names, 'behaviour is "exploratory"')
        return {"explore_steps": "ρ is constant"} if self.explore_start == self.explore_end else {}
