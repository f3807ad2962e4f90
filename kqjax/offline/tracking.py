"""A controller that tracks: tuned in plants whose gain, delay and load differ from the model's.

It starts from the best PI controller of a grid, or from the logger's own law. Levenberg and
Marquardt's method then lowers the cost of a fixed batch of rollouts, so the start is its floor.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kqjax.engines.engine import plainly_jitted
from kqjax.envs.memory import Memory
from kqjax.learners.rehearsal.rollouts import returns
from kqjax.offline import stretches, trials
from kqjax.offline.plant import Plant, Setting
from kqjax.offline.stretches import Steps
from kqjax.offline.trials import LONGEST, STRETCHES, Course, Nudges, Trial, Variation
from kqjax.policies.actor import Actor
from kqjax.policies.integral import Loops
from kqjax.rkhs.additive import Additive
from kqjax.rkhs.domain import REAL
from kqjax.rkhs.products import dot

_ATOMS = 12
_SMALL_STEP = 0.05  # of a drawn one
_BEYOND = 0.05  # of its range in the data, by which a set point may leave that
# The PI's grid: the steps of a step response that its gains invert, a factor on them, and its rate.
_GRID = (3, 12, 48), 2.0 ** np.arange(-3, 4), (1 / 2, 1 / 8, 1 / 32, 1 / 128)
_RATES = 1 / 256, 1.0  # slower, and a load would outlast a trial
# A squared error pulls ever less near the set point, and leaves offsets and small swings. So a
# power of the cost is taken, which has the same best steady state. It is rounded off within _NEAR.
_POWER, _NEAR = 0.25, 0.001
_FAILED = 3.0  # the cost of each step after a termination: that of an error of ten deviations
_ITERATIONS, _DONE = 30, 5e-4  # it stops sooner once an iteration gains less than this share
_RIDGE = 3e-4  # on a move of the law that changes the action by a half range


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


class Batch(NamedTuple):
    course: Course
    variation: Variation
    weights: Any  # of each rollout's cost


def applies(setting: Setting) -> bool:
    """An angle that wraps has no linear law, and a choice has no integral."""
    goal = setting.goal
    is_real = set(setting.actions.kinds) == {REAL}
    return bool(is_real and goal and goal.tracked and not any(x.turn for x in goal.tracked))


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
    origin, spread, width = obs.mean(axis=0), _spread(obs), setting.actions.width
    projection = np.eye(size, len(origin)) / spread / np.isfinite(spread[:size]).sum() ** 0.5
    visited = obs[rng.choice(len(obs), _ATOMS)]
    parts = origin, projection[None], (projection @ (visited - origin).T)[None]
    zeros = (np.zeros(x) for x in ((1, _ATOMS, width), (width, len(origin)), width))
    network = Additive(*parts, *zeros, profile="matern")  # type: ignore[call-arg, misc, arg-type]
    critic = network.outputs(np.zeros((width, 1)))
    made = like.replace(memory=memory, loops=loops, network=network, critic=critic, visited=visited)
    return jax.tree.map(lambda x: jnp.asarray(x, float), made)


def _spread(obs: np.ndarray) -> np.ndarray:
    """Infinite for an input that never moved, of which nothing can be learned."""
    return np.where(np.ptp(obs, axis=0) > 0, obs.std(axis=0), np.inf)


def _linear(like: Actor, gains: np.ndarray, rate: Any, bias: np.ndarray) -> Law:
    """The PI controller with these ``gains`` [actions, loops] on the errors."""
    assert like.loops
    loops, f = like.loops, like.network
    slopes = gains @ np.subtract(*np.eye(len(f.origin))[[loops.set_points, loops.readings], :])
    span, rate = np.asarray(loops.high - loops.low), np.clip(rate, *_RATES)
    weights = np.zeros(f.weights.shape[1:])
    return Law(slopes, bias + slopes @ f.origin, weights, np.log(rate) + 0 * span, np.log(span))


def copied(like: Actor, setting: Setting, steps: Steps) -> tuple[Law, float]:
    """The logger's law as a PI with feed-forward, and the share of its moves that this explains.

    A limit or a break hides the logger's sum, so each stretch between them has its own level.
    """
    assert like.loops and like.memory
    loops, (middle, half) = like.loops, setting.actions.unit_scale
    action, size = (steps.action - middle) / half, like.memory.present_size
    errors = steps.obs[:, loops.set_points] - steps.obs[:, loops.readings]
    others = np.setdiff1d(np.arange(size), loops.readings)
    is_free = np.abs(action).max(axis=1) < 1 - 1e-6
    stretch = stretches.runs(steps) + np.cumsum(~is_free)
    table = np.c_[errors, np.cumsum(errors, axis=0) - errors, steps.obs[:, others], action]
    levels = np.array([np.bincount(stretch[is_free], x, len(table) * 2) for x in table[is_free].T])
    counts = np.bincount(stretch[is_free], minlength=len(table) * 2).clip(1)
    x, y = np.hsplit((table - (levels / counts).T[stretch])[is_free], [-len(half)])
    scale = _spread(np.r_[x, np.zeros((1, x.shape[1]))].round(9))
    found = np.linalg.lstsq(x / scale, y, rcond=1e-4)[0] / scale[:, None]
    gains, summed, rest = np.hsplit(found.T, np.array([1, 2]) * errors.shape[1])
    law = _linear(like, gains, 0, 0 * half)
    law.slopes[:, others] += rest
    pull = law.slopes[:, loops.set_points]
    rate = np.sum(summed * pull, axis=0) / (np.sum(pull**2, axis=0) + 1e-30)
    bias = np.mean(action - (steps.obs - like.network.origin) @ law.slopes.T, axis=0)
    explained = 1 - np.sum((y - x @ found) ** 2) / np.sum(y**2) if y.any() else 0.0
    return law._replace(bias=bias, log_rate=np.log(np.clip(rate, *_RATES))), explained


def batch(world: Plant, like: Actor, steps: Steps, robustness: float) -> Batch:
    """A third keep the logged set points, a third hold the plant near where it is, and the rest
    go anywhere in its range."""
    assert like.loops
    rng, lanes, loops = np.random.default_rng(0), np.arange(STRETCHES) % 3, like.loops
    course = Course.of(steps, like.memory.hold if like.memory else 1)
    starts = np.where(lanes == 1, rng.integers(len(steps.row), size=STRETCHES), course.starts)
    present = steps.obs[starts][:, None, loops.readings]
    wanted = rng.uniform(loops.low, loops.high, (STRETCHES, 2, len(loops.low)))
    wanted[lanes == 1] = (present + _SMALL_STEP * (wanted - present))[lanes == 1]
    wanted[lanes == 0] = np.nan
    course = course._replace(starts=starts, horizons=np.where(lanes, LONGEST, course.horizons))
    variation = Variation.drawn(world, rng, robustness)._replace(set_points=wanted)
    return Batch(course, variation, np.ones(STRETCHES))


def _costs(world: Plant, trial: Trial) -> tuple[Array, Array]:
    """Each step's cost, and terms whose Gauss-Newton matrix stands in for its Hessian."""
    goal, memory = world.setting.goal, world.setting.memory
    assert goal
    reading = memory.reading(trial.obs, jnp) if memory else trial.obs
    moves = jnp.diff(trial.actions, axis=0, prepend=trial.actions[:1])
    cost, terms = (
        -goal(reading, trial.actions, moves, jnp),
        goal.terms(reading, trial.actions, moves, jnp),
    )
    if goal.formula:
        terms *= 2**0.5
    else:
        slope = _POWER * (_NEAR**2 + jax.lax.stop_gradient(cost)) ** (_POWER - 1)
        cost, terms = (_NEAR**2 + cost) ** _POWER, terms * jnp.sqrt(2 * slope)[..., None]
    if world.setting.can_end:
        cost, terms = _FAILED + trial.alive * (cost - _FAILED), terms * trial.alive[..., None]
    return cost, terms


