"""The least-squares rule: Gauss-Newton steps on the whole buffer.

In the orthonormal features φ(x) = R k(x), a step is a ridge regression on the Bellman targets:

    y = r + γ clip(max Q(s′, ·)),    θ ← (ΦᵀΦ + λI)⁻¹ Φᵀ(y − q₀),    Q = q₀ + (Rᵀθ)·k.

Away from the data Q falls back to the prior q₀, and a high one draws the agent there.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from kqjax.core.errors import InputError
from kqjax.core.settings import COUNT, COUNT_OR_ZERO, UNIT, setting
from kqjax.envs.task import Task
from kqjax.learners.agent import Agent
from kqjax.learners.parts.admission import admit
from kqjax.learners.parts.basis import on_atoms
from kqjax.learners.parts.rows import Rows
from kqjax.learners.replay import Buffer
from kqjax.learners.rounds import InRounds, concluded, evenly_spread, schedule
from kqjax.learners.rule import Rule
from kqjax.rkhs import ridge
from kqjax.rkhs.komp import prune
from kqjax.rkhs.products import dot

_LONGEST_PERIOD = 1000  # steps; on a log it only scales the number of candidate atoms


class LeastSquares(InRounds, Rule):
    sweeps: int = setting(40, int, COUNT)
    novelty: float = setting(0.003, float, "[0.00001, 1)")  # ν
    relative_budget: float = setting(1e-4, float, "[0, 1)")
    optimism: float = setting(0.5, float, "[0, inf)")
    optimism_steps: int = setting(0, int, COUNT_OR_ZERO, traced=True)
    pessimism: float = setting(0.0, float, UNIT)

    # A regression is helped by sharing data between actions; a gradient step is slowed by it.
    action_share: ClassVar[float] = 1.5
    backs_up_on_a_grid: ClassVar[bool] = True
    if_diverged: ClassVar[str] = "Raise regularizer"
    if_full: ClassVar[tuple[str, str]] = ("fits", "novelty")

    def init(self, task: Task, key: Array) -> Agent:
        return self.new_agent(self.approximator.policy(task, self.action_share, self.values.prior))

    def update(self, agent: Agent, step: Array, due: Array) -> Agent:
        """One round: admit atoms, factorize once, sweep, and compress."""
        rows, old = Rows.of(agent.buffer), agent.policy
        candidates = _candidates(agent.buffer, self.fit_every, self.spacing(step - 1), step)
        f = admit(old.expansion, candidates, jnp.asarray(self.novelty), self.headroom)
        basis, backup = (
            on_atoms(f, rows, self.regularizer),
            self._backup(agent.with_expansion(f), rows),
        )

        def sweep(_: Array, last: tuple[Array, ...]) -> tuple[Array, ...]:
            targets = backup(*last[:2])
            prior = self._prior(agent, targets, rows.filled, step)
            theta = basis.solve(targets - prior)
            return basis.weights(theta), prior, theta, targets

        start = (f.weights, old.prior, jnp.zeros_like(f.weights), jnp.zeros(len(rows.filled)))
        weights, prior, theta, targets = lax.fori_loop(0, self.sweeps, sweep, start)
        square = jnp.mean((targets - prior - basis.fitted(theta)) ** 2, where=rows.filled)
        sound = jnp.isfinite(norm := jnp.linalg.norm(theta))  # the Hilbert norm of Q − q₀
        allowance = jnp.where(due & sound, (self.relative_budget * norm) ** 2, 0)
        f = prune(f.replace(weights=weights), allowance, f.capacity)
        return concluded(agent, old.replace(expansion=f, prior=prior), None, square, sound, due)

    def _backup(self, agent: Agent, rows: Rows) -> Any:
        """From Q's weights and prior to y, with the maximum over the action grid."""
        f, search, t, values = agent.policy.expansion, agent.policy.search, rows.steps, self.values
        low, high = values.bounds(agent.rewards, search.domain)
        by_action = f.kernel.on_grid(f.centers, agent.table, search)
        by_state = ridge.map_blocks(
            lambda obs: f.kernel.leading(obs, f.centers).T, ridge.in_blocks(t.next_obs), rows.used
        )

        def backup(weights: Array, prior: Array) -> Array:
            amplitudes = by_action * weights

            def best(block: Array) -> Array:
                scores = prior + dot(amplitudes, block)
                if values.softmax_sharpness is None:
                    return scores.max(axis=0)
                return values.smoothed_max(scores.T, search.domain)

            # An optimistic prior lifts the upper bound, so that it spreads.
            value = ridge.map_blocks(best, by_state, rows.used).ravel()
            value = jnp.clip(value, low, jnp.maximum(high, prior))
            return t.reward + jnp.where(t.terminal, 0, values.discount * value)

        return backup

    def _prior(self, agent: Agent, targets: Array, filled: Array, step: Array) -> Array:
        """q₀ is optimistic at first, and then keeps the policy on known ground."""
        if self.values.prior is not None:
            return jnp.asarray(self.values.prior, float)
        mean, lowest = (
            jnp.mean(targets, where=filled),
            jnp.min(targets, where=filled, initial=jnp.inf),
        )
        baseline = mean + self.pessimism * (lowest - mean)
        highest = agent.rewards.optimistic(self.values.discount, self.optimism)
        share = jnp.maximum(1 - step * (1 / jnp.maximum(self.optimism_steps, 1)), 0)
        return baseline + share * (highest - baseline)

    @classmethod
    def defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        steps, seen = given["steps"], task.observations.domain
        slots = given.get("capacity", given.get("max_capacity", 384 if seen.width <= 3 else 640))
        found = schedule(task, given, min(max(steps // 20, 1), _LONGEST_PERIOD)) | {
            "capacity": slots,
            "max_capacity": slots,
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
        return {
            "optimism_steps": 0,  # no visit will ever correct an optimistic guess
            "pessimism": 1.0,
            "fit_every": min(given["steps"], _LONGEST_PERIOD),
            "regularizer": 0.01,  # more would drag thinly covered states down to the prior
            "bandwidth_scale": 1.0 if "bandwidth" in given else 0.85,
        }

    def check(self, task: Task, steps: int) -> None:
        super().check(task, steps)
        if self.regularizer == 0:
            raise InputError("a least-squares fit needs a regularizer above 0")

    def idle_settings(self, task: Task) -> dict[str, str]:
        idle = super().idle_settings(task)
        if not self.optimism_steps:
            idle["optimism"] = "optimism_steps is 0"
        if self.values.prior is not None:
            idle |= dict.fromkeys(("optimism", "optimism_steps", "pessimism"), "prior is set")
        return idle

    @property
    def headroom(self) -> int:
        return min(self.approximator.max_capacity // 2, 2 * self.fit_every)

    def workspace(self, slots: int, held_out: int) -> int:
        # The rows' kernels, their features, the next states' kernels, and the candidate atoms'.
        vectors = 3 * (self.rows + ridge.BLOCK) + 8 * self.fit_every
        return super().workspace(slots, held_out) + vectors * slots


def _candidates(buffer: Buffer, count: int, spacing: Array | int, step: Array) -> Array:
    """Samples since the last fit, and as many from all over the buffer: KOMP may have left gaps."""
    newest = (buffer.added - 1 - spacing * jnp.arange(count)) % buffer.count
    offset = evenly_spread(step // count)
    spread = ((jnp.arange(count) + offset) / count * buffer.count).astype(newest.dtype)
    index = jnp.concatenate([newest, jnp.minimum(spread, buffer.count - 1)])
    return buffer.unpack(buffer.rows[index]).point
