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
from kqjax.learners.fitted.effects import Effects
from kqjax.learners.fitted.peaks import Peaks
from kqjax.learners.fitted.regression import Basis, Data
from kqjax.learners.fitted.rounds import Rounds
from kqjax.rkhs import ridge
from kqjax.rkhs.domain import CATEGORY, REAL
from kqjax.rkhs.kernels.matern import Matern, distance
from kqjax.rkhs.products import dot, inner

# Whoever sets one of these has a regression of Q in mind.
_OTHER_SETTINGS = ("prior", "optimism", "optimism_steps", "action_gap", "caution", "misfit_ridge")
_ACTOR_SHARE = 5  # one slot in this many pushes each way
_ACTOR_RIDGE = 0.1
_SWEEPS_A_MOVE = 5
_OVERSHOOT = 1.2  # the aim may pass an action's limit, so that a smooth one can stay there
_LAST_STEP = 0.3  # of action_step, at the end of the run
_CLOSENESS = (
    3.0  # a trace fades by exp(−this × the mean square of its action's distance from the aim)
)
_LEAST_SCALE = 0.2
_VARIETY = 0.0
_GN = 1.0
_PRE = 0


class Own(NamedTuple):
    key: Array
    scale: Array  # of each action, in half ranges: small where the policy's actions are


class _Imagined(NamedTuple):
    """Each logged step, under another action."""

    reward: Array
    next_kernel: Array  # in blocks
    ascent: Array  # [rows, q] the gradient of r + γV(s′) in that action


