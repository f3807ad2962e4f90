"""A controller from a log: a clone of its logger, improved in its model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm

from kqjax.engines.engine import plainly_jitted
from kqjax.learners.imagination.iteration import Networks
from kqjax.learners.imagination.selection import Progress, improve
from kqjax.learners.model.network import (
    ADAM,
    Frame,
    Move,
    Network,
    adam_direction,
    drawn,
    spread_out,
    with_radius,
)
from kqjax.learners.model.regression import uniforms
from kqjax.learners.model_based import ModelBased, written
from kqjax.offline.plant import Plant
from kqjax.policies.actor import Actor
from kqjax.rkhs.additive import Additive
from kqjax.rkhs.products import dot

ROUNDS = 8  # of policy iteration, over which its steps fall as they do in a run
# Of Adam, and its rates for the metric, the atoms and the weights.
_CLONE_STEPS, _CLONE_BATCH, _CLONE_RATES = 3000, 256, (0.01, 0.02, 0.03)
_CLONE_RADIUS, _CLONE_FLOOR, _POOL = 1.0, 0.1, 4096  # a smooth start, as most loggers are
_VARIANCE_RATE, _VARIANCES = 0.02, (1e-8, 1.0)  # of the logger's noise, as the clone estimates it
_TAIL = 8  # standard deviations, beyond which float32 cannot give the normal tail's mean
_RECALL = 0.01  # keeps an output from drifting far beyond its limit
_CAUTION = 0.05  # of the rewards' spread, taken off for each unit of the bonus on variance


@plainly_jitted
def clone(world: Plant, like: Network) -> Network:
    """The censored (Tobit) regression of the logged actions on the observations."""
    t, atoms = world.rows.steps, len(like.centers)
    for_pool, for_atoms, for_batches = uniforms(jax.random.key(0), _POOL, atoms, _CLONE_STEPS)
    obs = t.obs[drawn(world.rows.filled, for_pool)]
    frame, memory = Frame.white(obs, _CLONE_FLOOR), world.setting.memory
    # A clone that saw its last action would learn to repeat it, whatever the plant did.
    seen = np.arange(obs.shape[1]) < (
        memory.present_size * (1 + memory.changes) if memory else np.inf
    )
    frame = frame._replace(whitening=frame.whitening * seen[:, None])
    transform = with_radius(frame.whitening, obs, _CLONE_RADIUS)
    first = like.on(
        frame.mean, transform, obs[spread_out(dot(obs - frame.mean, transform), for_atoms)]
    )
    # A choice is scored from −1 to 1, as the actor's outputs are.
    wanted = jnp.where(world.setting.actions.hot, 2 * t.action - 1, t.action)

    def step(carry: tuple[Network, Any, Array], inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        (f, state, variance), used = carry, world.rows.used
        batch = ((jnp.arange(_CLONE_BATCH) + inputs[1]) / _CLONE_BATCH * used).astype(int)
        batch = jnp.minimum(batch, used - 1)
        gap, square = unclipped_gap(wanted[batch], f(t.obs[batch]), variance)
        direction, state = adam_direction(
            lambda g: jnp.mean(g(t.obs[batch]) * gap), f, frame, state
        )
        f = direction.scaled(*(inputs[0] * x for x in _CLONE_RATES)).of(f, frame)
        variance += _VARIANCE_RATE * (square.mean(axis=0) - variance)
        return (f, state, jnp.clip(variance, *_VARIANCES)), None

    shares = jnp.linspace(1, 0, _CLONE_STEPS) ** 2
    start = (first, ADAM.init(Move.none(first)), jnp.ones(wanted.shape[1]))
    return lax.scan(step, start, (shares, for_batches))[0][0]


def unclipped_gap(action: Array, output: Array, variance: Array) -> tuple[Array, Array]:
    """What the logger asked for, less ``output``, and the square of that, both as expected.

    An action at its limit says only that the logger's noisy wish was at or beyond it. Plain least
    squares would take the limit for the wish, and give a clone that pushes too weakly.
    """
    gap, side, spread = action - output, jnp.sign(action), jnp.sqrt(variance)
    z = gap * side / spread
    near = jnp.clip(z, -_TAIL, _TAIL)
    beyond = jnp.exp(norm.logpdf(near) - norm.logcdf(-near)) + jnp.maximum(z - _TAIL, 0)
    at_limit = jnp.abs(action) >= 1 - 1e-6
    mean = side * spread * beyond + _RECALL * gap * (z < 0)
    return jnp.where(at_limit, mean, gap), jnp.where(at_limit, variance * (1 + z * beyond), gap**2)


def improved(
    rule: ModelBased, like: Actor, world: Plant, networks: Networks
) -> tuple[list[Actor], list[float]]:
    """The policies of the ``networks``' actor and of the one that it led to, and the losses."""
    progress = Progress.of(networks)
    losses: list[float] = []
    policies: list[Actor] = []
    for number in range(-1, ROUNDS):  # the first only fits the clone's value
        progress, policy, loss = _round(rule, like, world, progress, number)
        policies, losses = (
            [*policies[:1], _blind_to_changes(policy, world)],
            [*losses, float(loss) / 2],
        )
    return policies, losses[1:]


@plainly_jitted
def _round(
    rule: ModelBased, like: Actor, world: Plant, last: Progress, number: Array
) -> tuple[Progress, Actor, Array]:
    domain, model = world.setting.actions, world.model
    bonus = -_CAUTION * model.rewards.spread[0]
    # Set points that the log never held have rewards that it never held.
    bounds = (jnp.array(-jnp.inf), jnp.array(jnp.inf))
    elapsed = jnp.maximum(number, 0) / (ROUNDS - 1)
    how = rule.schedule(elapsed, bonus, bounds, None)
    how = how._replace(step=how.step * (number >= 0))
    progress, outcome = improve(world, last, domain, how, jax.random.key(number + 1))
    return progress, written(like, progress.networks, outcome, model), outcome.mean_square


def _blind_to_changes(policy: Actor, world: Plant) -> Actor:
    """No rollout ever saw a set point's change as anything but 0, so it must have no effect."""
    keep = world.setting.without_changes(np.ones(policy.observations.domain.width))

    def blind(f: Additive) -> Additive:
        return f.replace(projections=f.projections * keep, slopes=f.slopes * keep)

    return policy.replace(network=blind(policy.network), critic=blind(policy.critic))
