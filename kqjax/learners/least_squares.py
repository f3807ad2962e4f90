"""The least-squares rule: Gauss-Newton steps on the whole buffer.

In the orthonormal features φ(x) = R k(x), a step is a ridge regression on the Bellman targets:

    y = r + γ clip(max Q(s′, ·)),    θ ← (ΦᵀΦ + λI)⁻¹ Φᵀ(y − q₀),    Q = q₀ + (Rᵀθ)·k.

Only y changes from one step to the next, so a round factorizes once and sweeps many times. Away
from the data Q falls back to the prior q₀, and a high one draws the agent there.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from kqjax import replay
from kqjax.lanes import lane_by_lane, lane_max, select
from kqjax.learners import automatic, temporal
from kqjax.learners.admission import admit
from kqjax.learners.agent import DIVERGED, Agent, Draws, with_expansion
from kqjax.replay import Buffer, Transition
from kqjax.rkhs.expansion import kernel_row, refresh
from kqjax.rkhs.kernel import dot
from kqjax.rkhs.komp import prune
from kqjax.rkhs.maximize import leading_factor
from kqjax.settings import Config

T = TypeVar("T")
_BLOCK = 256  # rows of the buffer worked on at once; blocks not yet filled cost nothing
_DEFAULT_BUFFER = 50_000


class LeastSquares:
    """Store every step, and fit once in ``fit_every``."""

    def period(self, config: Config) -> int:
        return config.fit_every

    def headroom(self, config: Config) -> int:
        return min(config.max_capacity // 2, 2 * config.fit_every)

    def buffer(self, config: Config) -> Buffer:
        size = config.buffer_size or min(config.steps, _DEFAULT_BUFFER)
        return Buffer.empty(size, config.task.obs_size, config.task.actions.width)

    def observe(
        self, config: Config, agent: Agent, transition: Transition, step: Array, draws: Draws
    ) -> tuple[Agent, None]:
        return agent.replace(buffer=replay.add(agent.buffer, transition)), None

    def consolidate(self, config: Config, agent: Agent, step: Array, due: Array) -> Agent:
        """One round: admit atoms, fit, compress."""
        candidates = _candidates(agent.buffer, config.fit_every, step)
        threshold, most = jnp.asarray(config.novelty), self.headroom(config)
        f = admit(agent.policy.expansion, candidates, threshold, most, due)
        fit = _fit(config, with_expansion(agent, refresh(f)), step)
        sound = jnp.isfinite(fit.norm)
        allowance = jnp.where(due & sound, (config.relative_budget * fit.norm) ** 2, 0)
        f = prune(fit.agent.policy.expansion, allowance, f.capacity)
        agent = select(due & sound, with_expansion(fit.agent, f), agent)
        return agent.replace(fault=jnp.where(due & ~sound, DIVERGED, agent.fault))


def _candidates(buffer: Buffer, count: int, step: Array) -> Array:
    """The newest samples, and as many from all over the buffer: KOMP may have left gaps."""
    newest = (buffer.added - 1 - jnp.arange(count)) % buffer.count
    offset = (step // count * 0.618034) % 1  # the golden ratio visits every offset evenly
    spread = ((jnp.arange(count) + offset) / count * buffer.count).astype(newest.dtype)
    index = jnp.concatenate([newest, jnp.minimum(spread, buffer.count - 1)])
    return buffer.unpack(buffer.rows[index]).point


class _Design(NamedTuple):
    """What the sweeps of a round share."""

    features: Array  # [blocks, _BLOCK, capacity] Φ, zero in unfilled rows
    next_factor: Array  # [blocks, capacity, _BLOCK] the kernel's factor for s′
    gram: Array  # ΦᵀΦ
    feature_sum: Array  # Φᵀ1


class _Fit(NamedTuple):
    agent: Agent
    norm: Array  # ‖θ‖, which is the Hilbert norm of Q − q₀


@lane_by_lane
def _cholesky(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


@lane_by_lane
def _solve(lower: Array, right: Array) -> Array:
    return cho_solve((lower, True), right)


def _put(blocks: Array, index: Array, block: Array) -> Array:
    return lax.dynamic_update_index_in_dim(blocks, block, index, 0)


def _fit(config: Config, agent: Agent, step: Array) -> _Fit:
    f, buffer = agent.policy.expansion, agent.buffer
    rows = jnp.pad(buffer.rows, ((0, -buffer.size % _BLOCK), (0, 0)))
    rows = rows.reshape(-1, _BLOCK, rows.shape[1])
    filled = (jnp.arange(len(rows) * _BLOCK) < buffer.count).reshape(-1, _BLOCK)
    data = buffer.unpack(rows)

    def over_blocks(body: Callable[[Array, T], T], start: T) -> T:
        return lax.fori_loop(0, lane_max((buffer.count + _BLOCK - 1) // _BLOCK), body, start)

    def add_block(i: Array, d: _Design) -> _Design:
        block = buffer.unpack(rows[i])
        features = dot(kernel_row(f, block.point) * filled[i, :, None], f.root.T)
        return _Design(
            _put(d.features, i, features),
            _put(d.next_factor, i, leading_factor(f, block.next_obs).T),
            d.gram + dot(features.T, features),
            d.feature_sum + dot(jnp.ones(_BLOCK), features),
        )

    blank = jnp.zeros((*filled.shape, f.capacity))
    design = over_blocks(
        add_block, _Design(blank, blank.mT, jnp.zeros_like(f.root), jnp.zeros(f.capacity))
    )
    # The floor keeps the factorization finite in float32 however much data there is.
    floor = 4 * jnp.finfo(f.root.dtype).eps * jnp.diagonal(design.gram).max()
    ridge = jnp.where(f.live, jnp.maximum(config.regularizer, floor), 1)
    lower = _cholesky(design.gram + jnp.diag(ridge))
    low, high = automatic.value_bounds(config, agent.rewards)

    def sweep(_: Array, carry: tuple) -> tuple:
        weights, prior = carry[:2]
        by_action = agent.table * weights
        ceiling = jnp.maximum(high, prior)  # or the prior's hope would not travel

        def add_targets(i: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            scores = prior + dot(by_action, design.next_factor[i])
            if config.softmax_sharpness is None:
                value = scores.max(axis=0)
            else:
                value = temporal.smoothed_max(config, agent.policy, scores.T)
            future = config.discount * jnp.clip(value, low, ceiling)
            y = data.reward[i] + jnp.where(data.terminal[i], 0, future)
            return _put(sums[0], i, y), sums[1] + dot(y - prior, design.features[i])

        targets, moment = over_blocks(add_targets, (jnp.zeros(filled.shape), jnp.zeros(f.capacity)))
        new_prior = _prior(config, agent, step, targets, filled)
        theta = _solve(lower, moment - (new_prior - prior) * design.feature_sum)
        return dot(theta, f.root), new_prior, (theta, targets)

    start = (f.weights, agent.policy.prior, (jnp.zeros(f.capacity), jnp.zeros(filled.shape)))
    weights, prior, (theta, targets) = lax.fori_loop(0, config.sweeps, sweep, start)

    def add_loss(i: Array, total: Array) -> Array:
        residual = targets[i] - prior - dot(design.features[i], theta)
        return total + 0.5 * jnp.sum(residual**2, where=filled[i])

    agent = agent.replace(
        policy=agent.policy.replace(expansion=f.replace(weights=weights), prior=prior),
        loss_sum=agent.loss_sum + over_blocks(add_loss, jnp.zeros(())) / buffer.count,
        loss_count=agent.loss_count + 1,
    )
    return _Fit(agent, jnp.linalg.norm(theta))


def _prior(config: Config, agent: Agent, step: Array, targets: Array, filled: Array) -> Array:
    """q₀: optimistic at first, then the mean target, so the last policy stays on known ground."""
    if config.prior is not None:
        return jnp.asarray(config.prior, float)
    if config.task.kind == "logged":  # no visit will ever correct a hopeful guess
        return jnp.min(targets, where=filled, initial=jnp.inf)
    optimism = jnp.maximum(1 - step / max(config.optimism_steps, 1), 0)
    mean = jnp.mean(targets, where=filled)
    return mean + optimism * (automatic.optimistic_value(config, agent.rewards) - mean)
