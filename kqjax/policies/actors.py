"""Compressing and merging policies whose action is a sum of kernels and a linear term.

These are the model-based rule's. Their Q says little of other actions than the best, so the new
policy is a regression on the actions themselves.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from kqjax.policies.policy import Policy, greedy_codes
from kqjax.policies.teaching import Lessons
from kqjax.rkhs.expansion import from_atoms
from kqjax.rkhs.kernels import Kernel
from kqjax.rkhs.products import dot

_STEPS, _BATCH, _RATE = 3000, 256, 0.02
_RIDGE = 1e-4  # a row
_MERGING = 0.01  # of that ridge, where no gradient steps follow
_SATURATED = 1.5  # how far past an action's limit an output is still followed
_RIPPLE = 0.1  # of the values' spread: what Q's curvature may add to a value that is only linear
_NARROW = 32  # half ranges to a bandwidth: an atom then adds next to nothing to the value


def smaller(teacher: Policy, atoms: int, obs: np.ndarray, seed: int) -> Policy:
    """With all its atoms spent on the action at ``obs``. Its value is only linear."""
    f, size, half = teacher.expansion, obs.shape[1], _half(teacher)
    embedded, psi = f.kernel.embedded_atoms(f.centers)
    terms, trend = np.asarray(psi * f.weights, float).T, _trend(teacher)
    gain = np.asarray(f.kernel.scale) / half / _curvature(teacher)
    pushes, affine = (x[:, 1 : 1 + len(half)] * gain for x in (terms, trend))
    own = np.flatnonzero(pushes.any(1))
    kernel, centers, weights = (
        f.kernel,
        np.asarray(f.points)[own, :size],
        np.r_[pushes[own], affine],
    )
    if atoms < len(own):
        outputs = np.asarray(dot(_features(kernel, centers, obs), weights)).clip(
            -_SATURATED, _SATURATED
        )
        chosen = [seed % len(own)]
        while len(chosen) < atoms:  # each the furthest from those before
            apart = (
                (np.asarray(embedded)[:, own, None] - np.asarray(embedded)[:, None, own[chosen]])
                ** 2
            ).sum(0)
            chosen.append(int(apart.min(1).argmax()))
        start = _ridge(_features(kernel, centers[chosen], obs), outputs, atoms)
        kernel, centers, weights = _descend(kernel, centers[chosen], start, obs, outputs)
    values = teacher.prior + f(np.concatenate([obs, greedy_codes(teacher, obs)], axis=1))
    return _written(teacher, kernel, np.asarray(centers), np.asarray(weights), obs, values, False)


def through(like: Policy, kernel: Kernel, states: np.ndarray, taught: Lessons) -> Policy:
    """The policy on atoms at ``states`` that has the lessons' best actions and values."""
    centers, obs = np.unique(states, axis=0), np.asarray(taught.obs)
    best = (np.asarray(taught.best) - kernel.middle) / _half(like)
    weights = _ridge(_features(kernel, centers, obs), best, len(centers), _MERGING)
    return _written(like, kernel, centers, weights, obs, np.max(taught.q, axis=(1, 2)), True)


def _half(policy: Policy) -> np.ndarray:
    domain = policy.actions.domain
    return np.where(domain.hot, 1, domain.extent / 2)


def _curvature(policy: Policy) -> np.ndarray:
    """Of Q in each coordinate of ψ, such that the best x is the slope over it. 1 for a choice."""
    domain = policy.actions.domain
    return np.where(domain.hot, 1, -2 * _trend(policy)[-1, -domain.width :])


def _trend(policy: Policy) -> np.ndarray:
    return np.asarray(policy.expansion.kernel.trend, np.float64)  # type: ignore[attr-defined]


def _features(kernel: Kernel, centers: Any, obs: Any) -> Array:
    rows = kernel.radial(kernel.embed(obs), kernel.embed(centers).T)[0]
    return jnp.concatenate([rows, obs - kernel.offset, jnp.ones((len(obs), 1))], axis=1)  # type: ignore[attr-defined]


def _ridge(features: Any, targets: Any, atoms: int, share: float = 1.0) -> np.ndarray:
    """Only the first ``atoms`` weights are held back."""
    x = np.asarray(features, float)
    prior = np.sqrt(share * _RIDGE * len(x)) * np.eye(atoms, x.shape[1])
    padded = np.concatenate([targets, np.zeros((atoms, *np.shape(targets)[1:]))])
    return np.linalg.lstsq(np.concatenate([x, prior]), padded)[0]


