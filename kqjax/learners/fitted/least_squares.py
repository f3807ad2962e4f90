"""The least-squares rule: Gauss-Newton steps on the whole buffer.

In the orthonormal features φ(x) = R k(x), a step is a ridge regression on the Bellman targets:

    y = r + γ clip(max Q(s′, ·)),    θ ← (ΦᵀΦ + λI)⁻¹ Φᵀ(y − q₀),    Q = q₀ + (Rᵀθ)·k.

Only y changes from one step to the next, so a round factorizes once and sweeps many times. Away
from the data Q falls back to the prior q₀, and a high one draws the agent there.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kqjax.envs.task import Task
from kqjax.learners.agent import Agent, with_expansion
from kqjax.learners.fitted.admission import admit
from kqjax.learners.fitted.fitted import Fitted
from kqjax.learners.replay import Buffer
from kqjax.rkhs import ridge
from kqjax.rkhs.expansion import kernel_row, refresh
from kqjax.rkhs.products import dot
from kqjax.rkhs.ridge import BLOCK, over_blocks, put


class LeastSquares(Fitted):
    """Store every step, and fit once in ``fit_every``."""

    # A regression is helped by sharing data between actions; a gradient step is slowed by it.
    action_share: ClassVar[float] = 1.5

    @classmethod
    def defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        steps, seen = given["steps"], task.observations.domain
        fit_every = given.get("fit_every", min(max(steps // 20, 1), 1000))
        capacity = given.get("capacity", given.get("max_capacity", 384 if seen.width <= 3 else 640))
        return super().defaults(task, given) | {
            "fit_every": fit_every,
            "eval_every": fit_every * max(steps // (10 * fit_every), 1),
            "regularizer": 0.2,
            "novelty": 0.01 if seen.width <= 2 else 0.003,
            "capacity": capacity,
            "max_capacity": capacity,
            # An unbounded space never runs out of unknown, so hope beyond the best would never end.
            "optimism": 0.5 if cls.is_bounded(task) else 0.0,
            "optimism_steps": steps * 8 // 10,
            "explore_start": given.get("explore_end", 0.3),
            "explore_end": 0.3,
            "explore_hold": 6,
        }

    @classmethod
    def unexplored_defaults(cls, task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        return super().unexplored_defaults(task, given) | {
            "regularizer": 0.01,  # more would drag thinly covered states down to the prior
            "bandwidth_scale": 1.0 if "bandwidth" in given else 0.85,
        }

    @property
    def headroom(self) -> int:
        return min(self.model.max_capacity // 2, 2 * self.fit_every)

    def consolidate(self, agent: Agent, step: Array, due: Array) -> Agent:
        """One round: admit atoms, fit, compress."""
        candidates = _candidates(agent.buffer, self.fit_every, self.spacing(step - 1), step)
        f = admit(agent.policy.expansion, candidates, jnp.asarray(self.novelty), self.headroom, due)
        return self.conclude(agent, *_fit(self, with_expansion(agent, refresh(f)), step), due)


def _candidates(buffer: Buffer, count: int, spacing: Array | int, step: Array) -> Array:
    """Samples since the last fit, and as many from all over the buffer: KOMP may have left gaps."""
    newest = (buffer.added - 1 - spacing * jnp.arange(count)) % buffer.count
    offset = (step // count * 0.618034) % 1  # the golden ratio visits every offset evenly
    spread = ((jnp.arange(count) + offset) / count * buffer.count).astype(newest.dtype)
    index = jnp.concatenate([newest, jnp.minimum(spread, buffer.count - 1)])
    return buffer.unpack(buffer.rows[index]).point


class _Design(NamedTuple):
    """What the sweeps of a round share."""

    features: Array  # [blocks, BLOCK, capacity] Φ, zero in unfilled rows
    next_factor: Array  # [blocks, capacity, BLOCK] the kernel's factor for s′
    gram: Array  # ΦᵀΦ
    feature_sum: Array  # Φᵀ1


def _fit(rule: LeastSquares, agent: Agent, step: Array) -> tuple[Agent, Array]:
    """The fitted agent, and ‖θ‖, which is the Hilbert norm of Q − q₀."""
    f, buffer, values = agent.policy.expansion, agent.buffer, rule.values
    rows, count, search = ridge.in_blocks(buffer.rows), buffer.count, agent.policy.search
    filled = (jnp.arange(len(rows) * BLOCK) < count).reshape(-1, BLOCK)
    data = buffer.unpack(rows)

    def add_block(i: Array, d: _Design) -> _Design:
        block = buffer.unpack(rows[i])
        features = dot(kernel_row(f, block.point) * filled[i, :, None], f.root.T)
        return _Design(
            put(d.features, i, features),
            put(d.next_factor, i, f.kernel.leading(block.next_obs, f.centers).T),
            d.gram + dot(features.T, features),
            d.feature_sum + dot(jnp.ones(BLOCK), features),
        )

    blank = jnp.zeros((*filled.shape, f.capacity))
    design = over_blocks(
        count, add_block, _Design(blank, blank.mT, jnp.zeros_like(f.root), jnp.zeros(f.capacity))
    )
    lower = ridge.factorize(design.gram, rule.regularizer, f.live)
    low, high = values.bounds(agent.rewards, search.domain)
    on_grid = f.kernel.on_grid(f.centers, agent.table, search)

    def sweep(_: Array, carry: tuple) -> tuple:
        weights, prior = carry[:2]
        by_action = on_grid * weights
        ceiling = jnp.maximum(high, prior)  # or the prior's hope would not travel

        def add_targets(i: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            scores = prior + dot(by_action, design.next_factor[i])
            if values.softmax_sharpness is None:
                value = scores.max(axis=0)
            else:
                value = values.smoothed_max(scores.T, search.domain)
            future = values.discount * jnp.clip(value, low, ceiling)
            y = data.reward[i] + jnp.where(data.terminal[i], 0, future)
            return put(sums[0], i, y), sums[1] + dot(y - prior, design.features[i])

        targets, moment = over_blocks(
            count, add_targets, (jnp.zeros(filled.shape), jnp.zeros(f.capacity))
        )
        new_prior = rule.prior(agent, rule.hopefulness(step), targets, filled)
        theta = ridge.solve(lower, moment - (new_prior - prior) * design.feature_sum)
        return dot(theta, f.root), new_prior, (theta, targets)

    start = (f.weights, agent.policy.prior, (jnp.zeros(f.capacity), jnp.zeros(filled.shape)))
    weights, prior, (theta, targets) = lax.fori_loop(0, rule.sweeps, sweep, start)

    def add_loss(i: Array, total: Array) -> Array:
        residual = targets[i] - prior - dot(design.features[i], theta)
        return total + 0.5 * jnp.sum(residual**2, where=filled[i])

    agent = agent.replace(
        policy=agent.policy.replace(expansion=f.replace(weights=weights), prior=prior),
        loss_sum=agent.loss_sum + over_blocks(count, add_loss, jnp.zeros(())) / count,
        loss_count=agent.loss_count + 1,
    )
    return agent, jnp.linalg.norm(theta)
