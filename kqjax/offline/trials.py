"""Trying a policy, and the model itself, on the segments of a log that the fit did not see."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kqjax.engines.engine import plainly_jitted
from kqjax.learners.model import validation
from kqjax.learners.model.world import State
from kqjax.offline import segments
from kqjax.offline.plant import Plant
from kqjax.offline.segments import Steps
from kqjax.policies import integral
from kqjax.policies.policy import Policy
from kqjax.rkhs.domain import REAL

SEGMENTS, LONGEST = 64, 200  # of a trial: at most so many, of so many steps
DRIFT_STEPS = 50  # over which the model is tested
# An observation is given from outside if the actions move it by less than the model misses it, and
# by less than this share of its spread.
_MOVED = 0.1
# How a real plant differs from its model. Loads are in half ranges of an action, delays in rows.
GAIN, LOAD, DELAY = 1.45, 0.25, 2.5


class Course(NamedTuple):
    """The segments of a trial. Those past ``size`` only fill the arrays."""

    starts: Any
    lengths: Any  # of the log's
    horizons: Any  # of a policy's, which may outlast a logged failure
    size: int

    @classmethod
    def of(cls, steps: Steps, hold: int) -> "Course":
        run = segments.runs(steps)
        firsts, sizes = np.searchsorted(run, run), np.bincount(run)[run]
        starts = np.flatnonzero((np.arange(len(run)) - firsts) % LONGEST == 0)
        starts = starts[np.argsort(steps.row[starts], kind="stable")]
        starts = starts[np.diff(steps.row[starts], prepend=-hold) >= hold]  # one of each's phases
        starts = starts[np.unique(np.linspace(0, len(starts) - 1, SEGMENTS).astype(int))]
        lengths = np.minimum(firsts + sizes - np.arange(len(run)), LONGEST)[starts]
        failed = steps.terminal[starts + lengths - 1]
        longer = LONGEST if failed.all() else lengths[~failed].max()
        parts = (starts, lengths, np.where(failed, np.maximum(longer, lengths), lengths))
        return cls._make([*(np.resize(x, SEGMENTS) for x in parts), len(starts)])


class Trial(NamedTuple):
    """[steps, segments, ...], with NaN past a segment's end."""

    obs: Array
    actions: Array  # codes
    rewards: Array  # expected ones, so lower where the episode may have ended
    variance: Array  # the epistemic one
    own: Any = None  # the policy's own actions, before any nudge
    sums: Any = None  # of its loops
    alive: Any = None  # the chance that the episode has lasted

    def returns(self, course: Course) -> np.ndarray:
        return np.nansum(np.asarray(self.rewards, float), axis=0)[: course.size]


class Variation(NamedTuple):
    """How each of a trial's plants differs from the model. Arrays start with [segments]."""

    gain: Any  # on each action, about its mean in the log
    load: Any  # added to each action
    delay: Any  # in decisions, so between two of them if an action is held
    set_points: Any  # [segments, 2, n] for each half of the trial. NaN keeps the logged ones

    @classmethod
    def none(cls, world: Plant) -> "Variation":
        ones = np.ones((SEGMENTS, world.setting.actions.width))
        wanted = np.full((SEGMENTS, 2, len(world.setting.set_points)), np.nan)
        return cls(ones, 0 * ones, np.zeros(SEGMENTS), wanted)

    @classmethod
    def drawn(cls, world: Plant, rng: np.random.Generator, size: float = 1.0) -> "Variation":
        """Each kind of change is made to half of the plants, independently."""

        def draw(like: np.ndarray) -> np.ndarray:
            return size * rng.uniform(-1, 1, like.shape) * (rng.random(like.shape) < 0.5)

        none, memory = cls.none(world), world.setting.memory
        delay = DELAY * np.abs(draw(none.delay)) / (memory.hold if memory else 1)
        return cls(GAIN ** draw(none.gain), LOAD * draw(none.load), delay, none.set_points)


class Nudges(NamedTuple):
    """The plant gets ``share`` of a policy's action, plus these, in half ranges."""

    added: Any  # [steps, segments, actions]
    share: Any = 1.0


def _cut(trial: Trial, lengths: Array) -> Trial:
    inside = jnp.arange(LONGEST)[:, None] < lengths
    return jax.tree.map(
        lambda x: jnp.where(inside.reshape(inside.shape + (1,) * (x.ndim - 2)), x, jnp.nan), trial
    )


def closed_loop(
    world: Plant,
    policy: Policy,
    course: Course,
    variation: Variation | None = None,
    nudges: Nudges | None = None,
) -> Trial:
    """``policy`` in the model, under the residuals and the set points of each segment."""
    variation = variation or Variation.none(world)
    nudges = nudges or Nudges(np.zeros((LONGEST, *variation.load.shape)))
    return _closed_loop(world, policy, course, variation, nudges)


@plainly_jitted
def _closed_loop(world: Plant, policy: Policy, course: Course, *changes: Any) -> Trial:
    return _cut(rollout(world, policy, course.starts, *changes), course.horizons)


