"""The model-based rule: fit a kernel model of the plant, roll out in it, and improve an actor.

Each round fits the model to all stored steps, and makes sweeps of policy iteration on short
imagined rollouts. The actor is the policy, and gathers the next steps under noise.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kqjax.core.errors import InputError
from kqjax.core.lanes import either, select
from kqjax.core.settings import COUNT, POSITIVE, UNIT, part, setting
from kqjax.envs.task import Task
from kqjax.learners.agent import Agent
from kqjax.learners.imagination.actor import as_policy, one_head
from kqjax.learners.imagination.critic import Shape
from kqjax.learners.imagination.iteration import Networks, Outcome, Schedule
from kqjax.learners.imagination.returns import MOST_BONUS, Objective
from kqjax.learners.imagination.selection import Progress, improve
from kqjax.learners.model import validation
from kqjax.learners.model.model import MOST_ATOMS, Model, atoms_for, in_unit_form
from kqjax.learners.model.regression import linear_fit
from kqjax.learners.model.validation import Errors
from kqjax.learners.model.world import World
from kqjax.learners.parts.rows import Rows
from kqjax.learners.rounds import InRounds, concluded, for_an_actor, round_key, schedule
from kqjax.learners.values import Values
from kqjax.policies.actor import Actor
from kqjax.policies.policy import preprocessing
from kqjax.rkhs.domain import CATEGORY
from kqjax.rkhs.products import dot
from kqjax.rkhs.ridge import BLOCK

# These and the defaults were tuned together, on the tasks of benchmarks/run/ablations.py.
_ROUNDS = 15  # in a short run. Later ones are spaced out, by fits_a_doubling
_HORIZONS = 10, 100, 200  # of the discount: the least, without a time limit, and the most
# The shares of steps and noise that are left at the run's end, when fine control is learned.
_LAST_STEP, _LAST_SMOOTHING, _LAST_NOISE = 0.03, 0.05, 0.25
_WHITE, _WAVE = 0.7, 1.4  # the noise's two parts. The wave moves slow states, as white noise cannot
_PERIODS = 50, 200  # of that wave, in steps: longer than a rollout, and within a round
_CHOICE_RATE = 0.1  # of random actions, where some are choices, which noise cannot vary
_TELLING = 0.3  # of the rewards' spread: a state that changes the reward by more tells of a goal
_GOAL_FOUND, _ROWS_AN_END = 50, 10  # so many such rows end the search, and an end counts for ten
_FURTHER = 1.02  # a search that widens no observation's range by this factor in a round is stuck
_PATIENCE = 3  # stalled rounds before a restart: fewer would cut slow progress short
_LAST_RESTART = 0.75  # of a run, so that the new actor has time to catch up
_SAMPLE = 128  # stored steps that an error or a move is measured on: within a tenth
_HIDDEN = 0.02  # of a move's variance: if the step before explains more, that is worth telling of
_FLATTEST = 0.1  # of the rewards' spread: the least curvature that Q is given in the actions


class LearnerState(NamedTuple):
    key: Array
    model: Model
    fitted_at: Array  # the step
    errors: Errors
    progress: Progress
    noise: Array  # the size of exploration's, in half ranges
    periods: Array  # of its wave, for each action
    stuck: Array  # rounds in a row in which the search for a reward has got no further


class ModelBased(InRounds):
    values: Values = part()
    capacity: int = setting(128, int, "[4, 32768]")  # the actor has half as many atoms
    regularizer: float = setting(0.1, float, "[0, inf)")  # the critic's
    sweeps: int = setting(25, int, COUNT, traced=True)
    action_step: float = setting(0.25, float, UNIT)
    action_smoothing: float = setting(0.15, float, "[0, inf)")
    action_noise: float = setting(0.25, float, "[0, inf)")
    trace_decay: float = setting(0.9, float, UNIT)
    optimism: float = setting(0.5, float, "[0, inf)")
    metric_exponent: float = setting(0.45, float, UNIT)
    metric_radius: float = setting(2.0, float, POSITIVE)

    usual_rows: ClassVar[int] = 16_000  # the model's few atoms learn little from more
    is_large: ClassVar[bool] = True

    @classmethod
    def defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        steps, (least, usual, most) = given["steps"], _HORIZONS
        chance = _CHOICE_RATE * (CATEGORY in task.actions.domain.kinds)
        return (
            super().defaults(task, given)
            | schedule(task, given, min(max(steps // _ROUNDS, 100), 250, steps))
            | for_an_actor({"explore_end": chance, **given})
            | {
                "capacity": _atoms(task),
                "discount": 1 - 1 / float(np.clip(task.time_limit or usual, least, most)),
                "explore_hold": 8,  # which carries a stuck search somewhere
                "fits_a_doubling": 4,
            }
        )

    @classmethod
    def log_defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        return {"sweeps": 30}  # a log gets few rounds

    def check(self, task: Task, steps: int) -> None:
        super().check(task, steps)
        if CATEGORY in task.observations.domain.kinds:
            raise InputError(
                "the model-based rule cannot predict discrete observations. "
                'Use rule = "actor-critic"'
            )

    def idle_settings(self, task: Task) -> dict[str, str]:
        return {"action_noise": "the actions are discrete"} if task.actions.domain.discrete else {}

    def workspace(self, slots: int, held_out: int) -> int:
        return 4 * MOST_ATOMS * (self.rows + 16 * BLOCK + held_out)

    def init(self, task: Task, key: Array) -> Agent:
        size, width = task.obs_size, task.actions.domain.width
        networks = self.networks(size, width)
        model, errors = Model.blank(size, width, _atoms(task)), Errors(*jnp.full(2, jnp.nan))
        actor = jax.tree.map(jnp.zeros_like, networks.actor)  # with arrays of its own
        policy = Actor(
            **preprocessing(task),
            network=one_head(actor),
            critic=one_head(actor.on(actor.origin, actor.transform, actor.centers, outputs=1)),
            curvature=jnp.zeros(width),
            visited=actor.centers,
        )
        parts = key, model, jnp.int32(0), errors, Progress.of(networks)
        exploring = jnp.zeros(()), jnp.ones(width), jnp.int32(0)
        return self.new_agent(policy, LearnerState(*parts, *exploring))

    def networks(self, size: int, actions: int) -> Networks:
        atoms = self.capacity // 2
        return Networks.blank(size, actions, atoms, max(atoms_for(size + actions), atoms))

    def draw(self, task: Task, keys: Array) -> Array:
        return jax.random.normal(keys[0], (task.actions.domain.width,))

    def extra_rate(self, agent: Agent) -> Array:
        """A model with little variance leads nowhere. So a stuck search is random, in turns."""
        return agent.own.stuck // 2 % 2

    def act(self, agent: Agent, obs: Array, draws: Array) -> Array:
        domain, output = agent.policy.actions.domain, agent.own.progress.networks.actor(obs)
        step, copy = jnp.divmod(agent.buffer.added, self.num_envs)
        wave = jnp.sin(2 * jnp.pi * (step / agent.own.periods + copy / self.num_envs))
        noise = agent.own.noise * (_WHITE * draws + _WAVE * wave)
        return domain.from_unit(jnp.where(domain.hot, output, jnp.clip(output, -1, 1) + noise))

    def report(self, agent: Agent) -> dict[str, Array]:
        own = agent.own
        return {
            "model_error": own.errors.one_step,
            "model_drift": own.errors.many_steps,
            "short_horizon": own.progress.is_short,
            "hidden_state": jnp.any(own.model.dynamics.gain > _HIDDEN),
        }

    def update(self, agent: Agent, step: Array, due: Array) -> Agent:
        """One round: test the last model, fit the next, and improve the actor in it."""
        own, domain, elapsed = agent.own, agent.policy.actions.domain, self.progress(step)
        rows = in_unit_form(Rows.of(agent.buffer), domain)
        keys = jax.random.split(round_key(own.key, step), 3)
        for_restart, for_periods = jax.random.uniform(keys[2], (2, domain.width))
        errors = _tested(own, rows, step)
        model, residuals = validation.checked_fit(own.model, rows, keys[0])
        world = World.of(model, rows, residuals)

        searching = _searching(world) * (self.optimism > 0)
        stuck = (own.stuck + 1) * ((searching == 1) & ~_went_further(own.model, model))
        bonus = self.optimism * model.rewards.spread[0] * searching * (1 + stuck)
        is_stalled = (own.progress.stalls >= _PATIENCE) & (elapsed < _LAST_RESTART)
        restarted = _restarted(own.progress, for_restart)
        last = either((stuck > 0) | is_stalled, restarted, own.progress)

        usual = world.start(jnp.linspace(0, 1, _SAMPLE))
        bounds = self.values.bounds(agent.rewards, domain)
        how = self.schedule(elapsed, bonus, bounds, validation.action_repeat(world, usual))
        progress, outcome = improve(world, last, domain, how, keys[1])
        policy = written(agent.policy, progress.networks, outcome, model)

        noise = self.action_noise * _LAST_NOISE**elapsed
        periods = _PERIODS[0] * (_PERIODS[1] / _PERIODS[0]) ** for_periods
        own = LearnerState(own.key, model, step, errors, progress, noise, periods, stuck)
        sound = jnp.isfinite(policy.prior + policy.network.weights.sum())
        return concluded(agent, policy, own, outcome.mean_square, sound, due)

    def schedule(self, elapsed: Array, bonus: Array, bounds: Any, repeat: Array | None) -> Schedule:
        """For a round when this share of the run has ``elapsed``."""
        discount = jnp.asarray(self.values.discount)
        highest = bounds[1] + MOST_BONUS * jnp.maximum(bonus, 0) / (1 - discount)
        return Schedule(
            Objective(discount, jnp.asarray(self.trace_decay), bonus, (bounds[0], highest)),
            sweeps=jnp.asarray(self.sweeps),
            step=self.action_step * (1 - (1 - _LAST_STEP) * elapsed),
            smoothing=self.action_smoothing * _LAST_SMOOTHING**elapsed,
            repeat=repeat,
            shape=Shape(self.metric_exponent, self.metric_radius),
            regularizer=self.regularizer,
        )


def written(like: Actor, networks: Networks, outcome: Outcome, model: Model) -> Actor:
    curvature = jnp.maximum(outcome.curvature, _FLATTEST * model.rewards.spread[0])
    values = networks.critic(outcome.obs)[:, 0]
    return as_policy(like, networks.actor, outcome.frame, outcome.obs, values, curvature)


def _tested(own: LearnerState, rows: Rows, step: Array) -> Errors:
    """The last model's errors on the steps that came after it."""
    fresh = jnp.minimum(step - own.fitted_at, rows.used)
    starts = rows.at_times(rows.used - 1 - fresh * jnp.arange(_SAMPLE) // _SAMPLE)
    return select(own.fitted_at > 0, validation.errors(own.model, rows, starts), own.errors)


def _searching(world: World) -> Array:
    """1 while no state has been seen to pay more than another, and 0 once enough have."""
    t, lasting = world.rows.steps, (world.rows.filled & ~world.rows.steps.terminal)[:, None]
    a, seen = t.action, world.model.rewards
    # What the effort alone explains.
    efforts = jnp.concatenate([a, a**2, jnp.abs(a), jnp.ones_like(a[:, :1])], axis=1) * lasting
    reward = (t.reward[:, None] - seen.mean) / seen.spread * lasting
    telling = jnp.abs(reward - dot(efforts, linear_fit(efforts, reward))) > _TELLING
    found = telling.sum() + _ROWS_AN_END * t.terminal.sum()
    return jnp.maximum(1 - found / jnp.minimum(_GOAL_FOUND, world.rows.used / 4), 0)


def _went_further(before: Model, after: Model) -> Array:
    old, new = (x.states.high - x.states.low for x in (before, after))
    return jnp.any(new > _FURTHER * old)


def _restarted(progress: Progress, uniform: Array) -> Progress:
    """From a constant action. A gradient cannot lead out of a corner where nothing changes."""
    blank = jax.tree.map(jnp.zeros_like, progress.networks)
    bias = jnp.where(uniform < 0.5, 1.0, -1.0)
    return Progress.of(blank._replace(actor=blank.actor.replace(bias=bias)))


def _atoms(task: Task) -> int:
    return atoms_for(task.obs_size + task.actions.domain.width)
