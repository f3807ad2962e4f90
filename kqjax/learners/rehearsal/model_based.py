"""The model-based rule: fit a kernel model of the plant, and rehearse a small controller in it.

Each round tests the last model on the new steps, fits the next, and rehearses as far from the
logged steps as that test allows. The newest actor gathers the data. The policy is the one that
earned most in imagined episodes, so a round that does harm does not replace it.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kqjax.core.errors import InputError
from kqjax.core.lanes import select
from kqjax.core.settings import COUNT, POSITIVE, UNIT, part, setting
from kqjax.envs.task import Task
from kqjax.learners.agent import Agent
from kqjax.learners.model import validation
from kqjax.learners.model.model import MOST_ATOMS, Model, atoms_for, in_unit_form
from kqjax.learners.model.regression import linear_fit
from kqjax.learners.model.validation import Errors
from kqjax.learners.parts.metric import Shape
from kqjax.learners.parts.rows import Rows
from kqjax.learners.rehearsal.actor import as_policy, one_head
from kqjax.learners.rehearsal.contest import FAR, Standing, contest
from kqjax.learners.rehearsal.rehearse import Course, Learner, Outcome
from kqjax.learners.rehearsal.rollouts import STRANGEST, Objective
from kqjax.learners.rehearsal.world import World
from kqjax.learners.rounds import (
    InRounds,
    concluded,
    evenly_spread,
    for_an_actor,
    round_key,
    schedule,
)
from kqjax.learners.values import Values
from kqjax.policies.actor import Actor
from kqjax.policies.policy import preprocessing
from kqjax.rkhs.domain import CATEGORY
from kqjax.rkhs.products import dot
from kqjax.rkhs.ridge import BLOCK

# These, and the defaults, were tuned on Pendulum, InvertedDoublePendulum, cartpole-swingup, and the
# reactor, tanks, motor and heaters of benchmarks/tasks/plants.py.
_ROUNDS = 15  # in a short run. Later ones are spaced out, by fits_a_doubling
_HORIZONS = 10, 100, 200  # of the discount: the least, without a time limit, and the most
_LAST_STEP, _LAST_SMOOTHING, _LAST_NOISE = 0.1, 0.05, 0.3  # shares that are left at the run's end
_NOISE_PERIOD, _NOISE_SWING = 50, 0.9  # steps with one size of noise, and how far the size swings
# Where the model is not trusted at all, and where it is wholly.
_PERSISTENCE, _TRACE_SHARE = (0.3, 0.8), (0.8, 1.0)
_TELLING = 0.3  # of the rewards' spread: a state that changes the reward by more tells of a goal
_GOAL_FOUND, _ROWS_AN_END = 50, 10  # so many such rows end the search, and an end counts for ten
_FURTHER = 1.02  # a search that widens no observation's range by this factor in a round is stuck
_PATIENCE, _LAST_RESTART = 3, 0.75  # stalled rounds before a fresh start, up to this share of a run
_RESTING = 5  # a settled actor gets one sweep in so many...
_LAST_REST = 0.8  # ...up to this share of a run
_LAST_STRIDE, _LATELY = 0.6, 0.2  # of a run, and of its rows
_SCALE, _LEAST_SCALE = 2.0, 0.2  # the unit of steps and noise: in spreads, and at least
_FROM_THE_START = 0.05, 0.2  # shares of the rollouts: on a log, and where real episodes begin so
_HELD_OUT = 128  # stretches
_HIDDEN = 0.02  # of a move's variance: if the step before explains more, that is worth telling of
_FLATTEST = 0.1  # of the rewards' spread: the least curvature that Q is given in the actions


class Own(NamedTuple):
    key: Array
    model: Model
    fitted_at: Array  # the step
    errors: Errors
    standing: Standing
    noise: Array  # the size of exploration's, in half ranges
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
        chance = 0.1 if CATEGORY in task.actions.domain.kinds else 0.0  # noise cannot vary a choice
        return (
            super().defaults(task, given)
            | schedule(task, given, min(max(steps // _ROUNDS, 100), 250, steps))
            | for_an_actor({"explore_end": chance, **given})
            | {
                "capacity": _atoms(task),
                "discount": 1 - 1 / float(np.clip(task.time_limit or usual, least, most)),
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
        learner = self.learner(size, width)
        model, errors = Model.blank(size, width, _atoms(task)), Errors(*jnp.full(2, jnp.nan))
        best = jax.tree.map(jnp.zeros_like, learner.actor)
        standing = Standing.of(learner, best)
        policy = Actor(
            **preprocessing(task),
            network=one_head(best),
            critic=one_head(best.on(best.origin, best.transform, best.centers, outputs=1)),
            curvature=jnp.zeros(width),
            visited=best.centers,
        )
        own = Own(key, model, jnp.int32(0), errors, standing, jnp.zeros(()), jnp.int32(0))
        return self.new_agent(policy, own)

    def learner(self, size: int, actions: int) -> Learner:
        atoms = self.capacity // 2
        return Learner.blank(size, actions, atoms, max(atoms_for(size + actions), atoms))

    def draw(self, task: Task, keys: Array) -> Array:
        return jax.random.normal(keys[0], (task.actions.domain.width,))

    def extra_rate(self, agent: Agent) -> Array:
        """A model with few doubts leads nowhere. So a stuck search acts at random, in turns."""
        return agent.own.stuck // 2 % 2

    def act(self, agent: Agent, obs: Array, draws: Array) -> Array:
        """The newest actor's, under noise of changing size: much informs, and little tests."""
        domain, output = agent.policy.actions.domain, agent.own.standing.learner.actor(obs)
        phase = evenly_spread(agent.buffer.added // _NOISE_PERIOD)
        noise = agent.own.noise * (1 + _NOISE_SWING * (2 * phase - 1)) * draws
        return domain.from_unit(jnp.where(domain.hot, output, jnp.clip(output, -1, 1) + noise))

    def report(self, agent: Agent) -> dict[str, Array]:
        own = agent.own
        return {
            "model_error": own.errors.one_step,
            "model_drift": own.errors.many_steps,
            "short_horizon": own.standing.is_short,
            "hidden_state": jnp.any(own.model.dynamics.gain > _HIDDEN),
        }

    def update(self, agent: Agent, step: Array, due: Array) -> Agent:
        """One round: test the last model, fit the next, rehearse, and keep the better actor."""
        own, domain = agent.own, agent.policy.actions.domain
        rows = in_unit_form(Rows.of(agent.buffer), domain)
        keys = jax.random.split(round_key(own.key, step))
        errors = _tested(own, rows, step)
        emphasis, progress = rows.emphasis(), self.progress(step)
        model, residuals = validation.checked_fit(own.model, rows, keys[0], emphasis)
        world = World.of(model, rows, residuals, emphasis)

        searching = _searching(world) * (self.optimism > 0)
        stuck = (own.stuck + 1) * ((searching == 1) & ~_went_further(own.model, model))
        bonus = self.optimism * model.rewards.spread[0] * searching * (1 + stuck)
        bounds = self.values.bounds(agent.rewards, domain)
        scale = jnp.where(searching > 0, 1, _action_scale(own.standing, world))
        course = self.course(errors.trust, progress, bonus, bounds)
        course = _on_line(course, world, own.standing, scale, progress)
        is_stalled = (own.standing.stalls >= _PATIENCE) & (progress < _LAST_RESTART)
        last = select((stuck > 0) | is_stalled, _restarted(own.standing, keys[0]), own.standing)
        standing, outcome = contest(world, last, domain, course, keys[1])
        policy = written(agent.policy, standing, outcome, model)

        noise = scale * self.action_noise * _falling(progress, _LAST_NOISE)
        own = Own(own.key, model, step, errors, standing, noise, stuck)
        sound = jnp.isfinite(policy.prior + policy.network.weights.sum())
        return concluded(agent, policy, own, outcome.mean_square, sound, due)

    def course(
        self, trust: Array, progress: Array, bonus: Array, bounds: tuple[Array, Array]
    ) -> Course:
        """A model that is trusted is followed further, and leans less on the critic."""
        trace = self.trace_decay * _between(_TRACE_SHARE, trust)
        bounds = (
            bounds[0],
            bounds[1] + STRANGEST * jnp.maximum(bonus, 0) / (1 - self.values.discount),
        )
        return Course(
            objective=Objective(jnp.asarray(self.values.discount), trace, bonus, bounds),
            sweeps=jnp.asarray(self.sweeps),
            step=self.action_step * _falling(progress, _LAST_STEP),
            smoothing=self.action_smoothing * _LAST_SMOOTHING**progress,
            persistence=_between(_PERSISTENCE, trust),
            stride=None,
            from_the_start=_FROM_THE_START[0],
            shape=Shape(self.metric_exponent, self.metric_radius),
            regularizer=self.regularizer,
        )


def written(like: Actor, standing: Standing, outcome: Outcome, model: Model) -> Actor:
    curvature = jnp.maximum(outcome.curvature, _FLATTEST * model.rewards.spread[0])
    values = standing.learner.critic(outcome.obs)[:, 0]
    return as_policy(like, standing.best, outcome.frame, outcome.obs, values, curvature)


def _tested(own: Own, rows: Rows, step: Array) -> Errors:
    """The last model's errors on the steps that came after it."""
    fresh = jnp.minimum(step - own.fitted_at, rows.used)
    starts = rows.at_times(rows.used - 1 - fresh * jnp.arange(_HELD_OUT) // _HELD_OUT)
    return select(own.fitted_at > 0, validation.errors(own.model, rows, starts), own.errors)


def _on_line(course: Course, world: World, last: Standing, scale: Array, progress: Array) -> Course:
    """``course``, for an actor whose mistakes the next real steps will show up."""
    rests = last.is_settled & (progress < _LAST_REST)
    return course._replace(
        sweeps=jnp.where(rests, -(-course.sweeps // _RESTING), course.sweeps),
        step=scale * course.step,
        smoothing=scale * course.smoothing,
        stride=stride_for(world, progress),
        from_the_start=_FROM_THE_START[1],
    )


def stride_for(world: World, progress: Array) -> Array:
    """Strides find the way to a goal, but teach too low a gain to hold it closely.

    So late in a run they go on only while the last steps are still far from the best reward.
    """
    rows, seen = world.rows, world.model.rewards
    lacking = seen.high[0] - jnp.mean(rows.steps.reward, where=rows.recent(_LATELY))
    strides = (progress < _LAST_STRIDE) | (lacking > FAR * (seen.high - seen.low)[0])
    longest = validation.longest_stride(world.model, rows, world.sample(_HELD_OUT))
    return jnp.where(strides, longest, 1)


def _action_scale(standing: Standing, world: World) -> Array:
    """The unit of steps and noise, in half ranges: small where the policy's actions vary little."""
    obs = world.rows.steps.obs[world.sample(2 * _HELD_OUT)]
    spread = jnp.sqrt(jnp.mean(jnp.var(jnp.clip(standing.best(obs), -1, 1), axis=0)))
    return jnp.where(spread > 0, jnp.clip(_SCALE * spread, _LEAST_SCALE, 1), 1)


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


def _restarted(standing: Standing, key: Array) -> Standing:
    """From a constant action. A gradient cannot lead out of a corner where nothing changes."""
    learner = jax.tree.map(jnp.zeros_like, standing.learner)
    bias = jnp.where(jax.random.bernoulli(key, shape=learner.actor.bias.shape), 1.0, -1.0)
    return Standing.of(learner._replace(actor=learner.actor.replace(bias=bias)), standing.best)


def _atoms(task: Task) -> int:
    return atoms_for(task.obs_size + task.actions.domain.width)


def _between(ends: tuple[float, float], share: Array) -> Array:
    return ends[0] + (ends[1] - ends[0]) * share


def _falling(progress: Array, last: float) -> Array:
    return _between((1, last), progress)