def rollout(
    world: Plant, policy: Policy, starts: Array, variation: Variation, nudges: Nudges
) -> Trial:
    """The policy remembers the actions that it asked for, not those that the plant got."""
    setting, table, loops, first = world.setting, policy.table(), policy.loops, world.at(starts)
    domain, memory, t = setting.actions, setting.memory, world.rows.steps
    (middle, half), places = domain.unit_scale, np.array(setting.set_points, int)
    usual = jnp.mean(t.action, axis=0, where=world.rows.filled[:, None])
    shares = jnp.maximum(1 - jnp.abs(variation.delay - jnp.arange(int(DELAY) + 2)[:, None]), 0)

    def control(carry: tuple, state: State, inputs: tuple[Array, Array]) -> tuple:
        (pasts, sums, pipe), (number, added) = carry, inputs
        both = [state.obs, state.obs]  # as the plant has it, and as the policy does
        if memory:  # the model's own account of the past need not agree with its readings
            reading = memory.reading(state.obs, jnp)
            exact = [setting.without_changes(memory.advance(x, a, reading, jnp)) for x, a in pasts]
            both = [jnp.where(number > 0, x, state.obs) for x in exact]
        wanted = variation.set_points[:, 2 * number // LONGEST]
        wanted = jnp.where(jnp.isnan(wanted), both[0][:, places], wanted)
        real, seen = (x.at[:, places].set(wanted) for x in both)
        obs = loops.shifted(sums, seen) if loops else seen
        code = own = jax.vmap(lambda x: policy.best(x, table))(obs)
        if set(domain.kinds) == {REAL}:
            code = middle + nudges.share * (own - middle) + half * added
            code = jnp.clip(code, domain.low, domain.high)
        if loops:
            sums = loops.summed(sums, obs, integral.is_stuck(code, domain.low, domain.high))
        pipe = jnp.concatenate([((code - middle) / half)[None], pipe[:-1]])
        late = jnp.sum(shares[..., None] * pipe, axis=0)
        action = late + (variation.gain - 1) * (late - usual) + variation.load
        carry = ((real, middle + half * action), (seen, code)), sums, pipe
        return carry, state._replace(obs=real), action, (code, own, sums)

    before = t.action[starts - ~world.rows.firsts[starts]]
    sums, pipe = jnp.zeros((SEGMENTS, integral.count(loops))), jnp.stack([before] * len(shares))
    carry = ((first.obs, before),) * 2, sums, pipe
    path = world.rollout(control, first, (jnp.arange(LONGEST), nudges.added), carry)[0]
    alive, (code, own, sums) = path.alive[:-1], path.notes
    variance = jnp.maximum(path.variance, path.payoff.variance) * (alive > 0.5)
    return Trial(path.states.obs, code, alive * path.payoff.reward, variance, own, sums, alive)


@plainly_jitted
def as_logged(world: Plant, course: Course) -> tuple[Trial, Array, Array]:
    """The segments themselves, the model's open-loop prediction of them, and its error.

    The error is the median over segments and observations, in the observations' standard
    deviations, after ``DRIFT_STEPS`` or at a segment's end. Those that the actions do not move,
    such as the weather, do not count: a trial replays them.
    """
    t, (middle, half) = world.rows.steps, world.setting.actions.unit_scale
    rows = jnp.minimum(course.starts + jnp.arange(LONGEST)[:, None], world.rows.used - 1)
    rewards = t.reward[rows]
    if world.setting.goal:  # as the policy is judged: by the step, and with its moves
        stated = world.payoff(world.at(rows), t.action[rows], t.next_obs[rows])[0]
        rewards = jnp.where(t.terminal[rows], rewards, stated)
    logged = Trial(t.obs[rows], middle + half * t.action[rows], rewards, 0 * rewards)
    own, count, model = world.setting.plant_rows(world.rows), SEGMENTS, world.model
    starts = jnp.r_[course.starts, jnp.arange(2 * count) * own.used // (2 * count)]

    def under(actions: Array) -> tuple[Array, Array]:
        changed = own._replace(steps=own.steps._replace(action=actions))
        return validation.open_loop(model, changed, starts, LONGEST)

    others = t.action[(jnp.arange(len(t.action)) + own.used // 2) % own.used]
    (paths, elsewhere), (at, _) = lax.map(under, jnp.stack([t.action, others]))
    gaps, effects = (
        jnp.median(jnp.abs(paths - x)[DRIFT_STEPS - 1, count:] / model.states.spread, axis=0)
        for x in (own.steps.next_obs[at], elsewhere)
    )
    memory = world.setting.memory
    counts = model.states.high > model.states.low
    counts &= np.arange(len(counts)) < (memory.present_size if memory else np.inf)
    is_moved = counts & (effects >= jnp.minimum(_MOVED, gaps))
    counts = jnp.where(is_moved.any(), is_moved, counts)
    error = jnp.nanquantile(jnp.where(counts, gaps, jnp.nan), 0.5, method="higher")
    predicted = jnp.concatenate([own.steps.obs[course.starts][None], paths[:-1, :count]])
    return _cut(logged, course.lengths), predicted, error


@plainly_jitted
def misfit(world: Plant) -> Array:
    """The model's one-step error on the world's own rows, beyond what noise explains."""
    return validation.misfit(
        world.model, world.setting.plant_rows(world.rows), world.rows.used // 2
    )
