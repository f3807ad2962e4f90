"""The kernel model of a log as a world, with set points as inputs, and a goal if it is known."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from kqjax.engines.engine import plainly_jitted
from kqjax.envs.goal import Goal
from kqjax.envs.memory import Memory
from kqjax.envs.spaces import first_numbers
from kqjax.envs.task import Task
from kqjax.learners.model import model as models
from kqjax.learners.model.model import Model, atoms_for, in_unit_form, softly_clipped
from kqjax.learners.model.world import Payoff, State, World
from kqjax.learners.parts.rows import Rows
from kqjax.learners.rounds import evenly_spread
from kqjax.offline.segments import Steps
from kqjax.rkhs.domain import Domain
from kqjax.rkhs.products import dot

_FITS = 7  # each goes on tuning the metrics of the one before
_ECHO = 0.02  # of its variance: an observation of which the actions leave less only repeats them
_PLAINLY = 0.5  # the action counts as a cause of the reward if it cuts the error to this share
_AS_LOGGED = 0.4  # the share of rollouts that keep the logged set points
# A squared error pulls ever less near the set point, and leaves an offset. So training takes the
# root of a tracking cost, which has the same best steady state. It is rounded off within this.
_NEAR = 0.03


class Setting(NamedTuple):
    """What is the same for all models of one log."""

    actions: Domain
    memory: Memory | None
    goal: Goal | None  # where it is known at any step
    set_points: tuple[int, ...]  # their coordinates in an observation
    given: tuple[int, ...]  # those, and the coordinates of their changes
    drawn: tuple[int, ...]  # the set points, then other readings with no effect on the plant
    first_numbers: tuple[float, ...]  # the log's number for each action's choice 0
    can_end: bool = True

    @classmethod
    def of(
        cls, task: Task, memory: Memory | None, goal: Goal | None, inert: Sequence[int] = ()
    ) -> "Setting":
        readings = [x.set_point for x in goal.tracked] if goal else []
        given = tuple(_coordinates(memory, readings))
        if goal and memory:
            goal = goal.with_angles(dict(zip(memory.angles, memory.turns, strict=True)))
        return cls(
            task.actions.domain,
            memory,
            goal if goal and goal.is_known else None,
            given[: len(readings)],
            given,
            tuple(_coordinates(memory, [*readings, *inert])[: len(readings) + len(inert)]),
            tuple(first_numbers(task.actions)),
        )

    def own(self, obs: Any) -> Any:
        """``obs`` with zeros for the set points, which the plant knows nothing of."""
        return obs * ~np.isin(np.arange(obs.shape[-1]), self.given)

    def without_changes(self, obs: Any) -> Any:
        """A controller does not use the changes of its set points."""
        return obs * ~np.isin(np.arange(obs.shape[-1]), self.given[len(self.set_points) :])

    def rows(self, steps: Steps, at_least: int = 0) -> Rows:
        """With actions in unit form."""
        obs, next_obs = map(self.without_changes, (steps.obs, steps.next_obs))
        return in_unit_form(steps._replace(obs=obs, next_obs=next_obs).rows(at_least), self.actions)

    def plant_rows(self, rows: Rows) -> Rows:
        t = rows.steps
        return rows._replace(steps=t._replace(obs=self.own(t.obs), next_obs=self.own(t.next_obs)))


class Plant(World):
    setting: Setting = struct.field(pytree_node=False)
    ranges: Array  # [2, drawn] within which rollouts may draw them. NaN keeps the logged ones

    def start(self, uniform: Array, first: Array | bool = False) -> State:
        state, count = super().start(uniform, first), len(self.setting.drawn)
        if not count:
            return state
        # The row took the number's leading digits. The rest are as good as fresh.
        numbers = evenly_spread(
            uniform[:, None]
            * 4096
            * np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])[np.arange(count + 1) % 8]
        )
        drawn, places = (
            self.ranges[0] + numbers[:, 1:] * (self.ranges[1] - self.ranges[0]),
            np.array(self.setting.drawn),
        )
        keep = (numbers[:, :1] < _AS_LOGGED) | jnp.isnan(drawn)
        return state._replace(
            obs=state.obs.at[:, places].set(jnp.where(keep, state.obs[:, places], drawn))
        )

    def step(self, state: State, action: Array, uniform: Array) -> tuple[State, Array]:
        own = self.setting.own
        after, variance = super().step(state._replace(obs=own(state.obs)), action, uniform)
        t = self.rows.steps
        given = state.obs + (t.next_obs - t.obs)[state.row]
        return after._replace(obs=own(after.obs) + (given - own(given))), variance

    def payoff(self, state: State, action: Array, next_obs: Array) -> Payoff:
        actions, memory, goal = self.setting[:3]
        step = self.setting.own(state.obs), action, self.setting.own(next_obs)
        if goal is None:
            # No visit will show up a reward that is too good to be true. A logger that always
            # stays below its set point teaches that higher is better, without end. So whatever is
            # predicted beyond the best that was logged counts against the step.
            seen = self.model.rewards
            reward, variance = self.model.raw_reward(state.obs, action, next_obs)
            reward = softly_clipped(seen.high - jnp.abs(seen.high - reward), seen.low, seen.high)
            return Payoff(*self.model.ending(reward, *step), variance)
        middle, half = actions.unit_scale
        before, is_first = self.model.last_action(state.history)
        flat, last = (_flat(middle + half * x, actions) for x in (action, before))
        reading = memory.reading(state.obs, jnp) if memory else state.obs
        reward = goal(
            reading,
            flat + np.array(self.setting.first_numbers),
            (flat - last) * (1 - is_first),
            jnp,
        )
        if not goal.formula:  # where set points are drawn, the controller is being trained
            rooted = _NEAR - jnp.sqrt(_NEAR**2 - reward)
            reward = jnp.where(jnp.isfinite(self.ranges).any(), rooted, reward)
        ending = self.model.ending(jnp.nan_to_num(reward), *step)
        return Payoff(*ending, jnp.zeros_like(reward))


def _flat(code: Array, domain: Domain) -> Array:
    """``domain.decode``, with a gradient."""
    labels = np.where(domain.hot, np.arange(domain.width) - domain.firsts[domain.source], 1)
    return dot(
        code,
        jnp.asarray(
            (domain.source[:, None] == np.arange(domain.dimension)) * labels[:, None], float
        ),
    )


def blank(setting: Setting, size: int) -> Model:
    """For observations of this ``size``. The dynamics will not depend on what is drawn."""
    model = Model.blank(size, setting.actions.width, atoms_for(size + setting.actions.width))
    places = np.array(setting.drawn, int)
    return model._replace(causes=model.causes.at[places].set(0))


def fitted(
    setting: Setting, model: Model, rows: Rows, is_curved: bool, fits: int = _FITS, pays: Any = None
) -> Model:
    """Unless ``pays`` is given, the reward may depend on what it did in ``model``."""
    if pays is None:
        pays = model.reward.network.transform.any(axis=1) | ~model.reward.network.transform.any()
    for number in range(fits):
        key, own = jax.random.key(number), setting.plant_rows(rows)
        model = _fit(model, own, key, is_curved, jnp.asarray(pays, float))[0]
    return model


def first_fit(setting: Setting, rows: Rows, is_curved: bool) -> Model:
    """The reward is put down to the observations, unless it plainly depends on the action too.

    A logger pushes hard when it is far off. A model that blames the push for the cost teaches a
    controller to rest, and a second model of the same log agrees with it.
    """
    t = jax.tree.map(lambda x: np.asarray(x)[: rows.used], rows.steps)
    model = blank(setting, t.obs.shape[1])
    if setting.goal:
        return fitted(setting, model, rows, is_curved)
    recent = np.hstack([np.roll(t.action, lag, axis=0) for lag in range(3)])
    recent, after = (x - x.mean(axis=0, dtype=float) for x in (recent, t.next_obs))
    left = after - recent @ np.linalg.lstsq(recent, after)[0]
    is_own = left.var(axis=0) >= _ECHO * after.var(axis=0)
    pays = np.r_[is_own, np.zeros(t.action.shape[1]), is_own]
    model = fitted(setting, model, rows, is_curved, pays=pays)
    free = fitted(setting, model, rows, is_curved, _FITS // 2, np.ones(len(pays)))

    def error(x: Model) -> float:
        gaps = np.abs(_rewards(x, t.obs, t.action, t.next_obs) - t.reward)
        return gaps[t.terminal == bool(x.pays_at_the_end)].sum()

    return free if error(free) < _PLAINLY * error(model) else model


def without_kernels(model: Model) -> Model:
    """The same model, if its dynamics are linear, and many times quicker."""
    f = model.dynamics.network
    f = f.replace(centers=f.centers[:1], weights=f.weights[:1])
    return model._replace(dynamics=model.dynamics._replace(network=f))


def _coordinates(memory: Memory | None, readings: Sequence[int]) -> list[int]:
    """Where these readings, which are no angles, lie in an observation; and then their changes."""
    if memory is None:
        return list(readings)
    starts = [k * memory.present_size for k in range(memory.changes + 1)]
    return [start + int(np.searchsorted(memory.plain, i)) for start in starts for i in readings]


_fit, _rewards = plainly_jitted(models.fit), jax.jit(Model.lasting_reward)


@functools.partial(plainly_jitted, static_argnums=0)
def world(setting: Setting, model: Model, rows: Rows, ranges: Array) -> Plant:
    """``model``, around the steps ``rows``, which it need not have been fitted to."""
    own = setting.plant_rows(rows)
    t, histories = own.steps, model.histories(own)
    residuals = t.next_obs - t.obs - model.step(t.obs, t.action, histories)[0]
    residuals = jnp.where(own.has_next_state[:, None], residuals, 0)
    found = Plant.of(model, own, residuals, setting=setting, ranges=ranges)
    return found.replace(rows=rows)