@jax.jit
def _descend(
    kernel: Kernel, centers: Array, weights: Array, obs: Array, outputs: Array
) -> tuple[Kernel, Array, Array]:
    spread = obs.std(axis=0)
    units = jnp.concatenate(
        [jnp.ones(len(centers)), 1 / jnp.where(spread > 0, spread, 1), jnp.ones(1)]
    )

    def moved(p: tuple[Array, Array, Array]) -> tuple[Kernel, Array, Array]:
        widened = kernel.widened(jnp.exp(p[0]))
        return widened, centers + spread * p[1], weights + units[:, None] * p[2]

    def loss(p: tuple[Array, Array, Array], rows: Array) -> Array:
        own, at, by = moved(p)
        found, wanted = dot(_features(own, at, obs[rows]), by), outputs[rows]
        # Past a limit, any output that is past it too gives the same action.
        same = (jnp.abs(wanted) >= 1) & (found * jnp.sign(wanted) >= jnp.abs(wanted))
        return jnp.mean(jnp.where(same, 0, optax.huber_loss(found, wanted, delta=0.1)))

    start = tuple(map(jnp.zeros_like, (kernel.bandwidth, centers, weights)))
    return moved(descended(loss, start, len(obs)))


def descended(loss: Any, start: Any, count: int, steps: int = _STEPS) -> Any:
    """Adam on ``loss(parameters, rows)``, for random batches of ``count`` rows."""
    optimizer = optax.adam(optax.warmup_cosine_decay_schedule(0, _RATE, steps // 20, steps))

    def step(carry: tuple[Any, Any], key: Array) -> tuple[tuple[Any, Any], None]:
        rows = jax.random.randint(key, (_BATCH,), 0, count)
        updates, state = optimizer.update(jax.grad(loss)(carry[0], rows), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    keys = jax.random.split(jax.random.key(0), steps)
    return lax.scan(step, (start, optimizer.init(start)), keys)[0][0]


def _written(
    like: Policy,
    kernel: Kernel,
    centers: np.ndarray,
    weights: np.ndarray,
    obs: np.ndarray,
    values: Any,
    value_atoms: bool,
) -> Policy:
    """The policy whose action in half ranges is ``_features`` · ``weights``."""
    domain, count, half = like.actions.domain, len(centers), _half(like)
    curvature = (
        float(
            np.max(
                _curvature(like)
                * (half / np.asarray(like.expansion.kernel.scale)) ** 2
                * ~domain.hot
            )
        )
        or 1.0
    )
    if not value_atoms:
        outputs = np.asarray(_features(kernel, centers, obs)) @ weights
        peaks = np.sum(outputs * outputs.clip(-1, 1) - outputs.clip(-1, 1) ** 2 / 2, axis=1)
        curvature = min(curvature, _RIPPLE * np.std(values) / (peaks.std() + 1e-9)) or curvature
    kernel, unit = kernel.with_scale(half / _NARROW), curvature / _NARROW**2
    squares = np.outer(np.arange(len(weights) - count) == obs.shape[1], -unit / 2 * ~domain.hot)
    trend = np.c_[
        np.zeros(len(squares)),
        unit * _NARROW * weights[count:],
        squares[:, : 0 if domain.discrete else None],
    ]
    middle = np.c_[centers, np.tile(kernel.middle, (count, 1))]
    acting, lengths = map(np.asarray, kernel.toward(jnp.asarray(middle.T), unit * weights[:count]))
    build = functools.partial(from_atoms, kernel.replace(trend=trend))
    draft = like.replace(expansion=build(acting.T, lengths), prior=0 * like.prior)
    rest = values - draft.expansion(np.concatenate([obs, greedy_codes(draft, obs)], axis=1))
    kept = count * value_atoms
    level = _ridge(_features(kernel, centers[:kept], obs), np.asarray(rest), kept, _MERGING)
    trend[:-1, 0] = level[kept:-1]
    f = build(np.r_[acting.T, middle[:kept]], np.r_[lengths, level[:kept]])
    return like.replace(expansion=f, prior=jnp.asarray(level[-1], float))