class ValueGradient(Rounds):
    action_step: float = setting(0.2, float, UNIT)
    action_smoothing: float = setting(0.25, float, "[0, inf)")

    whitening_floor: ClassVar[float] = 1.0

    @classmethod
    def suits(cls, task: Task, given: Mapping[str, Any]) -> bool:
        seen, done = task.observations.domain, task.actions.domain
        steerable = set(done.kinds) == {REAL} and CATEGORY not in seen.kinds
        large = done.dimension > 1 and seen.dimension + done.dimension > 4
        other = any(given.get(name) is not None for name in _OTHER_SETTINGS)
        live = isinstance(task, DeviceTask | HostTask)
        return steerable and large and live and not other and super().suits(task, given)

    @classmethod
    def defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        rate = given.get("explore_end", 0.0)
        return super().defaults(task, given) | {
            "regularizer": 0.03,
            "metric_exponent": 0.3,
            "metric_radius": 0.6,
            "sweeps": 25,
            "trace_decay": 0.7,
            "action_noise": 0.5,
            "pessimism": 1.0,
            "explore_start": rate,
            "explore_end": rate,
        }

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
        if self.values.prior is not None or self.values.softmax_sharpness is not None:
            raise InputError("the value-gradient rule takes no prior and no softmax_sharpness")

    def init(self, task: Task, key: Array) -> Agent:
        return super().init(task, key).replace(own=Own(key, jnp.ones(task.actions.domain.width)))

    def greedy(self, agent: Agent, obs: Array, draws: Array) -> Array:
        """With noise, whose size changes every 200 steps."""
        best, domain = super().greedy(agent, obs, draws), agent.policy.actions.domain
        phase = (agent.buffer.added // 200 * 0.618034) % 1  # the golden ratio spreads them evenly
        size = self.action_noise * (1 + _VARIETY * (2 * phase - 1)) * agent.own.scale
        return jnp.clip(best + size * domain.extent / 2 * draws, domain.low, domain.high)

    def consolidate(self, agent: Agent, step: Array, due: Array) -> Agent:
        """One round: learn the metric, choose atoms, fit the value and the aim, compress."""
        (data, kernel, key), old = self.begin(agent, step), agent.policy
        capacity = old.expansion.capacity
        pairs = max(capacity // _ACTOR_SHARE, 1)
        critic, actor = regression.on_states(
            kernel,
            data,
            (capacity - 2 * pairs, pairs),
            self.novelty,
            (self.regularizer, _ACTOR_RIDGE),
            key,
        )
        start = peaks.read(old.expansion, old.prior, data)
        found, curvature, square = self._improve(agent, data, critic, actor, start, step, key)
        f, prior, norm = peaks.write(critic, actor, data, found, curvature, capacity)
        new = agent.replace(
            policy=old.replace(expansion=f, prior=prior),
            own=Own(agent.own.key, _scale(found.aim, data)),
            loss_sum=agent.loss_sum + 0.5 * square,
            loss_count=agent.loss_count + 1,
        )
        return self.conclude(agent, new, norm, due)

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
        """The new peaks, Q's mean curvature in the actions, and the value's mean square residual."""
        t, filled, kernel = data.steps, data.filled, critic.f.kernel
        assert isinstance(kernel, Matern)
        taken = (t.action - kernel.middle) / (kernel.domain.extent / 2)
        model = effects.estimate(critic, data, dot(t.next_obs - t.obs, kernel.transform), taken)
        low, high = self.values.bounds(agent.rewards, kernel.domain)
        onward, linked = jnp.where(t.terminal, 0, self.values.discount), data.linked
        stride = self.action_step * (1 - (1 - _LAST_STEP) * jnp.minimum(step / self.steps, 1))

        def refit(targets: Array) -> tuple[Array, Array]:
            prior = self.prior(agent, jnp.zeros(()), targets, filled)
            return critic.solve(targets - prior), prior

        def move(number: Array, carry: tuple) -> tuple:
            aim, (theta, prior), targets, _ = carry
            scale, best = _scale(aim, data), jnp.clip(aim, -1, 1)
            # Judged under noise, a policy keeps away from the edge of a cliff.
            noise = jax.random.normal(jax.random.fold_in(key, 3 + number), aim.shape)
            tried = jnp.clip((aim if _PRE else best) + self.action_smoothing * scale * noise, -1, 1)
            other = _imagine(critic, model, data, theta, onward, taken, tried)
            apart = jnp.mean(((best - taken) / scale) ** 2, axis=1)
            trace = jnp.where(linked, self.trace_decay * jnp.exp(-_CLOSENESS * apart), 0)

            def sweep(_: Array, carry: tuple) -> tuple:
                theta, prior = carry[0]
                ahead = prior + ridge.times(other.next_kernel, critic.weights(theta), data.used)
                imagined = other.reward + onward * jnp.clip(ahead, low, high)
                own = (1 - trace) * imagined + trace * t.reward
                targets = regression.returns(own, onward * trace)
                return refit(targets), targets

            fit, targets = lax.fori_loop(0, _SWEEPS_A_MOVE, sweep, ((theta, prior), targets))
            # Long gradients are shortened, or a few cliffs would decide everything.
            length = jnp.sqrt(jnp.mean(other.ascent**2, axis=1, keepdims=True)) + 1e-30
            usual = jnp.exp(jnp.mean(jnp.log(length), where=filled[:, None]))
            moved = aim + stride * scale * other.ascent / (_GN * length + (2 - _GN) * usual)
            moved = jnp.clip(moved, -_OVERSHOOT, _OVERSHOOT)
            # How fast the gradient falls as the noise moves the action.
            shift = jnp.where(filled[:, None], tried - best, 0)
            curvature = -jnp.sum(other.ascent * (shift - shift.sum(0) / data.used))
            curvature /= jnp.sum(shift**2) + 1e-30
            return actor.fitted(actor.solve(moved)), fit, targets, (moved, curvature)

        first = (start.aim, refit(start.value), start.value, (start.aim, jnp.zeros(())))
        moves = -(-self.sweeps // _SWEEPS_A_MOVE)
        _, (theta, prior), targets, (moved, curvature) = lax.fori_loop(0, moves, move, first)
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
) -> _Imagined:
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

    empty = _Imagined(*map(jnp.zeros_like, (discount, critic.features, change)))
    found = ridge.over_blocks(data.used, add_block, empty)
    return _Imagined(
        data.steps.reward + found.reward.ravel() + inner(tried**2 - taken**2, model.cost),
        found.next_kernel,
        found.ascent.reshape(tried.shape) + 2 * tried * model.cost,
    )
