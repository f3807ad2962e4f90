"""The least-squares rule: Gauss-Newton steps on the whole buffer.

In the orthonormal features φ(x) = R k(x), a step is a ridge regression on the Bellman targets:

    y = r + γ clip(max Q(s′, ·)),    θ ← (ΦᵀΦ + λI)⁻¹ Φᵀ(y − q₀),    Q = q₀ + (Rᵀθ)·k.

Away from the data Q falls back to the prior q₀, and a high one draws the agent there.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from kqjax.envs.task import Task
from kqjax.learners.agent import Agent, with_expansion
from kqjax.learners.fitted.fitted import Fitted
from kqjax.learners.parts import backups
from kqjax.learners.parts.admission import admit
from kqjax.learners.parts.basis import on_atoms
from kqjax.learners.parts.rows import Rows
from kqjax.learners.replay import Buffer
from kqjax.learners.rounds import evenly_spread, sizes


class LeastSquares(Fitted):
    # A regression is helped by sharing data between actions; a gradient step is slowed by it.
    action_share: ClassVar[float] = 1.5
    backs_up_on_a_grid: ClassVar[bool] = True

    @classmethod
    def defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        steps, seen = given["steps"], task.observations.domain
        period = min(max(steps // 20, 1), 1000)
        found = sizes(task, given, 384 if seen.width <= 3 else 640, period) | {
            "regularizer": 0.2,
            "novelty": 0.01 if seen.width <= 2 else 0.003,
            # An unbounded space never runs out of unknown, so optimism there would never end.
            "optimism": 0.5 if seen.is_bounded else 0.0,
            "optimism_steps": steps * 8 // 10,
            "explore_start": given.get("explore_end", 0.3),
            "explore_end": 0.3,
            "explore_hold": 6,
        }
        return super().defaults(task, given) | found

    @classmethod
    def log_defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        return super().log_defaults(task, given) | {
            "regularizer": 0.01,  # more would drag thinly covered states down to the prior
            "bandwidth_scale": 1.0 if "bandwidth" in given else 0.85,
        }

    def idle_settings(self, task: Task) -> dict[str, str]:
        idle = super().idle_settings(task)
        return idle | ({"optimism_steps": "prior is set"} if self.values.prior is not None else {})

    @property
    def headroom(self) -> int:
        return min(self.approximator.max_capacity // 2, 2 * self.fit_every)

    def consolidate(self, agent: Agent, step: Array, due: Array) -> Agent:
        """One round: admit atoms, sweep, compress."""
        rows, old = Rows.of(agent.buffer), agent.policy
        candidates = _candidates(agent.buffer, self.fit_every, self.spacing(step - 1), step)
        f = admit(old.expansion, candidates, jnp.asarray(self.novelty), self.headroom)
        basis = on_atoms(f, rows, self.regularizer)
        q = self.regression(agent, basis, rows, self.optimism_at(step), basis.weights)
        backup = backups.on_grid(self.values, with_expansion(agent, basis.f), rows)
        fit = q.sweep(self.sweeps, backup, q.start(f.weights, old.prior))
        f, norm = basis.f.replace(weights=fit.summary), jnp.linalg.norm(fit.theta)
        return self.compressed(agent, f, fit.prior, norm, None, q.mean_square(fit), due)


def _candidates(buffer: Buffer, count: int, spacing: Array | int, step: Array) -> Array:
    """Samples since the last fit, and as many from all over the buffer: KOMP may have left gaps."""
    newest = (buffer.added - 1 - spacing * jnp.arange(count)) % buffer.count
    offset = evenly_spread(step // count)
    spread = ((jnp.arange(count) + offset) / count * buffer.count).astype(newest.dtype)
    index = jnp.concatenate([newest, jnp.minimum(spread, buffer.count - 1)])
    return buffer.unpack(buffer.rows[index]).point
