"""Imagined rollouts of an actor: their λ-returns and gradients, and whole episodes' returns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.core.lanes import lane_max
from kqjax.learners.model.model import softly_clipped
from kqjax.learners.model.network import Network
from kqjax.learners.model.validation import LONGEST_STRIDE
from kqjax.learners.rehearsal.actor import action_of
from kqjax.learners.rehearsal.world import Place, World
from kqjax.learners.rounds import evenly_spread
from kqjax.rkhs.domain import Domain

_FAMILIAR, STRANGEST = 4, 3  # the bonus is log(1 + doubt / 4), up to 3


class Objective(NamedTuple):
    discount: Array
    trace_decay: Array
    bonus: Array  # on the model's doubt, in units of the reward. Below 0 it is a penalty
    bounds: tuple[Array, Array]  # of a value
    is_short: Array | bool = False  # then no gradient comes from the critic


class Rollouts(NamedTuple):
    """Each array starts with [steps, batch]."""

    obs: Array
    outputs: Array  # the actor's
    gradients: Array  # of the first step's λ-return, in each action
    returns: Array
    alive: Array  # the chance that the episode has lasted, before each step and after the last


def imagine(
    world: World,
    actor: Network,
    critic: Network,
    domain: Domain,
    objective: Objective,
    start: Place,
    noise: Array,
    uniform: Array,
) -> tuple[Rollouts, Place]:
    """Rollouts with ``noise`` on the actor's outputs, and where they end."""

    def step(place: Place, inputs: tuple[Array, Array, Array]) -> tuple[Place, tuple]:
        output = actor(place.obs)
        action = action_of(output + inputs[0], domain) + inputs[1]
        after, doubt = world.step(place, action, inputs[2])
        return after, (place, output, action, after.obs, doubt)

    def first_return(nudges: Array) -> tuple[Array, tuple]:
        end, (places, outputs, actions, next_obs, doubt) = lax.scan(
            step, start, (noise, nudges, uniform)
        )
        first_obs = next_obs + (1 - 1 / world.stride) * (places.obs - next_obs)
        rewards, lasts, of_reward = world.payoff(places, actions, first_obs)
        doubt = (doubt + of_reward) / 2
        rewards += objective.bonus * lasts * jnp.minimum(jnp.log1p(doubt / _FAMILIAR), STRANGEST)
        rewards *= _repeats(objective.discount * lasts, world.stride)
        lasts **= world.stride
        values = softly_clipped(critic(next_obs)[..., 0], *objective.bounds)
        values = jnp.where(objective.is_short, lax.stop_gradient(values), values)
        onward, trace = objective.discount**world.stride * lasts, objective.trace_decay
        trace = trace * (jnp.arange(len(noise)) < len(noise) - 1)[:, None]
        found = returns(rewards + onward * (1 - trace) * values, onward * trace)
        return found[0].sum(), (end, places.obs, outputs, found, lasts)

    gradients, (end, obs, outputs, found, lasts) = jax.grad(first_return, has_aux=True)(0 * noise)
    alive = jnp.cumprod(jnp.concatenate([jnp.ones_like(lasts[:1]), lasts]), axis=0)
    return Rollouts(obs, outputs, jnp.nan_to_num(gradients), found, alive), end


def returns(own: Array, carried: Array) -> Array:
    """yₜ = ownₜ + carriedₜ yₜ₊₁, along the first axis. λ-returns have this form."""

    def earlier(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (row[0] + row[1] * later,) * 2

    return lax.scan(earlier, jnp.zeros(own.shape[1:]), (own, carried), reverse=True)[1]


def _repeats(onward: Array, stride: Array | int) -> Array:
    """1 + x + x² + …, with ``stride`` terms."""
    total = jnp.ones_like(onward)
    for terms in range(2, LONGEST_STRIDE + 1):
        total = jnp.where(terms <= stride, 1 + onward * total, total)
    return total


def episode_returns(
    world: World, actors: Network, domain: Domain, start: Place, length: Array, discount: Array
) -> Array:
    """The returns [actors, starts] of each of a batch of ``actors``, under the same residuals."""

    def one_actor(actor: Network) -> Array:
        def step(number: Array, carry: tuple[Place, Array, Array]) -> tuple[Place, Array, Array]:
            place, alive, total = carry
            action = action_of(actor(place.obs), domain)
            after, _ = world.step(place, action, evenly_spread(place.row + number))
            reward, lasts, _ = world.payoff(place, action, after.obs)
            alive *= number < length
            return after, discount * alive * lasts, total + alive * reward

        zeros = jnp.zeros(len(start.row))
        return lax.fori_loop(0, lane_max(length), step, (start, zeros + 1, zeros))[2]

    return lax.map(one_actor, actors)
