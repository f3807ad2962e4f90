"""A controller that tracks: tuned in plants whose gain, delay and load differ from the model's.

It starts from the best PI controller of a grid, or from the logger's own law. Levenberg and
Marquardt's method then lowers the cost of a fixed batch of rollouts, so the start is its floor.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kqjax.engines.engine import plainly_jitted
from kqjax.learners.imagination.returns import discounted_sums
from kqjax.offline import trials
from kqjax.offline.law import Law, error_directions, pi_law, spread_of
from kqjax.offline.plant import Plant, Setting
from kqjax.offline.segments import Steps
from kqjax.offline.trials import LONGEST, SEGMENTS, Course, Nudges, Trial, Variation
from kqjax.policies.actor import Actor
from kqjax.rkhs.domain import REAL
from kqjax.rkhs.products import dot

_SMALL_STEP = 0.05  # of a drawn one
# The PI's grid: the steps of a step response that its gains invert, a factor on them, and its rate.
_GRID = (3, 12, 48), 2.0 ** np.arange(-3, 4), (1 / 2, 1 / 8, 1 / 32, 1 / 128)
# A squared error pulls ever less near the set point, and leaves offsets and small swings. So a
# power of the cost is taken, which has the same best steady state. It is rounded off within _NEAR.
_POWER, _NEAR = 0.25, 0.001
_FAILED = 3.0  # the cost of each step after a termination: that of an error of ten deviations
_ITERATIONS, _DONE = 30, 5e-4  # it stops sooner once an iteration gains less than this share
_RIDGE = 3e-4  # on a move of the law that changes the action by a half range


class Batch(NamedTuple):
    course: Course
    variation: Variation
    weights: Any  # of each rollout's cost


def applies(setting: Setting) -> bool:
    """An angle that wraps has no linear law, and a choice has no integral."""
    goal = setting.goal
    is_real = set(setting.actions.kinds) == {REAL}
    return bool(is_real and goal and goal.tracked and not any(x.turn for x in goal.tracked))


def batch(world: Plant, like: Actor, steps: Steps, robustness: float) -> Batch:
    """A third keep the logged set points, a third hold the plant near where it is, and the rest
    go anywhere in its range."""
    assert like.loops
    rng, lanes, loops = np.random.default_rng(0), np.arange(SEGMENTS) % 3, like.loops
    course = Course.of(steps, like.memory.hold if like.memory else 1)
    starts = np.where(lanes == 1, rng.integers(len(steps.row), size=SEGMENTS), course.starts)
    present = steps.obs[starts][:, None, loops.readings]
    wanted = rng.uniform(loops.low, loops.high, (SEGMENTS, 2, len(loops.low)))
    wanted[lanes == 1] = (present + _SMALL_STEP * (wanted - present))[lanes == 1]
    wanted[lanes == 0] = np.nan
    course = course._replace(starts=starts, horizons=np.where(lanes, LONGEST, course.horizons))
    variation = Variation.drawn(world, rng, robustness)._replace(set_points=wanted)
    return Batch(course, variation, np.ones(SEGMENTS))


def _costs(world: Plant, trial: Trial) -> tuple[Array, Array]:
    """Each step's cost, and terms whose Gauss-Newton matrix stands in for its Hessian."""
    goal, memory = world.setting.goal, world.setting.memory
    assert goal
    reading = memory.reading(trial.obs, jnp) if memory else trial.obs
    moves = jnp.diff(trial.actions, axis=0, prepend=trial.actions[:1])
    cost = -goal(reading, trial.actions, moves, jnp)
    terms = jnp.concatenate(goal.terms(reading, trial.actions, moves), -1)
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
        rollouts.course._replace(horizons=np.full(SEGMENTS, LONGEST)),
        Variation.none(world),
    )
    usual = np.asarray(world.rows.steps.action)[: world.rows.used].mean(axis=0)

    readings = np.array(like.loops.readings)

    def under(action: np.ndarray) -> np.ndarray:
        held = Nudges(np.broadcast_to(action, (LONGEST, *calm.load.shape)), 0.0)
        obs = np.asarray(trials.closed_loop(world, like, course, calm, held).obs)
        return obs[..., readings].mean(axis=1)

    steps, span = trials.LOAD * np.eye(len(usual)), np.asarray(like.loops.high - like.loops.low)
    response = np.stack([under(usual + x) - under(usual - x) for x in steps], -1) / trials.LOAD / 2
    inverses = np.linalg.pinv(response / span[:, None], rcond=0.01) / span
    laws = (pi_law(like, x * inverses[n], rate, usual) for n, x, rate in itertools.product(*_GRID))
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
    rollouts = rollouts._replace(weights=1 / (costs + costs.mean() / 4 + 1e-30) / SEGMENTS)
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
        # The matrix overstates the curvature of a root, so longer steps are tried too.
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
    loops, spread = like.loops, spread_of(obs)
    inputs = (np.eye(len(spread)) / spread)[np.isfinite(spread)]
    errors = error_directions(like)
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
    values = discounted_sums(jnp.nan_to_num(trial.rewards), jnp.full(known.shape, discount))
    known[LONGEST // 4 :] = False  # later steps see too little of what follows
    atoms = policy.critic.replace(weights=jnp.ones_like(policy.critic.weights))
    critic = atoms.refitted(trial.obs[known], np.asarray(values)[known, None])
    largest = np.maximum(2 * np.nanmax(np.abs(trial.sums), axis=(0, 1)), loops.high - loops.low)
    return policy.replace(
        critic=critic,
        curvature=jnp.full_like(policy.curvature, np.nanstd(trial.rewards) + 1e-30),
        loops=loops.replace(largest_sum=jnp.asarray(largest, float)),
    )
