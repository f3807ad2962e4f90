"""Trying a policy, and the model itself, on the stretches of a log that the fit did not see."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kqjax.engines.engine import plainly_jitted
from kqjax.learners.model import validation
from kqjax.learners.rehearsal.world import Place
from kqjax.learners.rounds import evenly_spread
from kqjax.offline import stretches
from kqjax.offline.plant import Plant
from kqjax.offline.stretches import Steps
from kqjax.policies import integral
from kqjax.policies.policy import Policy

STRETCHES, LONGEST = 64, 200  # of a trial: at most so many, of so many steps
DRIFT_STEPS = 50  # over which the model is tested


class Course(NamedTuple):
    """The stretches of a trial. Those past ``size`` only fill the arrays."""

    starts: Any
    lengths: Any  # of the log's
    horizons: Any  # of a policy's, which may outlast a logged failure
    size: int

    @classmethod
    def of(cls, steps: Steps, hold: int) -> "Course":
        run = stretches.runs(steps)
        firsts, sizes = np.searchsorted(run, run), np.bincount(run)[run]
        starts = np.flatnonzero((np.arange(len(run)) - firsts) % LONGEST == 0)
        starts = starts[np.argsort(steps.row[starts], kind="stable")]
        starts = starts[np.diff(steps.row[starts], prepend=-hold) >= hold]  # one of each's phases
        starts = starts[np.unique(np.linspace(0, len(starts) - 1, STRETCHES).astype(int))]
        lengths = np.minimum(firsts + sizes - np.arange(len(run)), LONGEST)[starts]
        failed = steps.terminal[starts + lengths - 1]
        longer = LONGEST if failed.all() else lengths[~failed].max()
        parts = (starts, lengths, np.where(failed, np.maximum(longer, lengths), lengths))
        return cls._make([*(np.resize(x, STRETCHES) for x in parts), len(starts)])


class Trial(NamedTuple):
    """[steps, stretches, ...], with NaN past a stretch's end."""

    obs: Array
    actions: Array  # codes
    rewards: Array  # expected ones, so lower where the episode may have ended
    doubt: Array

    def returns(self, course: Course) -> np.ndarray:
        return np.nansum(np.asarray(self.rewards, float), axis=0)[: course.size]


def _cut(trial: Trial, lengths: Array) -> Trial:
    inside = jnp.arange(LONGEST)[:, None] < lengths
    return jax.tree.map(
        lambda x: jnp.where(inside.reshape(inside.shape + (1,) * (x.ndim - 2)), x, jnp.nan), trial
    )


def closed_loop(world: Plant, policy: Policy, course: Course) -> Trial:
    """``policy`` in the model, under the residuals and the set points of each stretch."""
    rates = np.array([x.rate for x in policy.loops])  # traced, so that all rates share a program
    plain = policy.replace(loops=tuple(x._replace(rate=1.0) for x in policy.loops))
    return _closed_loop(world, plain, course, rates)


@plainly_jitted
def _closed_loop(world: Plant, policy: Policy, course: Course, rates: Array) -> Trial:
    domain, table = world.setting.actions, policy.table()

    def step(carry: tuple[Place, Array, Array], number: Array) -> tuple[tuple, Trial]:
        place, alive, sums = carry
        obs = integral.shifted(policy.loops, sums, place.obs)
        code = jax.vmap(lambda x: policy.best(x, table))(obs)
        is_stuck = integral.is_stuck(code, domain.low, domain.high)
        sums = integral.summed(policy.loops, sums, obs, is_stuck, rates)
        action = (code - domain.unit_scale[0]) / domain.unit_scale[1]
        after, doubt = world.step(place, action, evenly_spread(place.row + number))
        reward, lasts, _ = world.payoff(place, action, after.obs)
        trial = Trial(place.obs, code, alive * reward, doubt * (alive > 0.5))
        return (after, alive * lasts, sums), trial

    start = (_at(world, course.starts), jnp.ones(STRETCHES), jnp.zeros((STRETCHES, len(rates))))
    return _cut(lax.scan(step, start, jnp.arange(LONGEST))[1], course.horizons)


@plainly_jitted
def as_logged(world: Plant, course: Course) -> tuple[Trial, Array, Array]:
    """The stretches themselves, the model's open-loop prediction of them, and its error.

    The error is the median over stretches and observations, in the observations' standard
    deviations, after ``DRIFT_STEPS`` or at a stretch's end.
    """
    t, (middle, half) = world.rows.steps, world.setting.actions.unit_scale
    rows = jnp.minimum(course.starts + jnp.arange(LONGEST)[:, None], world.rows.used - 1)
    rewards = t.reward[rows]
    if world.setting.goal:  # as the policy is judged: by the step, and with its moves
        stated = world.payoff(_at(world, rows), t.action[rows], t.next_obs[rows])[0]
        rewards = jnp.where(t.terminal[rows], rewards, stated)
    logged = Trial(t.obs[rows], middle + half * t.action[rows], rewards, 0 * rewards)
    own, count = world.setting.plant_rows(world.rows), STRETCHES
    everywhere = jnp.arange(2 * count) * world.rows.used // (2 * count)
    paths, at = validation.open_loop(world.model, own, jnp.r_[course.starts, everywhere], LONGEST)
    gaps = (
        jnp.abs(paths - own.steps.next_obs[at])[DRIFT_STEPS - 1, count:] / world.model.states.spread
    )
    varying = world.model.states.high > world.model.states.low
    error = jnp.nanquantile(
        jnp.where(varying, jnp.median(gaps, axis=0), jnp.nan), 0.5, method="higher"
    )
    predicted = jnp.concatenate([own.steps.obs[course.starts][None], paths[:-1, :count]])
    return _cut(logged, course.lengths), predicted, error


@plainly_jitted
def misfit(world: Plant) -> Array:
    """The model's one-step error on the world's own rows, beyond what noise explains."""
    return validation.misfit(
        world.model, world.setting.plant_rows(world.rows), world.rows.used // 2
    )


def _at(world: Plant, rows: Array) -> Place:
    return Place(world.rows.steps.obs[rows], world.histories[rows], rows)
