"""The learned-metric rule: least squares, with a kernel that is itself learned from Q.

Each round learns a metric from the last Q's gradients, chooses atoms under it afresh, factorizes
once, and then sweeps: a ridge regression on λ-returns, with the best action in closed form.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kqjax.core.settings import setting
from kqjax.envs.task import Task
from kqjax.learners.agent import Agent
from kqjax.learners.fitted import regression
from kqjax.learners.fitted.data import Data
from kqjax.learners.fitted.regression import Regression
from kqjax.learners.fitted.rounds import Rounds
from kqjax.rkhs.domain import REAL
from kqjax.rkhs.kernels import Matern
from kqjax.rkhs.products import dot, inner

_DOUBTS = 4  # draws from the posterior
_ENDS_OF_HOPE = 5  # once this many episodes have terminated, there is no goal left to find
_HOPEFUL_RATE = 0.3  # of random actions, on top of ρ, while hope is highest
_MOST_UNEXPLAINED = 0.15  # or a strong ridge would cause the misfit that calls for it
_BOLDNESS = 1.5  # times the noise, where no episode has ever terminated
_LEAST_SPREAD = 0.2  # of half an action's range
# Choices differ little in value, and a small error swaps them: so a smooth Q, and wide gaps.
_AMONG_CHOICES = {
    "metric_radius": 0.6,
    "metric_exponent": 0.3,
    "regularizer": 0.04,
    "misfit_ridge": 0.0,
    "caution": 1.0,
    "action_gap": 0.75,
}


class Own(NamedTuple):
    key: Array
    residual: Array  # the last fit's root mean square
    unexplained: Array  # its square, as a share of the targets' variance
    spread: Array  # of each coordinate of the greedy action, which scales the noise
    hopefulness: Array


class LearnedMetric(Rounds):
    misfit_ridge: float = setting(1.5, float, "[0, inf)")
    action_gap: float = setting(0.5, float, "[0, 1)")
    caution: float = setting(0.0, float, "[0, inf)")

    rounds_on_a_log: ClassVar[int] = 6

    @classmethod
    def defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        steps, seen, done = given["steps"], task.observations.domain, task.actions.domain
        # Where the dictionary can cover the whole space, short traces on broad data are best.
        small, bounded = cls.is_small(task), cls.is_bounded(task)
        # Random actions can carry an unbounded state far off, so noise alone explores there.
        roams = small or bounded or set(done.kinds) != {REAL}
        rate = given.get("explore_end", 0.2 if small else 0.1 if roams else 0.0)
        found = super().defaults(task, given) | {
            "regularizer": 0.002 if roams else 0.02,
            "misfit_ridge": 1.5 if roams else 0.0,
            # Gradients say less about each direction when there are many.
            "metric_exponent": 0.5
            if roams
            else round(min(max(5.5 / seen.dimension, 0.35), 0.6), 2),
            "sweeps": 40 if small else 16,
            "trace_decay": 0.4 if small else 0.75,
            "action_gap": 0.5 if roams else 0.0,
            "relative_budget": 1e-3,
            "metric_radius": _radius(task) if bounded else min(_radius(task), 1.2),
            "pessimism": 0.0 if small else 0.5 if roams else 1.0,
            # An unbounded space never runs out of unknown, so hope there would never end.
            "optimism_steps": steps * 6 // 10 if bounded or given.get("optimism") else 0,
            "explore_start": rate,
            "explore_end": rate,
            "explore_hold": 6,
            "settle_until": steps,  # so that an extended run equals a longer one
        }
        if small and not done.discrete:  # the fit is then close enough to bear a long horizon
            discount = float(np.clip(1 - 1 / (task.time_limit or 100), 0.9, 0.997))
            return found | {"discount": discount, "trace_decay": 0.2, "action_gap": 0.75}
        return found | (_AMONG_CHOICES if done.discrete and not small else {})

    @classmethod
    def unexplored_defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        return super().unexplored_defaults(task, given) | {
            "trace_decay": 0.0,  # traces would tie Q to the logged behaviour, which may be poor
            # Errors add up over the horizon, and no new data will show them up.
            "discount": 0.98,
            "action_gap": min(cls.defaults(task, given)["action_gap"], 0.5),
            "forget_beyond": math.inf,  # a log's last rows are no better than its first
            "settle_after": 1.0,
            "sweeps": 40,
            "caution": 1.0,
            "regularizer": 0.01,
            "misfit_ridge": 1.5,
            "metric_exponent": 0.5,
            "metric_radius": _radius(task),
            # No later data will mend an error of the fit, so it gets more atoms.
            "capacity": max(cls.usual_capacity(task), 768),
        }

    def init(self, task: Task, key: Array) -> Agent:
        spread = jnp.zeros(task.actions.domain.width)
        own = Own(key, jnp.zeros(()), jnp.full((), 0.02, float), spread, jnp.zeros(()))
        return super().init(task, key).replace(own=own)

    def extra_rate(self, agent: Agent) -> Array:
        return _HOPEFUL_RATE * agent.own.hopefulness

    def greedy(self, agent: Agent, obs: Array, draws: Array) -> Array:
        """With noise in proportion to the actions' own spread, so fine control gets little."""
        best, domain = super().greedy(agent, obs, draws), agent.policy.actions.domain
        if domain.discrete:
            return best
        scale = self.action_noise * jnp.maximum(agent.own.spread, _LEAST_SPREAD * domain.extent / 2)
        noisy = domain.snap(jnp.clip(best + scale * draws, domain.low, domain.high))
        return jnp.where(domain.hot, best, noisy)

    def consolidate(self, agent: Agent, step: Array, due: Array) -> Agent:
        """One round: learn the metric, choose atoms, fit, compress."""
        data, kernel, key = self.begin(agent, step)
        ridge = self.regularizer + self.misfit_ridge * agent.own.unexplained
        f = agent.policy.expansion
        kept = (f.points, f.live & self.is_settled(agent, step))
        fit = regression.prepare(kernel, data, f.capacity, self.novelty, ridge, key, kept)
        return self.conclude(agent, *self._sweep(agent, data, fit, step, key), due)

    def _sweep(
        self, agent: Agent, data: Data, fit: Regression, step: Array, key: Array
    ) -> tuple[Agent, Array]:
        """The fitted agent, and ‖θ‖, which is the Hilbert norm of Q − q₀."""
        t, filled, linked, kernel = data.steps, data.filled, data.linked, fit.f.kernel
        assert isinstance(kernel, Matern)
        low, high = self.values.bounds(agent.rewards, kernel.domain)
        hopefulness = self.hopefulness(step) * jnp.maximum(1 - t.terminal.sum() / _ENDS_OF_HOPE, 0)
        next_taken = jnp.roll(kernel.features(t.action), -1, axis=0)
        onward = jnp.where(t.terminal, 0, self.values.discount)
        # A random action says nothing of the policy, but in the warm-up there is nothing else.
        warmed = agent.buffer.added - data.used + jnp.arange(len(filled)) >= self.warmup_steps
        trace = jnp.where(linked & ~jnp.roll(t.exploratory & warmed, -1), self.trace_decay, 0)
        # Draws from the regression's posterior show how far each Q(s′, a′) may be off.
        normal = jax.random.normal(jax.random.fold_in(key, 3), (len(fit.psi), _DOUBTS))
        doubts = fit.ahead(dot(fit.inverse.T, normal)) * self.caution * agent.own.residual

        def sweep(_: Array, carry: tuple) -> tuple:
            ahead, prior = carry[:2]
            best = kernel.features(kernel.vertex(ahead))
            value, doubt = inner(ahead, best), inner(doubts, best[:, None])
            shortfall = jnp.roll(jnp.where(linked, value - inner(ahead, next_taken), 0), 1)
            if self.values.softmax_sharpness is not None:
                scores = dot(ahead, kernel.features(agent.policy.search.grid).T)
                value = self.values.smoothed_max(scores, kernel.domain)
            value += prior - jnp.sqrt(inner(doubt, doubt) / _DOUBTS)
            value = jnp.clip(value, low, jnp.maximum(high, prior))
            targets = regression.returns(t.reward + onward * (1 - trace) * value, onward * trace)
            # Advantage learning: worse actions look worse still, and errors swap fewer of them.
            targets -= self.action_gap * shortfall
            prior = self.prior(agent, hopefulness, targets, filled)
            theta = fit.solve(targets - prior)
            return fit.ahead(theta), prior, theta, targets

        ahead = regression.coefficients(agent.policy.expansion, t.next_obs, data.used)
        start = (ahead, agent.policy.prior, fit.f.weights, t.reward)
        ahead, prior, theta, targets = lax.fori_loop(0, self.sweeps, sweep, start)
        square = jnp.mean((targets - prior - fit.fitted(theta)) ** 2, where=filled)
        variance = jnp.var(targets, where=filled)
        unexplained = jnp.where(variance > 0, jnp.minimum(square / variance, _MOST_UNEXPLAINED), 0)
        spread = jnp.std(kernel.vertex(ahead), axis=0, where=filled[:, None])
        spread *= jnp.where(t.terminal.any(), 1, _BOLDNESS)
        f = fit.f.replace(weights=fit.weights(theta))
        return agent.replace(
            policy=agent.policy.replace(expansion=f, prior=prior),
            own=Own(agent.own.key, jnp.sqrt(square), unexplained, spread, hopefulness),
            loss_sum=agent.loss_sum + 0.5 * square,
            loss_count=agent.loss_count + 1,
        ), jnp.linalg.norm(theta)


def _radius(task: Task) -> float:
    """In more dimensions the atoms lie further apart, so the kernel must reach further."""
    return round(math.sqrt(13 / max(task.observations.domain.dimension, 2)), 2)