@plainly_jitted
def _cost_of_each(world: Plant, trial: Trial) -> Array:
    return jnp.nansum(_costs(world, trial)[0], axis=0)


def _played(world: Plant, policy: Actor, rollouts: Batch) -> np.ndarray:
    trial = trials.closed_loop(world, policy, *rollouts[:2])
    return np.asarray(_cost_of_each(world, trial), float) * rollouts.weights


def tuned_pi(world: Plant, like: Actor, rollouts: Batch) -> Law:
    """Its gains invert the model's step response, so that each loop has its own error."""
    assert like.loops
    course, calm = (
        rollouts.course._replace(horizons=np.full(STRETCHES, LONGEST)),
        Variation.none(world),
    )
    usual = np.asarray(world.rows.steps.action)[: world.rows.used].mean(axis=0)

    def under(action: np.ndarray) -> np.ndarray:
        held = Nudges(np.broadcast_to(action, (LONGEST, *calm.load.shape)), 0.0)
        obs = np.asarray(trials.closed_loop(world, like, course, calm, held).obs)
        return obs[..., like.loops.readings].mean(axis=1)  # type: ignore[union-attr]

    steps, span = trials.LOAD * np.eye(len(usual)), np.asarray(like.loops.high - like.loops.low)
    response = np.stack([under(usual + x) - under(usual - x) for x in steps], -1) / trials.LOAD / 2
    inverses = np.linalg.pinv(response / span[:, None], rcond=0.01) / span
    laws = (_linear(like, x * inverses[n], rate, usual) for n, x, rate in itertools.product(*_GRID))
    return min(laws, key=lambda law: _played(world, law.on(like), rollouts).sum())


