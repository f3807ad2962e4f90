"""Imagined rollouts of an actor: their λ-returns, and the gradients of those in its actions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.learners.imagination.actor import action_of
from kqjax.learners.model.model import softly_clipped
from kqjax.learners.model.network import Network
from kqjax.learners.model.world import MOST_REPEATS, Path, State, World
from kqjax.rkhs.domain import Domain

# The bonus is log(1 + variance / 4), up to 3: next to none on logged steps, and bounded far off.
_FAMILIAR, MOST_BONUS = 4, 3


class Objective(NamedTuple):
    discount: Array
    trace_decay: Array
    bonus: Array  # on the epistemic variance, in units of the reward. Below 0 it is a penalty
    bounds: tuple[Array, Array]  # of a value
    is_short: Array | bool = False  # then no gradient comes from the critic


class Returns(NamedTuple):
    """Each array but those of ``end`` starts with [steps, batch]."""

    path: Path  # its notes are the actor's outputs
    values: Array  # the critic's, after each step
    returns: Array
    gradients: Array  # of the first step's λ-return, in each action
    end: State  # where each rollout has got to


def played(
    world: World,
    actor: Network,
    domain: Domain,
    start: State,
    noise: Array,
    nudges: Array,
    is_relaxed: Array | bool = False,
) -> tuple[Path, State]:
    """With ``noise`` on the actor's outputs, and ``nudges`` on its actions."""

    def act(_: None, state: State, added: tuple[Array, Array]) -> tuple:
        output = actor(state.obs)
        return None, state, action_of(output + added[0], domain, is_relaxed) + added[1], output

    return world.rollout(act, start, (noise, nudges))


def imagine(
    world: World,
    actor: Network,
    critic: Network,
    domain: Domain,
    objective: Objective,
    start: State,
    noise: Array,
) -> Returns:
    """Rollouts with ``noise`` on the actor's outputs."""

    def first_return(nudges: Array) -> tuple[Array, tuple]:
        # A blend of choices has never been seen, so a search would take it for new ground.
        path, end = played(world, actor, domain, start, noise, nudges, objective.bonus <= 0)
        rewards, lasts, variance = path.payoff
        novelty = jnp.log1p((variance + path.variance) / 2 / _FAMILIAR)
        rewards += objective.bonus * lasts * jnp.minimum(novelty, MOST_BONUS)
        values = softly_clipped(critic(path.next_obs)[..., 0], *objective.bounds)
        values = jnp.where(objective.is_short, lax.stop_gradient(values), values)
        rewards *= _geometric_sum(objective.discount * lasts, world.repeat)
        onward = (objective.discount * lasts) ** world.repeat
        trace = objective.trace_decay * (jnp.arange(len(noise)) < len(noise) - 1)[:, None]
        found = discounted_sums(rewards + onward * (1 - trace) * values, onward * trace)
        path = path._replace(payoff=path.payoff._replace(lasts=lasts**world.repeat))
        return found[0].sum(), (path, values, found, end)

    gradients, (path, values, found, end) = jax.grad(first_return, has_aux=True)(0 * noise)
    return Returns(path, values, found, jnp.nan_to_num(gradients), end)


def discounted_sums(own: Array, carried: Array) -> Array:
    """yₜ = ownₜ + carriedₜ yₜ₊₁, along the first axis. λ-returns have this form."""

    def earlier(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (row[0] + row[1] * later,) * 2

    return lax.scan(earlier, jnp.zeros(own.shape[1:]), (own, carried), reverse=True)[1]


def _geometric_sum(x: Array, terms: Array | int) -> Array:
    """1 + x + x² + …"""
    total = jnp.ones_like(x)
    for count in range(2, MOST_REPEATS + 1):
        total = jnp.where(count <= terms, 1 + x * total, total)
    return total
