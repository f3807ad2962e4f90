"""The model of one step: the next state, the reward, and whether the episode ends.

Actions are in *unit* form here: each real one runs from −1 to 1, and choices are one-hot.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.learners.model import regression, termination
from kqjax.learners.model.constraints import Constraints
from kqjax.learners.model.regression import Problem, Regression
from kqjax.learners.model.termination import Termination
from kqjax.learners.parts.metric import moments
from kqjax.learners.parts.rows import Rows
from kqjax.rkhs.domain import Domain

_ATOMS_A_DIMENSION, _FEWEST_ATOMS, MOST_ATOMS = 16, 128, 384  # more take long, and gain little
_MARGIN = 0.1  # of each observation's range, by which an imagined state may leave it
_PRECISE = 4  # rewards within this many median gaps of the best get the fit's full attention
_EVENNESS = 2.0  # and in a log, within so many RMS gaps: its cost may lie in a few transients
_REWARD_MARGIN = 0.05  # of the rewards' spread, by which the best one seen may be beaten


def atoms_for(dimensions: int) -> int:
    """Of a model with so many coordinates in s and a together."""
    return min(max(_ATOMS_A_DIMENSION * dimensions // 64 * 64, _FEWEST_ATOMS), MOST_ATOMS)


def in_unit_form(rows: Rows, domain: Domain) -> Rows:
    middle, half = domain.unit_scale
    return rows._replace(steps=rows.steps._replace(action=(rows.steps.action - middle) / half))


class Range(NamedTuple):
    mean: Array
    spread: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, x: Array, filled: Array) -> "Range":
        """Of each column. Zeros, if no row is ``filled``."""
        found = (
            *moments(x, filled),
            jnp.min(x, axis=0, where=filled[:, None], initial=jnp.inf),
            jnp.max(x, axis=0, where=filled[:, None], initial=-jnp.inf),
        )
        return cls(*(jnp.where(filled.any(), column, 0) for column in found))


class Model(NamedTuple):
    dynamics: Regression  # s′ − s, from (s, a) and maybe the step before
    reward: Regression  # from (s, a, s′)
    termination: Termination
    states: Range
    constraints: Constraints
    move_spread: Array
    rewards: Range  # of the steps that its regression took, as one column
    final_rewards: Range  # of those that ended their episode
    can_end: Array
    causes: Array  # 1 for each observation that the next state may depend on, and else 0
    # The reward's regression takes the lasting steps, unless only the final rewards vary.
    pays_at_the_end: Array
    steady_reward: Array  # of a lasting step, in that case

    @classmethod
    def blank(cls, size: int, actions: int, atoms: int) -> "Model":
        both = [Regression.blank(2 * size + actions, size + actions + 1, size, atoms) for _ in "ab"]
        states, rewards, final = (Range(*(jnp.zeros(n) for _ in range(4))) for n in (size, 1, 1))
        ends = Termination.blank(size, actions)
        return cls(
            both[0],
            both[1],
            ends,
            states,
            Constraints.none(size),
            jnp.ones(size),
            rewards,
            final,
            jnp.array(False),
            jnp.ones(size),
            jnp.array(False),
            jnp.zeros(()),
        )

    @property
    def recalls(self) -> Array:
        """Whether the step before is an input."""
        return jnp.any(self.dynamics.gain > 0)

    def history(self, move: Array, action: Array) -> Array:
        """What the next step may depend on beside its own state, where sensors hide part of it."""
        parts = [move / self.move_spread, action, jnp.zeros_like(action[..., :1])]
        return jnp.concatenate(parts, -1) / move.shape[-1] ** 0.5

    def histories(self, rows: Rows) -> Array:
        """Of each row. An episode's first has only a flag that says so."""
        t = rows.steps
        before = jnp.roll(self.history(t.next_obs - t.obs, t.action), 1, axis=0)
        return jnp.where(rows.firsts[:, None], jnp.zeros(before.shape[1]).at[-1].set(1), before)

    def last_action(self, history: Array) -> tuple[Array, Array]:
        """The action that a ``history`` holds, and 1 at an episode's start, where it has none."""
        size = len(self.move_spread)
        return history[..., size:-1] * size**0.5, history[..., -1:]

    def step(self, obs: Array, action: Array, history: Array) -> tuple[Array, Array]:
        """s′ − s, and samples of its error, whose mean square is about 1 on logged steps."""
        return self.dynamics(_inputs(obs * self.causes, action, jnp.zeros_like(obs)), history)

    def bounded(self, obs: Array) -> Array:
        margin = _MARGIN * (self.states.high - self.states.low)
        obs = jnp.clip(obs, self.states.low - margin, self.states.high + margin)
        return self.constraints.enforced(obs)

    def raw_reward(self, obs: Array, action: Array, next_obs: Array) -> tuple[Array, Array]:
        """Of a step that does not end its episode; and its epistemic variance."""
        inputs = _inputs(obs, action, next_obs), self.history(next_obs - obs, action**2)
        reward, samples = self.reward(*inputs)
        return reward[..., 0], jnp.mean(samples**2, -1)

    def plausible(self, reward: Array) -> Array:
        """Within about the range that was seen."""
        low, high = self.rewards.low, self.rewards.high + _REWARD_MARGIN * self.rewards.spread
        return softly_clipped(reward, low[0], high[0])

    def lasting_reward(self, obs: Array, action: Array, next_obs: Array) -> Array:
        return self.plausible(self.raw_reward(obs, action, next_obs)[0])

    def ending(
        self, reward: Array, obs: Array, action: Array, next_obs: Array
    ) -> tuple[Array, Array]:
        """The expected reward, from a lasting step's, and the chance that the episode lasts."""
        y, final = self.termination(obs, action, next_obs), self.final_rewards
        ends = jnp.where(self.can_end, jax.nn.sigmoid(y[..., 0] + termination.ODDS), 0)
        last = jnp.clip(final.mean + final.spread * y[..., 1], final.low, final.high)
        last = jnp.where(self.pays_at_the_end, reward, last)
        reward = jnp.where(self.pays_at_the_end, self.steady_reward, reward)
        return (1 - ends) * reward + ends * last, 1 - ends


