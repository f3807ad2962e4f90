"""How well a model predicts steps that it was not fitted to."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kqjax.learners.model.model import Model
from kqjax.learners.parts.rows import Rows

STEPS = 16  # of an open-loop stretch: as many as a rollout has
_HALF_TRUST = 0.05, 0.2  # the two errors at which a model is half trusted


class Errors(NamedTuple):
    """Medians over the stretches, then means over the observations that vary."""

    one_step: Array  # in standard deviations of s′ − s
    many_steps: Array  # after ``STEPS``, or at the episode's end, in standard deviations of s

    @property
    def trust(self) -> Array:
        """From 0 to 1, by the kinder error.

        A sensor's noise spoils only the first, and an unstable plant only the second.
        """
        ratio = jnp.minimum(self.one_step / _HALF_TRUST[0], self.many_steps / _HALF_TRUST[1])
        return jnp.nan_to_num(1 / (1 + ratio**2), nan=0.5)


def open_loop(model: Model, rows: Rows, starts: Array, steps: int) -> tuple[Array, Array]:
    """The states [steps, starts, d] after the logged actions from each of the rows ``starts``.

    Also gives the row that each was predicted for. Past its episode's end, both stay as they are.
    """
    t, linked = rows.steps, rows.linked

    def step(carry: tuple, _: None) -> tuple[tuple, tuple[Array, Array]]:
        obs, history, row, running = carry
        after = model.bounded(obs + model.step(obs, t.action[row], history)[0])
        after, goes_on = jnp.where(running[:, None], after, obs), running & linked[row]
        history = model.history(after - obs, t.action[row])
        return (after, history, row + goes_on, goes_on), (after, row)

    start = (t.obs[starts], model.histories(rows)[starts], starts, jnp.ones(len(starts), bool))
    return lax.scan(step, start, length=steps)[1]


def errors(model: Model, rows: Rows, starts: Array) -> Errors:
    predicted, at = open_loop(model, rows, starts, STEPS)
    ends = jnp.array([0, -1])
    typical = jnp.median(jnp.abs(predicted[ends] - rows.steps.next_obs[at[ends]]), axis=1)
    varying = model.states.high > model.states.low
    found = typical / jnp.stack([model.move_spread, model.states.spread])
    return Errors(*jnp.sum(jnp.where(varying, found, 0), axis=1) / jnp.maximum(varying.sum(), 1))
