"""The controller: a small kernel network, its natural gradient step, and its form as a policy."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.learners.model.network import Frame, Network, adam_direction
from kqjax.learners.model.regression import linear_fit
from kqjax.policies.actor import Actor
from kqjax.rkhs import ridge
from kqjax.rkhs.additive import Additive
from kqjax.rkhs.domain import CATEGORY, WHOLE, Domain
from kqjax.rkhs.products import dot

_DAMPING = 1e-2  # of the natural gradient; with much less, rare states get wild actions
_VALUE_RIDGE = 1e-4  # a row, where the critic is written into the policy
# Adam's rates, as shares of the natural gradient's, which leads.
_METRIC_RATE, _ATOM_RATE = 0.13, 0.33
_FULL_STEP = 0.03  # a natural gradient that is shorter than this takes a shorter step
_OVERSHOOT = 1.5  # an output may pass an action's limit, so that a smooth one can stay there
_RECALL = 0.1  # how hard an output beyond that is pulled back
_SHARPNESS = 3.0  # of the softmax that stands in for a choice in gradients


def action_of(output: Array, domain: Domain, is_relaxed: Array | bool = False) -> Array:
    """The action in unit form. Gradients pass rounding and choosing as if those were soft.

    If it ``is_relaxed``, near ties among choices are blended. The model's slope at a choice itself
    says little of the others, but its slope between two tells which is better.
    """
    soft = jnp.clip(output, -1, 1)
    if not {CATEGORY, WHOLE} & set(domain.kinds):
        return soft
    middle, half = domain.unit_scale
    hard = (domain.snap(middle + half * soft) - middle) / half
    if CATEGORY in domain.kinds:
        hard = jnp.where(domain.hot, domain.encode(domain.decode(output)), hard)
        shares = [jax.nn.softmax(_SHARPNESS * output[..., span]) for span in domain.spans]
        soft = jnp.where(domain.hot, jnp.concatenate(shares, -1), soft)
        hard = jnp.where(domain.hot & is_relaxed, soft, hard)
    return soft + lax.stop_gradient(hard - soft)


def within_limits(gradient: Array, output: Array, domain: Domain) -> Array:
    """Where to move the ``output``, for this ``gradient`` in the action."""
    if CATEGORY in domain.kinds:  # among choices, only differences matter
        together = (domain.source[:, None] == domain.source) & domain.hot
        gradient -= dot(gradient, jnp.asarray(together / together.sum(1).clip(1), gradient.dtype))
    room = jnp.clip((_OVERSHOOT - jnp.abs(output)) / (_OVERSHOOT - 1), 0, 1)
    beyond = output - jnp.clip(output, -_OVERSHOOT, _OVERSHOOT)
    return gradient * jnp.where(gradient * output > 0, room, 1) - _RECALL * beyond


def inverse_fisher(actor: Network, frame: Frame, obs: Array) -> Array:
    """The damped inverse of the features' mean outer product."""
    features = actor.features(frame, obs)
    root = ridge.invert(ridge.factorize(dot(features.T, features) / len(obs), _DAMPING))
    return dot(root.T, root)


def ascend(
    actor: Network, state: Any, frame: Frame, inverse: Array, obs: Array, wanted: Array, step: Array
) -> tuple[Network, Any]:
    """Move the outputs at ``obs`` toward ``wanted``, by about ``step``.

    The weights take the natural gradient's step. The metric and the atoms take Adam's.
    """
    direction, state = adam_direction(
        lambda f: jnp.sum(f(obs) * wanted) / len(obs), actor, frame, state
    )
    gradient = state.mu.coefficients
    natural = dot(inverse, gradient)
    natural /= _FULL_STEP + jnp.sqrt(jnp.abs(jnp.sum(natural * gradient)) / gradient.shape[1])
    move = direction._replace(coefficients=natural)
    return move.scaled(_METRIC_RATE * step, _ATOM_RATE * step, step).of(actor, frame), state


def as_policy(
    like: Actor, actor: Network, frame: Frame, obs: Array, values: Array, curvature: Array
) -> Actor:
    """With a Q whose maximum is ``values`` at ``obs``, as far as the actor's atoms can fit them."""
    kernels, domain = actor.kernels(obs), like.actions.domain
    output = actor.from_kernels(kernels, obs)
    best = action_of(output, domain)
    level = values - curvature * jnp.sum(output * best - best**2 / 2 * ~domain.hot, axis=1)
    features = jnp.hstack([kernels, frame.linear_features(obs)])
    flat = actor.on(actor.origin, actor.transform, actor.centers, 1).replace(
        bias=level.mean()[None]
    )
    value = flat.plus(frame, linear_fit(features, level[:, None] - flat.bias, _VALUE_RIDGE))
    return like.replace(
        network=one_head(actor),
        critic=one_head(value),
        curvature=jnp.full(domain.width, curvature),
        visited=obs[jnp.arange(len(actor.centers)) * len(obs) // len(actor.centers)],
    )


def one_head(f: Network) -> Additive:
    parts = (f.transform.T[None], f.embed(f.centers).T[None], f.weights[None], f.slopes.T, f.bias)
    return Additive(f.origin, *parts, profile="matern")