def softly_clipped(x: Array, low: Array, high: Array) -> Array:
    """Clipped, but with the gradient of ``x``."""
    return x + lax.stop_gradient(jnp.clip(x, low, high) - x)


def _inputs(obs: Array, action: Array, next_obs: Array) -> Array:
    return jnp.concatenate([obs, action, next_obs], -1)


def fit(
    last: Model,
    rows: Rows,
    key: Array,
    is_curved: Array | bool = True,
    pays: Array | None = None,
    may_recall: Array | bool = True,
) -> tuple[Model, Array]:
    """The model of ``rows``, starting from the ``last`` one's metrics, and its residuals in s′.

    Unless it ``is_curved``, its dynamics are linear. Unless it ``may_recall``, they ignore the step
    before. ``pays`` is given for a log, and is 0 for each coordinate of (s, a, s′) that the reward
    may not depend on.
    """
    t, filled, keys = rows.steps, rows.filled, jax.random.split(key)
    ends, moves, reward = t.terminal & filled, t.next_obs - t.obs, t.reward[:, None]
    usual, final = Range.of(reward, filled & ~ends), Range.of(reward, ends)
    at_the_end = (ends == filled).all() | ((usual.low == usual.high) & (final.low < final.high))[0]
    taken = filled & (ends == at_the_end)
    both = Range.of(jnp.concatenate([t.obs, t.next_obs]), jnp.tile(filled, 2))
    model = last._replace(
        states=both,
        constraints=Constraints.of(rows),
        move_spread=moments(moves, filled)[1],
        rewards=Range.of(reward, taken),
        final_rewards=final,
        pays_at_the_end=at_the_end,
        steady_reward=usual.low[0],
        can_end=ends.any(),
    )
    dynamics = Problem(
        _inputs(t.obs * last.causes, t.action, jnp.zeros_like(t.obs)),
        model.histories(rows) * may_recall,
        moves,
        jnp.where(rows.has_next_state.any(), rows.has_next_state, filled).astype(float),
        jnp.asarray(pays is not None),
        jnp.asarray(is_curved),
    )
    rewards = Problem(
        _inputs(t.obs, t.action, t.next_obs) * (1 if pays is None else pays),
        model.history(moves, t.action**2),
        jnp.pad(reward, ((0, 0), (0, moves.shape[1] - 1))),
        _near_the_best(t.reward, taken, 0 if pays is None else _EVENNESS),
        jnp.asarray(False),
        jnp.asarray(True),
    )
    # Both have one shape, so that the regression is compiled once.
    stacked = jax.tree.map(
        lambda *x: jnp.stack(x), (last.dynamics, dynamics), (last.reward, rewards)
    )
    fits, residuals = lax.map(lambda x: regression.fit(x[0], x[1], rows.used, keys[0]), stacked)
    standard = (t.reward - final.mean) / jnp.where(final.spread > 0, final.spread, 1)
    payoff = jax.tree.map(lambda x: x[1], fits)
    if pays is not None:
        f, kept = payoff.network, pays[:, None]
        f = f.replace(transform=f.transform * kept, slopes=f.slopes * kept)
        payoff = payoff._replace(network=f)
    return model._replace(
        dynamics=jax.tree.map(lambda x: x[0], fits),
        reward=payoff,
        termination=termination.fit(last.termination, rows, standard, keys[1]),
    ), residuals[0]


def _near_the_best(reward: Array, lasting: Array, evenness: float) -> Array:
    """Weights on the rewards' residuals. Fine control lives on small costs, so they count more."""
    gap = jnp.max(reward, where=lasting, initial=-jnp.inf) - reward
    scale = _PRECISE * jnp.sort(jnp.where(lasting, gap, jnp.inf))[lasting.sum() // 2]
    scale = jnp.maximum(scale, evenness * jnp.sqrt(jnp.mean(gap**2, where=lasting)))
    scale = jnp.where(scale > 0, scale, jnp.max(gap, where=lasting, initial=1e-20))
    return jnp.where(lasting, scale / (gap + scale), 0)