@plainly_jitted
def _normal_equations(
    world: Plant, like: Actor, law: Law, basis: Law, rollouts: Batch
) -> tuple[Array, Array]:
    """The cost's gradient along each direction of ``basis``, and the Gauss-Newton matrix."""
    course, variation, weights = rollouts
    weights = weights * (jnp.arange(LONGEST)[:, None] < course.horizons)
    none = Nudges(jnp.zeros((LONGEST, *variation.load.shape)))

    def costs(law: Law) -> tuple[Array, Array]:
        trial = trials.rollout(world, law.on(like), course.starts, variation, none)
        cost, terms = _costs(world, trial)
        return jnp.sum(weights * cost), jnp.ravel(jnp.sqrt(weights)[..., None] * terms)

    gradient, rows = jax.vmap(lambda x: jax.jvp(costs, (law,), (x,))[1])(basis)
    return gradient, dot(rows, rows.T)


def improved(world: Plant, like: Actor, starts: list[Law], rollouts: Batch, steps: Steps) -> Law:
    """From the best of ``starts``. Each rollout's cost is measured against its first one."""
    first = min(starts, key=lambda law: _played(world, law.on(like), rollouts).sum())
    costs = np.abs(_played(world, first.on(like), rollouts))
    rollouts = rollouts._replace(weights=1 / (costs + costs.mean() / 4 + 1e-30) / STRETCHES)
    basis = _basis(like, first, world.setting.without_changes(steps.obs))

    def at(move: np.ndarray) -> Law:
        return jax.tree.map(lambda x, y: x + np.tensordot(move, y, 1), first, basis)

    def loss(move: np.ndarray) -> float:
        return _played(world, at(move).on(like), rollouts).sum() + _RIDGE / 2 * move @ move

    move, damping = np.zeros(len(basis.bias)), 0.1
    least, eye = loss(move), np.eye(len(move))
    for _ in range(_ITERATIONS):
        found = _normal_equations(world, like, at(move), basis, rollouts)
        gradient, matrix = (np.nan_to_num(np.asarray(x, float)) for x in found)
        gradient, matrix = gradient + _RIDGE * move, matrix + _RIDGE * eye
        # The matrix overstates the curvature of a root, so steps of twice the length are tried too.
        tries = [
            (move - length * np.linalg.solve(matrix + x * eye, gradient), x)
            for x, length in itertools.product(damping * np.array([0.1, 1, 10, 100]), (1, 2.5))
        ]
        losses = np.nan_to_num([loss(x) for x, _ in tries], nan=np.inf)
        if (gain := least - losses.min()) > 0:
            (move, damping), least = tries[losses.argmin()], losses.min()
        if gain < _DONE * abs(least):
            break
    return at(move)


def _basis(like: Actor, law: Law, obs: np.ndarray) -> Law:
    """Directions to move a law in, along a first axis. Each changes it by about as much.

    The gain on an error may have to be far higher than that on a reading, so it has its own.
    """
    assert like.loops
    loops, spread = like.loops, _spread(obs)
    inputs = (np.eye(len(spread)) / spread)[np.isfinite(spread)]
    errors = np.subtract(*np.eye(len(spread))[[loops.set_points, loops.readings], :])
    sizes = np.linalg.norm(law.slopes[:, loops.readings], axis=0)
    inputs = np.r_[inputs, 3 * sizes[:, None] * errors]
    zero, found = jax.tree.map(np.zeros_like, law), []
    for action in np.eye(len(law.bias)):
        found += [zero._replace(slopes=np.outer(action, x)) for x in inputs]
        found += [zero._replace(weights=np.outer(x, action)) for x in np.eye(len(law.weights))]
        found.append(zero._replace(bias=action))
    for loop in 3 * np.eye(len(errors)):
        found += [zero._replace(log_rate=loop), zero._replace(log_error=loop)]
    return jax.tree.map(lambda *x: np.stack(x), *found)


def finished(world: Plant, policy: Actor, rollouts: Batch, discount: float) -> Actor:
    """With a critic, and with room for twice the sums that any rollout needed."""
    assert policy.loops
    trial = jax.device_get(trials.closed_loop(world, policy, *rollouts[:2]))
    known, loops = np.isfinite(trial.rewards), policy.loops
    values = returns(jnp.nan_to_num(trial.rewards), jnp.full(known.shape, discount))
    known[LONGEST // 4 :] = False  # later steps see too little of what follows
    atoms = policy.critic.replace(weights=jnp.ones_like(policy.critic.weights))
    critic = atoms.refitted(trial.obs[known], np.asarray(values)[known, None])
    largest = np.maximum(2 * np.nanmax(np.abs(trial.sums), axis=(0, 1)), loops.high - loops.low)
    return policy.replace(
        critic=critic,
        curvature=jnp.full_like(policy.curvature, np.nanstd(trial.rewards) + 1e-30),
        loops=loops.replace(largest_sum=jnp.asarray(largest, float)),
    )
