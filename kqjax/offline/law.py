"""The numbers of a controller that tracks: a linear law, a few atoms, and its integral's rate."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kqjax.envs.memory import Memory
from kqjax.offline import segments
from kqjax.offline.plant import Setting
from kqjax.offline.segments import Steps
from kqjax.policies.actor import Actor
from kqjax.policies.integral import Loops
from kqjax.rkhs.additive import Additive

_ATOMS = 12
_BEYOND = 0.05  # of its range in the data, by which a set point may leave that
_RATES = 1 / 256, 1.0  # slower, and a load would outlast a trial


class Law(NamedTuple):
    """What is tuned. The actor's output is linear in the first three."""

    slopes: Any  # [actions, inputs]
    bias: Any
    weights: Any  # [atoms, actions]
    log_rate: Any  # [loops]
    log_error: Any

    def on(self, like: Actor) -> Actor:
        assert like.loops
        f = like.network.replace(slopes=self.slopes, bias=self.bias, weights=self.weights[None])
        rate, error = jnp.clip(jnp.exp(self.log_rate), *_RATES), jnp.exp(self.log_error)
        return like.replace(network=f, loops=like.loops.replace(rate=rate, largest_error=error))


def blank(like: Actor, setting: Setting, steps: Steps) -> Actor:
    """With its loops, and with atoms among the present readings, but no law yet."""
    assert setting.goal
    memory = like.memory or Memory(like.observations, like.actions)
    memory = dataclasses.replace(memory, usual=tuple(steps.action.mean(axis=0).tolist()))
    readings = tuple(memory.plain.tolist().index(x.reading) for x in setting.goal.tracked)
    both = steps.obs[:, [readings, setting.set_points]]
    low, span = both.min(axis=(0, 1)), np.ptp(both, axis=(0, 1))
    ends = low - _BEYOND * span, low + (1 + _BEYOND) * span
    loops = Loops(readings, setting.set_points, *ends, 0 * span, span, np.inf + span)

    rng, obs, size = np.random.default_rng(0), steps.obs.copy(), memory.present_size
    obs[:, setting.set_points] = rng.uniform(*ends, (len(obs), len(span)))
    origin, spread, width = obs.mean(axis=0), spread_of(obs), setting.actions.width
    projection = np.eye(size, len(origin)) / spread / np.isfinite(spread[:size]).sum() ** 0.5
    visited = obs[rng.choice(len(obs), _ATOMS)]
    parts = origin, projection[None], (projection @ (visited - origin).T)[None]
    zeros = (np.zeros(x) for x in ((1, _ATOMS, width), (width, len(origin)), width))
    network = Additive(*parts, *zeros, profile="matern")  # type: ignore[call-arg, misc, arg-type]
    critic = network.outputs(np.zeros((width, 1)))
    made = like.replace(memory=memory, loops=loops, network=network, critic=critic, visited=visited)
    return jax.tree.map(lambda x: jnp.asarray(x, float), made)


def spread_of(obs: np.ndarray) -> np.ndarray:
    """Infinite for an input that never moved, of which nothing can be learned."""
    return np.where(np.ptp(obs, axis=0) > 0, obs.std(axis=0), np.inf)


def error_directions(like: Actor) -> np.ndarray:
    """[loops, inputs], which take an observation to each set point less its reading."""
    assert like.loops
    units = np.eye(len(like.network.origin))
    return units[list(like.loops.set_points)] - units[list(like.loops.readings)]


def pi_law(like: Actor, gains: np.ndarray, rate: Any, bias: np.ndarray) -> Law:
    """The PI controller with these ``gains`` [actions, loops] on the errors."""
    assert like.loops
    loops, f = like.loops, like.network
    slopes = gains @ error_directions(like)
    span, rate = np.asarray(loops.high - loops.low), np.clip(rate, *_RATES)
    weights = np.zeros(f.weights.shape[1:])
    return Law(slopes, bias + slopes @ f.origin, weights, np.log(rate) + 0 * span, np.log(span))


def copied(like: Actor, setting: Setting, steps: Steps) -> tuple[Law, float]:
    """The logger's law as a PI with feed-forward, and the share of its moves that this explains.

    A limit or a break hides the logger's sum, so each segment between them has its own level.
    """
    assert like.loops and like.memory
    loops, (middle, half) = like.loops, setting.actions.unit_scale
    action, size = (steps.action - middle) / half, like.memory.present_size
    errors = steps.obs[:, loops.set_points] - steps.obs[:, loops.readings]
    others = np.setdiff1d(np.arange(size), loops.readings)
    is_free = np.abs(action).max(axis=1) < 1 - 1e-6
    segment = segments.runs(steps) + np.cumsum(~is_free)
    table = np.c_[errors, np.cumsum(errors, axis=0) - errors, steps.obs[:, others], action]
    levels = np.array([np.bincount(segment[is_free], x, len(table) * 2) for x in table[is_free].T])
    counts = np.bincount(segment[is_free], minlength=len(table) * 2).clip(1)
    x, y = np.hsplit((table - (levels / counts).T[segment])[is_free], [-len(half)])
    scale = spread_of(np.r_[x, np.zeros((1, x.shape[1]))].round(9))
    found = np.linalg.lstsq(x / scale, y, rcond=1e-4)[0] / scale[:, None]
    gains, summed, rest = np.hsplit(found.T, np.array([1, 2]) * errors.shape[1])
    law = pi_law(like, gains, 0, 0 * half)
    law.slopes[:, others] += rest
    pull = law.slopes[:, loops.set_points]
    rate = np.sum(summed * pull, axis=0) / (np.sum(pull**2, axis=0) + 1e-30)
    bias = np.mean(action - (steps.obs - like.network.origin) @ law.slopes.T, axis=0)
    explained = 1 - np.sum((y - x @ found) ** 2) / np.sum(y**2) if y.any() else 0.0
    return law._replace(bias=bias, log_rate=np.log(np.clip(rate, *_RATES))), explained
