"""Policy iteration in a model: the actor climbs its imagined returns, and the critic follows."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kqjax.core.lanes import either, lane_max, select
from kqjax.learners.imagination import actor as actors
from kqjax.learners.imagination.critic import Critic, Shape
from kqjax.learners.imagination.returns import Objective, Returns, imagine
from kqjax.learners.model.network import ADAM, Frame, Move, Network, with_radius
from kqjax.learners.model.regression import uniforms
from kqjax.learners.model.world import STEPS, State, World
from kqjax.rkhs.domain import Domain

_BATCH = 64  # rollouts for each step of the actor: a thousand states in all
_STEPS_A_SWEEP = 8  # of the actor, between two refits of the critic, which cost about as much
_THINNING = 4  # the critic takes one in so many states of a rollout: neighbours tell little more
_VISITED = 512  # imagined states that are kept, beside as many logged ones, to place atoms on
_WHITENING_FLOOR = 0.1  # added to each variance, so that readings which move together stay tame
_ACTOR_RADIUS = 1.5  # of the states, in the actor's first metric: each sees a few atoms
_PERSISTENCE = 0.8  # the chance that a rollout goes on: a chain reaches where the actor settles
_LONG = 10  # the longest gradient of a rollout, in geometric means. Less would mute transients
_CHOICE_NOISE = 3  # times the smoothing, on the scores of choices, whose gaps are that much wider


class Networks(NamedTuple):
    actor: Network
    moments: Any  # Adam's
    critic: Network
    visited: Array

    @classmethod
    def blank(cls, size: int, actions: int, actor_atoms: int, critic_atoms: int) -> "Networks":
        actor = Network.zero(size, actor_atoms, actions)
        critic, visited = Network.zero(size, critic_atoms, 1), jnp.zeros((_VISITED, size))
        return cls(actor, ADAM.init(Move.none(actor)), critic, visited)


class Schedule(NamedTuple):
    """How one round improves the actor."""

    objective: Objective
    sweeps: Array
    step: Array  # of the actor in a sweep, in half ranges. It falls to 0 within the round
    smoothing: Array  # the noise on imagined actions
    repeat: Array | None  # of each imagined action
    shape: Shape  # of the critic's metric
    regularizer: float  # the critic's


class Outcome(NamedTuple):
    frame: Frame
    obs: Array  # logged and imagined
    mean_square: Array  # of the critic's error on the last returns, before it was fitted to them
    curvature: Array  # how fast Q falls on either side of the actor's action


def iterate(
    world: World, networks: Networks, domain: Domain, schedule: Schedule, key: Array
) -> tuple[Networks, Outcome]:
    world = world if schedule.repeat is None else world.repeating(schedule.repeat)
    shape = (2, _STEPS_A_SWEEP, STEPS + 2, _BATCH, domain.width)
    sizes = _VISITED, len(networks.critic.centers), math.prod(shape)
    for_rows, for_atoms, for_sweeps = uniforms(key, *sizes)
    first, onward = for_sweeps.reshape(shape)  # their sums mod 1 save a draw in each sweep
    logged = world.start(for_rows)
    visited = jnp.where(networks.visited.any(), networks.visited, logged.obs)
    obs, frame = jnp.concatenate([logged.obs, visited]), Frame.white(logged.obs, _WHITENING_FLOOR)
    critic = Critic.after(networks.critic, frame, obs, schedule.shape, for_atoms)
    actor = networks.actor
    transform = with_radius(frame.whitening, obs, _ACTOR_RADIUS)
    new = actor.replace(transform=transform, centers=critic.basis.centers[: len(actor.centers)])
    actor = select(actor.transform.any(), actor, new).around(frame.mean)

    def sweep(number: Array, carry: tuple) -> tuple:
        now, critic, state, _ = carry
        fisher = actors.inverse_fisher(now.actor, frame, jnp.vstack([logged.obs, now.visited]))
        step = schedule.step / _STEPS_A_SWEEP * (1 - number / schedule.sweeps)

        def improve(before: tuple[Network, Any, State], uniform: Array) -> tuple[tuple, tuple]:
            actor, moments, start = before
            scale = schedule.smoothing * jnp.where(domain.hot, _CHOICE_NOISE, 1)
            noise = scale * 12**0.5 * (uniform[:STEPS] - 0.5)
            seen = imagine(world, actor, now.critic, domain, schedule.objective, start, noise)
            obs, wanted = seen.path.states.obs, _wanted(seen, schedule.objective, domain)
            obs, wanted = (x.reshape(STEPS * _BATCH, -1) for x in (obs, wanted))
            actor, moments = actors.ascend(actor, moments, frame, fisher, obs, wanted, step)
            start = _onward(world, seen, *uniform[STEPS:, :, 0])
            return (actor, moments, start), _for_the_critic(seen, noise)

        uniform = (first + number * onward) % 1
        (actor, moments, state), seen = lax.scan(improve, (now.actor, now.moments, state), uniform)
        obs, returns, alive = (x.reshape(-1, *x.shape[3:]) for x in seen[:3])
        critic, value = critic.refit(frame, obs, returns, alive, schedule.regularizer)
        kept = slice(None, None, len(obs) // _VISITED)
        visited = jnp.where(alive[kept, None] > 0.5, obs[kept], logged.obs)
        new = Networks(actor, moments, value, visited), critic, state, seen[3].mean(axis=0)
        return either(number < schedule.sweeps, new, carry)

    networks = networks._replace(actor=actor, visited=visited)
    start = networks, critic, jax.tree.map(lambda x: x[:_BATCH], logged), jnp.zeros(2)
    networks, _, _, found = lax.fori_loop(0, lane_max(schedule.sweeps), sweep, start)
    return networks, Outcome(frame, jnp.concatenate([logged.obs, networks.visited]), *found)


def _onward(world: World, seen: Returns, going: Array, row: Array) -> State:
    """Where the next rollouts start, by two uniform numbers each: mostly where these ended."""
    goes_on = going < _PERSISTENCE * seen.path.alive[-1]
    return jax.vmap(select)(goes_on, seen.end, world.start(row))


def _wanted(seen: Returns, objective: Objective, domain: Domain) -> Array:
    """Where to move each output: up its own step's λ-return. The moves are of about unit size."""
    decay = (objective.discount * objective.trace_decay) ** np.arange(STEPS)
    gradients = seen.gradients / jnp.maximum(decay, 1e-6)[:, None, None]
    gradients /= jnp.abs(gradients).max() + 1e-30  # or their squares could overflow
    gradients = _clipped(gradients)
    gradients /= jnp.sqrt(jnp.mean(gradients**2)) + 1e-20
    # With no critic, a rollout's last steps see too little of what they lead to.
    sight = jnp.where(objective.is_short, np.linspace(2, 0, STEPS).clip(max=1), 1)
    return actors.within_limits(sight[:, None, None] * gradients, seen.path.notes, domain)


def _clipped(gradients: Array) -> Array:
    """Each rollout's, softly. One that passes a cliff would drown out all the others."""
    length = jnp.sqrt(jnp.mean(gradients**2, axis=(0, 2), keepdims=True))
    usual = jnp.exp(jnp.mean(jnp.log(length + 1e-3 * length.mean() + 1e-20)))
    return gradients / (length / _LONG + usual)


def _for_the_critic(seen: Returns, noise: Array) -> tuple[Array, ...]:
    """Some states, with their returns and weights; and the last two numbers of an ``Outcome``."""
    lanes, alive = np.arange(_BATCH), seen.path.alive[:-1]
    some = np.arange(0, STEPS, _THINNING)[:, None] + lanes % _THINNING, lanes
    square = jnp.mean(alive[1] * (seen.returns[1] - seen.values[0]) ** 2)
    curvature = -jnp.sum(seen.gradients[0] * noise[0]) / (jnp.sum(noise[0] ** 2) + 1e-20)
    taught = (x[some] for x in (seen.path.states.obs, seen.returns, alive))
    return *taught, jnp.stack([square, curvature])
