"""The controller: a small kernel network, its natural gradient step, and its form as a policy."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kqjax.learners.model.model import unit_scale
from kqjax.learners.model.network import Frame, Network, adam_direction
from kqjax.policies.policy import Policy
from kqjax.rkhs import ridge
from kqjax.rkhs.domain import CATEGORY, WHOLE, Domain
from kqjax.rkhs.expansion import assembled
from kqjax.rkhs.products import dot, inner

_DAMPING = 1e-2  # of the natural gradient; with much less, rare states get wild actions
_VALUE_RIDGE = 1e-4  # a row, where the critic is written into the policy
# Adam's rates, as shares of the natural gradient's.
_METRIC_RATE, _ATOM_RATE, _WEIGHT_RATE, _LINEAR_RATE = 0.13, 0.33, 0.2, 0.3
_FULL_STEP = 0.03  # a natural gradient that is shorter than this takes a shorter step
_OVERSHOOT = 1.5  # an output may pass an action's limit, so that a smooth one can stay there
_RECALL = 0.1  # how hard an output beyond that is pulled back
_SHARPNESS = 3.0  # of the softmax that stands in for a choice in gradients


def action_of(output: Array, domain: Domain) -> Array:
    """The action in unit form. Gradients pass rounding and choosing as if those were soft."""
    soft = jnp.clip(output, -1, 1)
    if not {CATEGORY, WHOLE} & set(domain.kinds):
        return soft
    middle, half = unit_scale(domain)
    hard = (domain.snap(middle + half * soft) - middle) / half
    if CATEGORY in domain.kinds:
        hard = jnp.where(domain.hot, domain.encode(domain.decode(output)), hard)
        shares = [jax.nn.softmax(_SHARPNESS * output[..., span]) for span in domain.spans]
        soft = jnp.where(domain.hot, jnp.concatenate(shares, -1), soft)
    return soft + lax.stop_gradient(hard - soft)


def code_of(output: Array, domain: Domain) -> Array:
    """The action as the environment takes it."""
    (middle, half), unit = unit_scale(domain), action_of(output, domain)
    code = jnp.where(domain.hot, jnp.round(unit), middle + half * unit)
    return domain.snap(jnp.clip(code, domain.low, domain.high))


def within_limits(gradient: Array, output: Array, domain: Domain) -> Array:
    """Where to move the ``output``, for this ``gradient`` in the action."""
    if CATEGORY in domain.kinds:  # among choices, only differences matter
        together = (domain.source[:, None] == domain.source) & domain.hot
        gradient -= dot(gradient, jnp.asarray(together / together.sum(1).clip(1), gradient.dtype))
    room = jnp.clip((_OVERSHOOT - jnp.abs(output)) / (_OVERSHOOT - 1), 0, 1)
    beyond = output - jnp.clip(output, -_OVERSHOOT, _OVERSHOOT)
    return gradient * jnp.where(gradient * output > 0, room, 1) - _RECALL * beyond


def inverse_fisher(actor: Network, frame: Frame, obs: Array, damping: float = _DAMPING) -> Array:
    """The damped inverse of the features' mean outer product."""
    features = actor.features(frame, obs)
    live = jnp.ones(features.shape[1], bool)
    root = ridge.invert(ridge.factorize(dot(features.T, features) / len(obs), damping, live))
    return dot(root.T, root)


def ascend(
    actor: Network, state: Any, frame: Frame, inverse: Array, obs: Array, wanted: Array, step: Array
) -> tuple[Network, Any]:
    """Move the outputs at ``obs`` toward ``wanted``, by about ``step``.

    The weights take the natural gradient's step, which is quick where gradients agree. Everything
    also takes Adam's, which keeps going where they are faint.
    """
    direction, state = adam_direction(
        lambda f: jnp.sum(f(obs) * wanted) / len(obs), actor, frame, state
    )
    gradient, natural = state.mu.coefficients, dot(inverse, state.mu.coefficients)
    natural /= _FULL_STEP + jnp.sqrt(jnp.abs(jnp.sum(natural * gradient)) / gradient.shape[1])
    rates = jnp.full((len(gradient), 1), _LINEAR_RATE).at[: len(actor.centers)].set(_WEIGHT_RATE)
    move = direction._replace(coefficients=natural + rates * direction.coefficients)
    return move.scaled(_METRIC_RATE * step, _ATOM_RATE * step, step).of(actor, frame), state


def as_policy(
    like: Policy, actor: Network, frame: Frame, obs: Array, values: Array, curvature: Array
) -> Policy:
    """Q(s, t) = V(s) + c (u(s)·t − ½‖t‖²) less its maximum, for the actor's output u.

    So the greedy action is exactly the actor's. Each of its atoms becomes two: one carries the
    action, and one the ``values`` at ``obs``, as far as these atoms can fit them.
    """
    domain, (atoms, size) = like.actions.domain, actor.centers.shape
    middle, half = unit_scale(domain)
    kernel = like.expansion.kernel.with_metric(actor.transform, actor.origin).with_scale(half)

    def terms(level: Array, slope: Array, square: Array) -> Array:
        """Coefficients of ψ."""
        squares = [] if domain.discrete else [square * ~domain.hot * jnp.ones_like(slope)]
        return jnp.concatenate([level, curvature * slope, *squares], axis=1)

    advantage = terms(jnp.zeros((len(obs), 1)), actor(obs), -curvature / 2)
    level = values - inner(advantage, kernel.features(kernel.vertex(advantage)))
    moment = dot(level - level.mean(), actor.features(frame, obs)) / len(obs)
    value = actor.on(actor.origin, actor.transform, actor.centers, outputs=1)
    value = value.plus(frame, dot(inverse_fisher(actor, frame, obs, _VALUE_RIDGE), moment)[:, None])

    affine = [jnp.concatenate([f.slopes, f.bias[None]]) for f in (value, actor)]
    trend = terms(affine[0], affine[1], -curvature / 2 * (np.arange(size + 1) == size)[:, None])
    centers = jnp.concatenate([actor.centers.T, jnp.tile(middle[:, None], atoms)])
    acting, weights = kernel.toward(centers, curvature * actor.weights)
    f = assembled(
        kernel.replace(trend=trend),
        [acting, centers],
        [weights, value.weights[:, 0] - weights],
        [jnp.ones(atoms, bool)] * 2,
        like.expansion.capacity,
    )
    return like.replace(expansion=f, prior=level.mean())
