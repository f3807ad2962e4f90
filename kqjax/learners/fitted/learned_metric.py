"""The learned-metric rule: least squares, with a kernel that is itself learned from Q.

Each round learns a metric from the last Q's gradients, chooses atoms under it afresh, factorizes
once, and then sweeps: a ridge regression on λ-returns, with the best action in closed form.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kqjax.core.settings import setting
from kqjax.envs.task import Task
from kqjax.learners.agent import Agent
from kqjax.learners.fitted import metric_defaults
from kqjax.learners.fitted.metric_rounds import MetricRounds
from kqjax.learners.parts import backups
from kqjax.learners.parts.basis import QBasis, coefficients, for_q
from kqjax.learners.parts.rows import Rows
from kqjax.learners.parts.sweeps import Fit
from kqjax.rkhs.kernels import Kernel
from kqjax.rkhs.products import dot

_WHITENING_FLOOR = 0.01  # keeps observations that repeat each other from being blown up
_POSTERIOR_SAMPLES = 4  # enough for a rough standard error
_GOALS_FOUND = 5  # once this many episodes have terminated, optimism has nothing left to find
_OPTIMISTIC_RATE = 0.3  # of random actions, on top of ρ, while optimism is highest
_MOST_UNEXPLAINED = 0.15  # or a strong ridge would cause the misfit that calls for it
_SAFE_NOISE = 1.5  # times the noise, while no episode has ever terminated
_LEAST_SPREAD = 0.2  # of half an action's range, so that the noise never dies out


class Own(NamedTuple):
    key: Array
    residual: Array  # the last fit's root mean square
    unexplained: Array  # its square, as a share of the targets' variance
    spread: Array  # of each coordinate of the greedy action, which scales the noise
    optimism: Array  # the weight of the optimistic prior


class LearnedMetric(MetricRounds):
    misfit_ridge: float = setting(1.5, float, "[0, inf)")
    action_gap: float = setting(0.5, float, "[0, 1)")
    caution: float = setting(0.0, float, "[0, inf)")

    rounds_on_a_log: ClassVar[int] = 6

    @classmethod
    def defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        return super().defaults(task, given) | metric_defaults.in_training(task, given)

    @classmethod
    def log_defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        return super().log_defaults(task, given) | metric_defaults.on_a_log(task, given)

    def init(self, task: Task, key: Array) -> Agent:
        unexplained = jnp.full((), 0.02, float)  # a typical share, for the first round's ridge
        spread, zero = jnp.zeros(task.actions.domain.width), jnp.zeros(())
        return super().init(task, key).replace(own=Own(key, zero, unexplained, spread, zero))

    def extra_rate(self, agent: Agent) -> Array:
        return _OPTIMISTIC_RATE * agent.own.optimism

    def greedy(self, agent: Agent, obs: Array, draws: Array) -> Array:
        """With noise in proportion to the actions' own spread, so fine control gets little."""
        best, domain = super().greedy(agent, obs, draws), agent.policy.actions.domain
        if domain.discrete:
            return best
        scale = self.action_noise * jnp.maximum(agent.own.spread, _LEAST_SPREAD * domain.extent / 2)
        noisy = domain.snap(jnp.clip(best + scale * draws, domain.low, domain.high))
        return jnp.where(domain.hot, best, noisy)

    def consolidate(self, agent: Agent, step: Array, due: Array) -> Agent:
        """One round: select rows and learn the metric, choose atoms, sweep, compress."""
        (rows, key), old = self.begin(agent, step), agent.policy.expansion
        kernel = self.kernel_for(agent, rows, step, _WHITENING_FLOOR, key)
        ridge = self.regularizer + self.misfit_ridge * agent.own.unexplained
        kept = (old.points, old.live & self.is_frozen(agent, step))
        basis = for_q(kernel, rows, old.capacity, self.novelty, ridge, key, kept)

        goals = rows.steps.terminal.sum()
        optimism = self.optimism_at(step) * jnp.maximum(1 - goals / _GOALS_FOUND, 0)
        q = self.regression(agent, basis, rows, optimism, basis.at_next_states)
        trace, errors = self._traces(agent, rows), self._errors(agent, basis, key)
        backup = backups.at_vertex(self.values, agent, rows, kernel, trace, self.action_gap, errors)
        start = q.start(coefficients(old, rows.steps.next_obs, rows.used), agent.policy.prior)
        fit = q.sweep(self.sweeps, backup, start)

        f, square = basis.f.replace(weights=basis.weights(fit.theta)), q.mean_square(fit)
        own = Own(agent.own.key, *_statistics(kernel, rows, fit, square), optimism)
        return self.compressed(agent, f, fit.prior, jnp.linalg.norm(fit.theta), own, square, due)

    def _traces(self, agent: Agent, rows: Rows) -> Array:
        """A random action says nothing of the policy, but in the warm-up there is nothing else."""
        steps = agent.buffer.added - rows.used + rows.times
        random = rows.steps.exploratory & (steps >= self.warmup_steps)
        return jnp.where(rows.linked & ~jnp.roll(random, -1), self.trace_decay, 0)

    def _errors(self, agent: Agent, basis: QBasis, key: Array) -> Array:
        """Samples from the regression's posterior show how far each Q(s′, ·) may be off."""
        normal = jax.random.normal(jax.random.fold_in(key, 3), (len(basis.psi), _POSTERIOR_SAMPLES))
        samples = basis.at_next_states(dot(basis.inverse.T, normal))
        return samples * self.caution * agent.own.residual


def _statistics(kernel: Kernel, rows: Rows, fit: Fit, square: Array) -> tuple[Array, Array, Array]:
    """``Own``'s residual, unexplained and spread."""
    variance = jnp.var(fit.targets, where=rows.filled)
    unexplained = jnp.where(variance > 0, jnp.minimum(square / variance, _MOST_UNEXPLAINED), 0)
    spread = jnp.std(kernel.vertex(fit.summary), axis=0, where=rows.filled[:, None])
    return (
        jnp.sqrt(square),
        unexplained,
        spread * jnp.where(rows.steps.terminal.any(), 1, _SAFE_NOISE),
    )
