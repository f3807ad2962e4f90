"""The value-gradient rule: several real actions, steered up the slope of the next state's value.

With several actuators, a regression of Q on (s, a) spends its atoms on actions that the policy will
never take, and its slopes drown in the misfit of its level. So a round fits a critic on states
alone, and a smooth actor beside it. A local linear model says where the actor would have led from
each logged step, and which way to move it. Both are then written as one Q.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from kqjax.core.errors import InputError
from kqjax.core.lanes import when
from kqjax.core.settings import part
from kqjax.envs.task import DeviceTask, HostTask, Task
from kqjax.learners.agent import Agent
from kqjax.learners.fitted.metric_defaults import suits_a_regression
from kqjax.learners.fitted.metric_rounds import MetricRounds
from kqjax.learners.parts import actor_critic
from kqjax.learners.parts.improvement import Improvement, Objective, action_scale
from kqjax.learners.parts.rows import Rows
from kqjax.learners.parts.state_basis import Atoms
from kqjax.learners.rounds import evenly_spread
from kqjax.rkhs.domain import CATEGORY, REAL

# Whoever sets one of these has a regression of Q in mind.
_OTHER_SETTINGS = ("prior", "optimism", "optimism_steps", "action_gap", "caution", "misfit_ridge")
_ACTOR_SHARE = 5  # the actor has a pair of atoms for each this many slots
_ACTOR_RIDGE = 0.05  # keeps the actor smooth; tuned on Hopper and HalfCheetah, as are the next six
_LAST_STEP = 0.05  # of action_step, at the end of the run
_LAST_NOISE = 0.5  # of action_noise, likewise
_FIRST_HORIZON = 0.3  # of 1 / (1 − γ), at the start
_NOISE_SWING = 0.9  # the noise's size swings by this share
_NOISE_PERIOD = 500  # steps with one size of noise
_TOTAL_NOISE = 0.8  # the norm of all actuators' noise together
_FEW_OBSERVATIONS = 12  # more tend to repeat each other, so whitening is held back less
_RENEWAL = 4  # atoms are chosen afresh once the rows have grown by one part in so many


class Own(NamedTuple):
    key: Array
    scale: Array  # of each action's noise, in half ranges
    atoms: Atoms
    counted_at: Array  # the step
    most_rows: Array  # that these atoms are to serve

    def grown(self, capacity: int) -> "Own":
        atoms = Atoms.none(self.atoms.f.kernel, _sizes(capacity)[0])
        return self._replace(atoms=atoms, most_rows=0 * self.most_rows)


class ValueGradient(MetricRounds):
    improvement: Improvement = part()

    # The atoms are better spent on what the policy does now than on how it once fell.
    usual_rows: ClassVar[int] = 16_000
    longest_discount: ClassVar[float] = 0.996

    @classmethod
    def suits(cls, task: Task, given: Mapping[str, Any]) -> bool:
        other = any(given.get(name) is not None for name in _OTHER_SETTINGS)
        actions = task.actions.domain
        is_served = set(actions.kinds) == {REAL} and isinstance(task, DeviceTask | HostTask)
        is_served &= CATEGORY not in task.observations.domain.kinds
        return is_served and not (other or suits_a_regression(task)) and super().suits(task, given)

    @classmethod
    def defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        found, rate = super().defaults(task, given), given.get("explore_end", 0.0)
        horizon = 1 / (1 - given.get("discount", found["discount"]))
        return found | {
            "regularizer": 0.04,
            "metric_exponent": 0.3,
            "metric_radius": 0.5,
            "fits_a_doubling": 16,
            "sweeps": 25,
            # Traces spare V's errors from adding up over a long horizon, but bring in the noise.
            "trace_decay": round(min(max(1 - 2 / horizon**0.5, 0.0), 0.9), 2),
            "action_noise": round(_TOTAL_NOISE / task.actions.domain.dimension**0.5, 2),
            "pessimism": 1.0,
            "explore_start": rate,
            "explore_end": rate,
        }

    @classmethod
    def needs_a_stand_in(cls, changes: Mapping[str, Any]) -> bool:
        return changes.get("softmax_sharpness") not in (None, "off")

    @classmethod
    def log_defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        raise InputError("the value-gradient rule must try its moves out, so it cannot fit a log")

    def check(self, task: Task, steps: int) -> None:
        super().check(task, steps)
        if set(task.actions.domain.kinds) != {REAL}:
            raise InputError(
                f"the value-gradient rule needs real actions, which {task.name}'s are not all. "
                'Use rule = "learned-metric"'
            )
        if self.values.softmax_sharpness is not None:
            raise InputError(
                'the value-gradient rule takes no softmax_sharpness. Use rule = "learned-metric"'
            )

    def init(self, task: Task, key: Array) -> Agent:
        agent, zero = super().init(task, key), jnp.int32(0)
        atoms = Atoms.none(agent.policy.expansion.kernel, _sizes(self.approximator.capacity)[0])
        return agent.replace(own=Own(key, jnp.ones(task.actions.domain.width), atoms, zero, zero))

    def greedy(self, agent: Agent, obs: Array, draws: Array) -> Array:
        """With noise of changing size: much finds new ways, and little tests the present one."""
        best, domain = super().greedy(agent, obs, draws), agent.policy.actions.domain
        phase = evenly_spread(agent.buffer.added // _NOISE_PERIOD)
        size = self.action_noise * (1 + _NOISE_SWING * (2 * phase - 1)) * agent.own.scale
        return jnp.clip(best + size * domain.extent / 2 * draws, domain.low, domain.high)

    def consolidate(self, agent: Agent, step: Array, due: Array) -> Agent:
        """One round: count the new rows in, improve, compress."""
        (rows, key), old = self.begin(agent, step), agent.policy.expansion
        own, rows = self._renewed(agent, rows, step, due, key)
        # A ridge pulls the actor toward 0 at each move, so it falls with the moves' length.
        share = self._falling(step, _LAST_STEP)
        ridges = (self.regularizer, _ACTOR_RIDGE * share)
        critic, actor = own.atoms.bases(rows, _sizes(old.capacity), ridges)

        value = self.regression(agent, critic, rows, self.optimism_at(step), critic.weights)
        start = actor_critic.read(old, agent.policy.prior, rows)
        fit, action, curvature = self.improvement.run(
            value, actor, rows, start, self._objective(agent, rows, step), self.sweeps, share, key
        )

        found = actor_critic.ActorCritic(fit.targets, action)
        written = actor_critic.write(critic, actor, rows, found, curvature, old.capacity)
        own = own._replace(scale=action_scale(action, rows) * self._falling(step, _LAST_NOISE))
        return self.compressed(agent, *written, own, value.mean_square(fit), due)

    def _renewed(
        self, agent: Agent, rows: Rows, step: Array, due: Array, key: Array
    ) -> tuple[Own, Rows]:
        """With the round's rows counted, under a new metric and new atoms if those are due.

        No row may leave while atoms stand. So new ones leave out those that the buffer will drop.
        """
        own, old, size = agent.own, agent.policy.expansion, agent.buffer.size
        count = own.atoms.rows + step - own.counted_at
        is_whole = rows.used == agent.buffer.count
        is_stale = (count > jnp.minimum(own.most_rows, rows.used)) | ~is_whole
        room = size // (_RENEWAL + 1) * (agent.buffer.count == size)
        rows = rows.latest(jnp.where(is_stale, size - room, count))

        def afresh(own: Own) -> Own:
            floor = 1.0 if agent.buffer.obs_size <= _FEW_OBSERVATIONS else 0.1
            kernel = self.kernel_for(agent, rows, step, floor, key)
            slots, pairs = _sizes(old.capacity)
            kept = (old.points[:pairs], old.live[:pairs] & self.is_frozen(agent, step))
            atoms = Atoms.chosen(kernel, rows, slots, self.novelty, key, kept)
            return own._replace(
                atoms=atoms, most_rows=is_whole * (rows.used + rows.used // _RENEWAL)
            )

        own = when(is_stale & due, afresh, own)
        return own._replace(atoms=own.atoms.counting(rows), counted_at=step), rows

    def _falling(self, step: Array, last: float) -> Array:
        """From 1 to ``last`` over the run."""
        return 1 - (1 - last) * self.progress(step)

    def _objective(self, agent: Agent, rows: Rows, step: Array) -> Objective:
        """Where a fall ends the episode, standing still is a trap.

        So a short horizon comes first, under which it pays to get going. Elsewhere only a long one
        shows what a fall costs.
        """
        share = jnp.minimum(_FIRST_HORIZON + self.progress(step) ** 2, 1)
        share = jnp.where(rows.steps.terminal.any(), share, 1)
        discount = jnp.maximum(1 - (1 - self.values.discount) / share, 0)
        bounds = self.values.bounds(agent.rewards, agent.policy.actions.domain)
        return Objective(discount, self.trace_decay, bounds)


def _sizes(capacity: int) -> tuple[int, int]:
    """The critic's atoms, and the actor's, which take two slots each."""
    pairs = max(capacity // _ACTOR_SHARE, 1)
    return capacity - 2 * pairs, pairs
