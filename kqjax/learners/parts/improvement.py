"""Improve: move an actor up the slope of the next state's value, around the logged steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.core.settings import UNIT, Settings, setting
from kqjax.learners.parts import effects, sweeps
from kqjax.learners.parts.actor_critic import ActorCritic
from kqjax.learners.parts.basis import Basis
from kqjax.learners.parts.effects import Effects
from kqjax.learners.parts.rows import Rows
from kqjax.learners.parts.state_basis import StateBasis
from kqjax.learners.parts.sweeps import Fit, Regression
from kqjax.rkhs import ridge
from kqjax.rkhs.products import dot, inner

_SWEEPS_A_MOVE = 5  # for the critic to catch up with the actor
_OVERSHOOT = 1.2  # the actor may pass an action's limit, so that a smooth one can stay there
_SCALE = 1.5  # steps and noise are in this many of the actor's root mean square...
_LEAST_SCALE = 0.2  # ...but no less than this share of half an action's range
_TINY = 1e-30


class Counterfactual(NamedTuple):
    """Each logged step, under another action."""

    reward: Array
    next_kernel: Array  # in blocks
    gradient: Array  # [rows, q] of r + γV(s′) in that action


class Objective(NamedTuple):
    discount: Array
    trace_decay: float
    bounds: tuple[Array, Array]  # of a value


class Improvement(Settings):
    action_step: float = setting(0.25, float, UNIT)
    action_smoothing: float = setting(0.2, float, "[0, inf)")

    def run(
        self,
        critic: Regression[StateBasis],
        actor: Basis,
        rows: Rows,
        start: ActorCritic,
        objective: Objective,
        sweep_count: int,
        step_share: Array,
        key: Array,
    ) -> tuple[Fit, Array, Array]:
        """The critic's fit, the actor's targets, and Q's mean curvature in the actions."""
        t, kernel, linked = rows.steps, actor.f.kernel, rows.linked
        taken = (t.action - kernel.middle) / (kernel.actions.extent / 2)
        moves = dot(t.next_obs - t.obs, kernel.metric(t.obs.shape[1]))
        model = effects.estimate(critic.basis, rows, moves, taken)
        onward = jnp.where(t.terminal, 0, objective.discount)

        def move(number: Array, carry: tuple) -> tuple:
            action, fit, scratch, _ = carry
            scale, best = action_scale(action, rows), jnp.clip(action, -1, 1)
            # Judged under noise, a policy keeps away from the edge of a cliff.
            noise = jax.random.normal(jax.random.fold_in(key, 3 + number), action.shape)
            tried = jnp.clip(best + self.action_smoothing * scale * noise, -1, 1)
            other = counterfactual(
                critic.basis, model, rows, fit.summary, onward, taken, tried, scratch
            )
            # The further an action was from the actor's, the less its sequel says of the policy.
            apart = jnp.mean(((best - taken) / scale) ** 2, axis=1)
            trace = jnp.where(linked, objective.trace_decay * jnp.exp(-apart), 0)

            def backup(weights: Array, prior: Array) -> Array:
                value = prior + ridge.times(other.next_kernel, weights, rows.used)
                one_step = other.reward + onward * sweeps.clipped(value, objective.bounds, prior)
                return sweeps.returns((1 - trace) * one_step + trace * t.reward, onward * trace)

            fit = critic.sweep(_SWEEPS_A_MOVE, backup, fit)
            moved = action + self.action_step * step_share * scale * _shortened(other, rows)
            moved = jnp.clip(moved, -_OVERSHOOT, _OVERSHOOT)
            found = (moved, _curvature(other, tried - best, rows))
            return actor.fitted(actor.solve(moved)), fit, other.next_kernel, found

        scratch = jnp.zeros_like(critic.basis.features)
        first = (start.action, critic.fit(start.value), scratch, (start.action, jnp.zeros(())))
        _, fit, _, found = lax.fori_loop(0, -(-sweep_count // _SWEEPS_A_MOVE), move, first)
        return fit, *found


def action_scale(action: Array, rows: Rows) -> Array:
    """The unit of steps and noise, in half ranges: small where the actor's actions are."""
    square = jnp.mean(jnp.clip(action, -1, 1) ** 2, axis=0, where=rows.filled[:, None])
    return jnp.clip(_SCALE * jnp.sqrt(square), _LEAST_SCALE, 1)


def _shortened(other: Counterfactual, rows: Rows) -> Array:
    """The gradients, all shorter than 1, or a few cliffs would decide everything."""
    length = jnp.sqrt(jnp.mean(other.gradient**2, axis=1, keepdims=True)) + _TINY
    usual = jnp.exp(jnp.mean(jnp.log(length), where=rows.filled[:, None]))
    return other.gradient / (length + usual)


def _curvature(other: Counterfactual, noise: Array, rows: Rows) -> Array:
    """How fast the gradient falls as the noise moves the action."""
    shift = jnp.where(rows.filled[:, None], noise, 0)
    fall = -jnp.sum(other.gradient * (shift - shift.sum(0) / rows.used))
    return fall / (jnp.sum(shift**2) + _TINY)


def counterfactual(
    critic: Basis,
    model: Effects,
    rows: Rows,
    weights: Array,
    onward: Array,
    taken: Array,
    tried: Array,
    scratch: Array,
) -> Counterfactual:
    """Under the actions ``tried``. ``scratch`` is written over with the kernel."""
    kernel = critic.f.kernel
    centers = kernel.embedded_atoms(critic.f.centers)[0]
    real, change, discount = map(
        ridge.in_blocks, (kernel.embed(rows.steps.next_obs), tried - taken, onward)
    )

    def add_block(i: Array, blocks: Counterfactual) -> Counterfactual:
        slopes = model.slopes_at(i)
        shift = inner(slopes.mT, change[i][:, None])
        z = real[i] + shift[:, :-1]
        k, falloff = kernel.radial(z, centers)
        of_value = kernel.gradient(falloff, weights, z, centers) * discount[i][:, None]
        gradient = inner(slopes[..., :-1], of_value[:, None]) + slopes[..., -1]
        block = Counterfactual(shift[:, -1], k, gradient)
        return jax.tree.map(lambda x, y: ridge.put(x, i, y), blocks, block)

    empty = Counterfactual(jnp.zeros_like(discount), scratch, jnp.zeros_like(change))
    found = ridge.over_blocks(rows.used, add_block, empty)
    return Counterfactual(
        rows.steps.reward + found.reward.ravel() + inner(tried**2 - taken**2, model.cost),
        found.next_kernel,
        found.gradient.reshape(tried.shape) + 2 * tried * model.cost,
    )
