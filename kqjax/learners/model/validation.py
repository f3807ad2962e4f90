"""How well a model predicts steps that it was not fitted to."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kqjax.core.lanes import either, lane_max
from kqjax.learners.model.model import Model, fit
from kqjax.learners.model.world import MOST_REPEATS, STEPS, State, World
from kqjax.learners.parts.metric import median, moments
from kqjax.learners.parts.rows import Rows

_SHORT = 0.4  # standard deviations: the most that a repeated action may move an observation
_STRAIGHT = 0.1  # of that move: how far a straight line may miss its end
_WORTH_RECALLING = 0.7  # the drift with the step before as an input, over that without
_ROWS = 256  # of the old steps, and of the fresh ones
_FITS = 0.025  # a mean error on its own rows, in standard deviations of s′ − s
_FEW_ROWS = 1000  # with more, that must fall in proportion
_NORMAL_MEAN = 1.25  # of the size of normal noise, in medians: 1.18, and room for sampling error


class Errors(NamedTuple):
    """Medians over the segments, then means over the observations that vary."""

    one_step: Array  # in standard deviations of s′ − s
    many_steps: Array  # after ``STEPS``, or at the episode's end, in standard deviations of s


def open_loop(model: Model, rows: Rows, starts: Array, steps: int) -> tuple[Array, Array]:
    """The states [steps, starts, d] after the logged actions from each of the rows ``starts``.

    Also gives the row that each was predicted for. Past its episode's end, both stay as they are.
    """
    world = World.of(model, rows, jnp.zeros_like(rows.steps.obs))

    def as_logged(_: None, state: State, number: Array) -> tuple:
        return None, state, rows.steps.action[state.row], None

    numbers = jnp.arange(steps)[:, None]
    path = world.rollout(as_logged, world.at(starts), numbers)[0]
    goes_on = rows.linked[jnp.minimum(starts + numbers, rows.used - 1)].at[-1].set(False)
    taken = jnp.minimum(numbers, jnp.argmin(goes_on, axis=0))
    return jnp.take_along_axis(path.next_obs, taken[..., None], axis=0), starts + taken


def errors(model: Model, rows: Rows, starts: Array) -> Errors:
    predicted, at = open_loop(model, rows, starts, STEPS)
    gaps = jnp.abs(predicted - rows.steps.next_obs[at])[:: STEPS - 1]
    varying = model.states.high > model.states.low
    found = median(gaps.swapaxes(0, 1)) / jnp.stack([model.move_spread, model.states.spread])
    return Errors(*jnp.sum(jnp.where(varying, found, 0), axis=1) / jnp.maximum(varying.sum(), 1))


def checked_fit(last: Model, rows: Rows, key: Array) -> tuple[Model, Array]:
    """``fit``, which keeps the step before as an input only if that helps over many steps.

    Where steps are short, it also predicts how long a contact goes on, and may then run away.
    """
    starts = rows.used * jnp.arange(_ROWS // 2) // (_ROWS // 2)

    def attempt(carry: tuple) -> tuple:
        is_first, best, to_beat, _ = carry
        found = fit(last, rows, key, may_recall=is_first)
        drift = errors(found[0], rows, starts).many_steps
        is_better = is_first | (best[0].recalls & ~(to_beat < _WORTH_RECALLING * drift))
        return jnp.array(False), either(is_better, found, best), drift, found[0].recalls

    first = jnp.array(True)
    start = (first, (last, jnp.zeros_like(rows.steps.obs)), jnp.zeros(()), first)
    return lax.while_loop(lambda carry: lane_max(carry[-1]), attempt, start)[1]


def misfit(model: Model, rows: Rows, fresh: Array) -> Array:
    """The one-step error that noise does not explain, in standard deviations of s′ − s.

    Noise leaves errors of one size. Contacts leave a few large ones, and a model that has only
    learned its rows by heart leaves larger ones on the ``fresh`` last rows. The result is for the
    median observation, so that the jumps of a few set points do not count. It is 0 for a model
    that fits its own rows closely, since that one lacks only data. More data weaken that excuse.
    """
    t, fresh, share = rows.steps, jnp.minimum(fresh, rows.used), jnp.arange(_ROWS) / _ROWS
    times = jnp.stack([share * (rows.used - fresh), rows.used - 1 - share * fresh])
    at, moves = rows.at_times(times.astype(jnp.int32)), t.next_obs - t.obs
    predicted = model.step(t.obs[at], t.action[at], model.histories(rows)[at])[0]
    old, new = jnp.abs(moves[at] - predicted) / moments(moves, rows.filled)[1]
    excess = jnp.maximum(old.mean(0), new.mean(0)) - _NORMAL_MEAN * jnp.median(old, axis=0)
    varying = model.states.high > model.states.low
    both = jnp.sort(jnp.where(varying, jnp.stack([excess, old.mean(0)]), jnp.inf))
    found, on_its_own_rows = both[:, jnp.maximum(varying.sum() - 1, 0) // 2]
    return jnp.where(on_its_own_rows > _FITS * jnp.minimum(_FEW_ROWS / rows.used, 1), found, 0)


def action_repeat(world: World, start: State) -> Array:
    """For how many steps under one action the plant moves little, and nearly straight."""
    model, action = world.model, world.rows.steps.action[start.row]

    def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        move = model.step(carry[0], action, carry[1])[0]
        return (carry[0] + move, model.history(move, action)), move / model.states.spread

    moves = lax.scan(step, (start.obs, start.history), length=MOST_REPEATS)[1]
    ways = jnp.cumsum(moves, axis=0)
    miss = jnp.linalg.norm(jnp.cumsum(moves - moves[0], axis=0), axis=2).mean(1)
    is_straight = miss <= _STRAIGHT * jnp.linalg.norm(ways, axis=2).mean(1)
    is_short = jnp.abs(ways).mean(1).max(1) <= _SHORT
    return jnp.maximum(jnp.cumprod(is_straight & is_short).sum(dtype=jnp.int32), 1)
