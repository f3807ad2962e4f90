"""The value-gradient rule: several real actions, steered up the slope of the next state's value.

With several actuators, a regression of Q on (s, a) spends its atoms on actions that the policy will
never take, and its slopes drown in the misfit of its level. So a round fits the value of states
alone, and a smooth aim beside it. ``effects`` says where the aim would have led from each logged
step, and which way to move it. ``peaks`` then writes both as one Q.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.core.errors import InputError
from kqjax.core.settings import UNIT, setting
from kqjax.envs.task import DeviceTask, HostTask, Task
from kqjax.learners.agent import Agent
from kqjax.learners.fitted import effects, peaks, regression
from kqjax.learners.fitted.data import Data
from kqjax.learners.fitted.effects import Effects
from kqjax.learners.fitted.peaks import Peaks
from kqjax.learners.fitted.regression import Basis
from kqjax.learners.fitted.rounds import Rounds
from kqjax.rkhs import ridge
from kqjax.rkhs.domain import CATEGORY, REAL
from kqjax.rkhs.kernels.matern import Matern, distance
from kqjax.rkhs.products import dot, inner

# Whoever sets one of these has a regression of Q in mind.
_OTHER_SETTINGS = ("prior", "optimism", "optimism_steps", "action_gap", "caution", "misfit_ridge")
_ACTOR_SHARE = 5  # one slot in this many pushes each way
_ACTOR_RIDGE = 0.05
_SWEEPS_A_MOVE = 5
_OVERSHOOT = 1.2  # the aim may pass an action's limit, so that a smooth one can stay there
_LAST_STEP = 0.05  # of action_step, at the end of the run
_LAST_NOISE = 0.5  # of action_noise, likewise
_FIRST_HORIZON = 0.3  # of 1 / (1 − γ), at the start
_LEAST_SCALE = 0.2  # of half an action's range
_VARIETY = 0.9  # the noise's size swings by this share
_SPELL = 500  # steps with one size of noise


class Own(NamedTuple):
    key: Array
    scale: Array  # of each action, in half ranges: small where the policy's actions are


class _Imagined(NamedTuple):
    """Each logged step, under another action."""

    reward: Array
    next_kernel: Array  # in blocks
    ascent: Array  # [rows, q] the gradient of r + γV(s′) in that action


class ValueGradient(Rounds):
    action_step: float = setting(0.25, float, UNIT)
    action_smoothing: float = setting(0.2, float, "[0, inf)")

    highest_discount: ClassVar[float] = 0.996
    # The atoms are better spent on what the policy does now than on how it once fell.
    usual_rows: ClassVar[int] = 16_000

    @classmethod
    def suits(cls, task: Task, given: Mapping[str, Any]) -> bool:
        seen, done = task.observations.domain, task.actions.domain
        steerable = set(done.kinds) == {REAL} and CATEGORY not in seen.kinds
        # A regression of Q would cover a small space with random actions, unless it has no end.
        better = not cls.is_bounded(task) if cls.is_small(task) else done.dimension > 1
        other = any(given.get(name) is not None for name in _OTHER_SETTINGS)
        live = isinstance(task, DeviceTask | HostTask)
        return steerable and better and live and not other and super().suits(task, given)

    @classmethod
    def defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        rate = given.get("explore_end", 0.0)
        found = super().defaults(task, given)
        horizon = 1 / (1 - given.get("discount", found["discount"]))
        return found | {
            "regularizer": 0.04,
            "metric_exponent": 0.3,
            "metric_radius": 0.5,
            "fits_a_doubling": 16,
            "sweeps": 25,
            # Traces spare V's errors from adding up over a long horizon, but bring in the noise.
            "trace_decay": round(min(max(1 - 2 / horizon**0.5, 0.0), 0.9), 2),
            # The noise of many actuators adds up.
            "action_noise": round(0.8 / task.actions.domain.dimension**0.5, 2),
            "pessimism": 1.0,
            "explore_start": rate,
            "explore_end": rate,
        }

    @classmethod
    def stand_in(cls, changes: Mapping[str, Any]) -> str | None:
        return None if changes.get("softmax_sharpness") in (None, "off") else "learned-metric"

    @classmethod
    def unexplored_defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        raise InputError("the value-gradient rule must try its moves out, so it cannot fit a log")

    def check(self, task: Task, steps: int) -> None:
        super().check(task, steps)
        if set(task.actions.domain.kinds) != {REAL}:
            raise InputError(
                f"the value-gradient rule needs real actions, which {task.name}'s are not all. "
                'Use rule = "learned-metric"'
            )
        if self.values.softmax_sharpness is not None:
            raise InputError(
                'the value-gradient rule takes no softmax_sharpness. Use rule = "learned-metric"'
            )

    def whitening_floor(self, size: int) -> float:
        """Many observations tend to repeat each other, and need more of it."""
        return 1.0 if size <= 12 else 0.1

    def init(self, task: Task, key: Array) -> Agent:
        return super().init(task, key).replace(own=Own(key, jnp.ones(task.actions.domain.width)))

    def greedy(self, agent: Agent, obs: Array, draws: Array) -> Array:
        """With noise of changing size: much finds new ways, and little tests the present one."""
        best, domain = super().greedy(agent, obs, draws), agent.policy.actions.domain
        phase = (agent.buffer.added // _SPELL * 0.618034) % 1  # the golden ratio spreads sizes
        size = self.action_noise * (1 + _VARIETY * (2 * phase - 1)) * agent.own.scale
        return jnp.clip(best + size * domain.extent / 2 * draws, domain.low, domain.high)

    def consolidate(self, agent: Agent, step: Array, due: Array) -> Agent:
        """One round: learn the metric, choose atoms, fit the value and the aim, compress."""
        (data, kernel, key), old = self.begin(agent, step), agent.policy
        f, capacity = old.expansion, old.expansion.capacity
        pairs = max(capacity // _ACTOR_SHARE, 1)
        critic, actor = regression.on_states(
            kernel,
            data,
            (capacity - 2 * pairs, pairs),
            self.novelty,
            # A ridge pulls the aim toward 0 at each move, so it falls with the moves' length.
            (self.regularizer, _ACTOR_RIDGE * self._fading(step, _LAST_STEP)),
            key,
            (f.points[:pairs], f.live[:pairs] & self.is_settled(agent, step)),
        )
        start = peaks.read(f, old.prior, data)
        found, curvature, square = self._improve(agent, data, critic, actor, start, step, key)
        f, prior, norm = peaks.write(critic, actor, data, found, curvature, capacity)
        new = agent.replace(
            policy=old.replace(expansion=f, prior=prior),
            own=Own(agent.own.key, _scale(found.aim, data) * self._fading(step, _LAST_NOISE)),
            loss_sum=agent.loss_sum + 0.5 * square,
            loss_count=agent.loss_count + 1,
        )
        return self.conclude(agent, new, norm, due)

    def _fading(self, step: Array, last: float) -> Array:
        return 1 - (1 - last) * jnp.minimum(step.astype(float) / self.steps, 1)

    def _improve(
        self,
        agent: Agent,
        data: Data,
        critic: Basis,
        actor: Basis,
        start: Peaks,
        step: Array,
        key: Array,
    ) -> tuple[Peaks, Array, Array]:
        """The new peaks, Q's mean curvature in the actions, and the mean square residual."""
        t, filled, kernel = data.steps, data.filled, critic.f.kernel
        assert isinstance(kernel, Matern)
        taken = (t.action - kernel.middle) / (kernel.domain.extent / 2)
        model = effects.estimate(critic, data, dot(t.next_obs - t.obs, kernel.transform), taken)
        low, high = self.values.bounds(agent.rewards, kernel.domain)
        # Where a fall ends the episode, standing still is a trap. So a short horizon comes first,
        # under which it pays to get going. Elsewhere only a long one shows what a fall costs.
        reach = jnp.minimum(_FIRST_HORIZON + (step.astype(float) / self.steps) ** 2, 1)
        reach = jnp.where(t.terminal.any(), reach, 1)
        discount = jnp.maximum(1 - (1 - self.values.discount) / reach, 0)
        onward, linked = jnp.where(t.terminal, 0, discount), data.linked
        stride = self.action_step * self._fading(step, _LAST_STEP)

        def refit(targets: Array) -> tuple[Array, Array]:
            prior = self.prior(agent, self.hopefulness(step), targets, filled)
            return critic.solve(targets - prior), prior

        def move(number: Array, carry: tuple) -> tuple:
            aim, (theta, prior), targets, room, _ = carry
            scale, best = _scale(aim, data), jnp.clip(aim, -1, 1)
            # Judged under noise, a policy keeps away from the edge of a cliff.
            noise = jax.random.normal(jax.random.fold_in(key, 3 + number), aim.shape)
            tried = jnp.clip(best + self.action_smoothing * scale * noise, -1, 1)
            other = _imagine(critic, model, data, theta, onward, taken, tried, room)
            # The further an action was from the aim, the less its sequel says of the policy.
            apart = jnp.mean(((best - taken) / scale) ** 2, axis=1)
            trace = jnp.where(linked, self.trace_decay * jnp.exp(-apart), 0)

            def sweep(_: Array, carry: tuple) -> tuple:
                theta, prior = carry[0]
                ahead = prior + ridge.times(other.next_kernel, critic.weights(theta), data.used)
                imagined = other.reward + onward * jnp.clip(ahead, low, jnp.maximum(high, prior))
                own = (1 - trace) * imagined + trace * t.reward
                targets = regression.returns(own, onward * trace)
                return refit(targets), targets

            fit, targets = lax.fori_loop(0, _SWEEPS_A_MOVE, sweep, ((theta, prior), targets))
            # Long gradients are shortened, or a few cliffs would decide everything.
            length = jnp.sqrt(jnp.mean(other.ascent**2, axis=1, keepdims=True)) + 1e-30
            usual = jnp.exp(jnp.mean(jnp.log(length), where=filled[:, None]))
            moved = aim + stride * scale * other.ascent / (length + usual)
            moved = jnp.clip(moved, -_OVERSHOOT, _OVERSHOOT)
            # How fast the gradient falls as the noise moves the action.
            shift = jnp.where(filled[:, None], tried - best, 0)
            curvature = -jnp.sum(other.ascent * (shift - shift.sum(0) / data.used))
            curvature /= jnp.sum(shift**2) + 1e-30
            return (
                actor.fitted(actor.solve(moved)),
                fit,
                targets,
                other.next_kernel,
                (moved, curvature),
            )

        room = jnp.zeros_like(critic.features)
        first = (start.aim, refit(start.value), start.value, room, (start.aim, jnp.zeros(())))
        moves = -(-self.sweeps // _SWEEPS_A_MOVE)
        _, (theta, prior), targets, _, (moved, curvature) = lax.fori_loop(0, moves, move, first)
        square = jnp.mean((targets - prior - critic.fitted(theta)) ** 2, where=filled)
        return Peaks(targets, moved), curvature, square


def _scale(aim: Array, data: Data) -> Array:
    square = jnp.mean(jnp.clip(aim, -1, 1) ** 2, axis=0, where=data.filled[:, None])
    return jnp.clip(1.5 * jnp.sqrt(square), _LEAST_SCALE, 1)


def _imagine(
    critic: Basis,
    model: Effects,
    data: Data,
    theta: Array,
    onward: Array,
    taken: Array,
    tried: Array,
    room: Array,
) -> _Imagined:
    """``room`` is written over with the kernel."""
    kernel, weights = critic.f.kernel, critic.weights(theta)
    assert isinstance(kernel, Matern)
    centers = kernel.table(critic.f.centers)[: len(kernel.offset)]
    pulls = jnp.concatenate([centers * weights, weights[None]]).T
    real, change, discount = map(
        ridge.in_blocks, (kernel.embed(data.steps.next_obs), tried - taken, onward)
    )

    def add_block(i: Array, blocks: _Imagined) -> _Imagined:
        slopes = model.slopes_at(i)
        shift = inner(slopes.mT, change[i][:, None])
        z = real[i] + shift[:, :-1]
        r = distance(z, centers)
        falloff = jnp.exp(-r)
        sums = dot(falloff, pulls)  # ∇κ is 3 exp(−r) (center − z)
        gradient = 3 * (sums[:, :-1] - sums[:, -1:] * z) * discount[i][:, None]
        ascent = inner(slopes[..., :-1], gradient[:, None]) + slopes[..., -1]
        block = _Imagined(shift[:, -1], (1 + r) * falloff, ascent)
        return jax.tree.map(lambda x, y: ridge.put(x, i, y), blocks, block)

    empty = _Imagined(jnp.zeros_like(discount), room, jnp.zeros_like(change))
    found = ridge.over_blocks(data.used, add_block, empty)
    return _Imagined(
        data.steps.reward + found.reward.ravel() + inner(tried**2 - taken**2, model.cost),
        found.next_kernel,
        found.ascent.reshape(tried.shape) + 2 * tried * model.cost,
    )
