"""Policy iteration in a model: the actor climbs its imagined returns, and the critic follows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.core.lanes import lane_max, select
from kqjax.learners.model.network import ADAM, Frame, Move, Network, with_radius
from kqjax.learners.model.regression import uniforms
from kqjax.learners.model.validation import STEPS
from kqjax.learners.parts.metric import Shape
from kqjax.learners.rehearsal import actor as actors
from kqjax.learners.rehearsal.critic import Critic
from kqjax.learners.rehearsal.rollouts import Objective, Rollouts, imagine
from kqjax.learners.rehearsal.world import Place, World
from kqjax.rkhs.domain import Domain

_BATCH = 64  # rollouts for each step of the actor
_STEPS_A_SWEEP = 8  # of the actor, between two refits of the critic
_THINNING = 4  # the critic takes one in so many states of a rollout: neighbours tell little more
_VISITED = 512  # imagined states that are kept, beside as many logged ones, to place atoms on
_WHITENING_FLOOR = 0.1
_ACTOR_RADIUS = 1.5  # of the states, in the actor's first metric
_LONG = 2  # a gradient is shortened once it is about this many times the usual
_OWN_LENGTH = 0.7  # that goes mostly by its own length, and partly by that of its whole rollout
_SMOOTHNESS = 0.3  # the pull of each action toward its neighbours, which spares the actuators
_CHOICE_NOISE = 3  # times the smoothing, on the scores of choices


class Learner(NamedTuple):
    actor: Network
    moments: Any  # Adam's
    critic: Network
    visited: Array

    @classmethod
    def blank(cls, size: int, actions: int, actor_atoms: int, critic_atoms: int) -> "Learner":
        actor = Network.zero(size, actor_atoms, actions)
        critic, visited = Network.zero(size, critic_atoms, 1), jnp.zeros((_VISITED, size))
        return cls(actor, ADAM.init(Move.none(actor)), critic, visited)


class Course(NamedTuple):
    """How one round rehearses."""

    objective: Objective
    sweeps: Array
    step: Array  # of the actor in a sweep, in half ranges. It falls to 0 within the round
    smoothing: Array  # the noise on imagined actions
    persistence: Array  # the chance that a rollout goes on from where the last one ended
    stride: Array | None  # real steps to an imagined one
    from_the_start: float  # the share of rollouts that begin where an episode does
    shape: Shape  # of the critic's metric
    regularizer: float  # the critic's


class Outcome(NamedTuple):
    frame: Frame
    obs: Array  # logged and imagined
    mean_square: Array  # of the critic's error on the last returns, before it was fitted to them
    curvature: Array  # how fast Q falls on either side of the actor's action


def rehearse(
    world: World, learner: Learner, domain: Domain, course: Course, key: Array
) -> tuple[Learner, Outcome]:
    world = world if course.stride is None else world.strided(course.stride)
    for_rows, for_atoms = uniforms(key, _VISITED, len(learner.critic.centers))
    logged = world.start(for_rows, jnp.zeros(_VISITED, bool))
    is_new = ~learner.visited.any()
    obs = jnp.concatenate([logged.obs, jnp.where(is_new, logged.obs, learner.visited)])
    frame = Frame.white(logged.obs, _WHITENING_FLOOR)
    critic = Critic.after(learner.critic, frame, obs, course.shape, for_atoms)
    first = learner.actor.on(
        frame.mean,
        with_radius(frame.whitening, obs, _ACTOR_RADIUS),
        critic.basis.centers[: len(learner.actor.centers)],
    ).replace(bias=learner.actor.bias)
    actor = select(learner.actor.transform.any(), learner.actor.around(frame.mean), first)

    def sweep(number: Array, carry: tuple) -> tuple:
        now, critic, place, _ = carry
        inverse = actors.inverse_fisher(
            now.actor, frame, jnp.concatenate([logged.obs, now.visited])
        )
        step = course.step / _STEPS_A_SWEEP * (1 - number / course.sweeps)

        def improve(state: tuple, uniform: Array) -> tuple[tuple, tuple]:
            return _improve(world, now.critic, domain, course, frame, inverse, step, state, uniform)

        shape = (_STEPS_A_SWEEP, STEPS + 1, _BATCH, max(domain.width + 1, 3))
        uniform = jax.random.uniform(jax.random.fold_in(key, number), shape)
        (actor, moments, place), seen = lax.scan(improve, (now.actor, now.moments, place), uniform)
        obs, returns, alive = (x.reshape(-1, *x.shape[3:]) for x in seen[:3])
        critic, value = critic.refit(frame, obs, returns, alive, course.regularizer)
        square = jnp.sum(alive * (returns - now.critic(obs)[:, 0]) ** 2) / alive.sum()
        stride = len(obs) // _VISITED
        visited = jnp.where(alive[::stride, None] > 0.5, obs[::stride], logged.obs)
        new = (Learner(actor, moments, value, visited), critic, place, (square, seen[3].mean()))
        return select(number < course.sweeps, new, carry)

    learner = learner._replace(actor=actor, visited=obs[_VISITED:])
    start = (learner, critic, jax.tree.map(lambda x: x[:_BATCH], logged), (jnp.zeros(()),) * 2)
    learner, _, _, found = lax.fori_loop(0, lane_max(course.sweeps), sweep, start)
    return learner, Outcome(frame, jnp.concatenate([logged.obs, learner.visited]), *found)


def _improve(
    world: World,
    critic: Network,
    domain: Domain,
    course: Course,
    frame: Frame,
    inverse: Array,
    step: Array,
    state: tuple[Network, Any, Place],
    uniform: Array,
) -> tuple[tuple, tuple]:
    """One step of the actor. Gives its state, and what the critic learns from."""
    actor, moments, place = state
    scale = course.smoothing * jnp.where(domain.hot, _CHOICE_NOISE, 1)
    noise = scale * 12**0.5 * (uniform[1:, :, : domain.width] - 0.5)
    seen, end = imagine(
        world, actor, critic, domain, course.objective, place, noise, uniform[1:, :, -1]
    )
    gradients = _undiscounted(seen, course.objective)
    moves = jnp.diff(jnp.clip(seen.outputs, -1, 1), axis=0) * ~domain.hot
    bends = jnp.diff(moves, axis=0, prepend=0, append=0)
    # With no critic, a rollout's last steps see too little of what they lead to.
    sight = jnp.where(course.objective.is_short, jnp.linspace(2, 0, STEPS).clip(max=1), 1)
    wanted = sight[:, None, None] * _shortened(gradients) + _SMOOTHNESS * bends
    wanted = actors.within_limits(wanted, seen.outputs, domain)
    obs, wanted = (x.reshape(STEPS * _BATCH, -1) for x in (seen.obs, wanted))
    actor, moments = actors.ascend(actor, moments, frame, inverse, obs, wanted, step)

    luck = uniform[0].T
    goes_on = luck[0] < seen.alive[-1] * course.persistence
    fresh = world.start(luck[1], luck[2] < course.from_the_start)
    place = jax.vmap(select)(goes_on, end, fresh)
    lanes = jnp.arange(_BATCH)
    thinned = (jnp.arange(0, STEPS, _THINNING)[:, None] + lanes % _THINNING, lanes)
    curvature = -jnp.sum(seen.gradients[0] * noise[0]) / (jnp.sum(noise[0] ** 2) + 1e-20)
    taught = (seen.obs[thinned], seen.returns[thinned], seen.alive[thinned], curvature)
    return (actor, moments, place), taught


def _undiscounted(seen: Rollouts, objective: Objective) -> Array:
    """The gradient of each step's own λ-return, since each state is as worth getting right."""
    weights = (objective.discount * objective.trace_decay) ** jnp.arange(STEPS)
    return seen.gradients / jnp.maximum(weights, 1e-6)[:, None, None]


def _shortened(gradients: Array) -> Array:
    """Of about unit size. A rollout that passes a cliff, or is chaotic, must not decide alone."""
    gradients /= jnp.abs(gradients).max() + 1e-30  # or their squares could overflow
    square = jnp.mean(gradients**2, axis=2, keepdims=True)
    length = jnp.sqrt(_OWN_LENGTH * square + (1 - _OWN_LENGTH) * square.mean(axis=0))
    usual = jnp.exp(jnp.mean(jnp.log(length + 1e-3 * length.mean() + 1e-20)))
    return gradients / (length / _LONG + usual)
