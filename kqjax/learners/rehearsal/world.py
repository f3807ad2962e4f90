"""The model as an environment to rehearse in.

An imagined step follows a logged one, and adds that step's residual to its own prediction. Under
the logged actions a rollout is therefore the logged trajectory itself, however poor the model.
Under others, the model supplies only the difference. The residuals also bring the plant's noise and
the jumps of its set points, in their real order.

In training two things differ. Where steps are short, an imagined one stands for several. And a
large residual, such as a contact leaves, is added only near the state that it was logged at.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from flax import struct
from jax import Array, lax

from kqjax.learners.model.model import Model
from kqjax.learners.model.network import drawn
from kqjax.learners.model.validation import LONGEST_STRIDE
from kqjax.learners.parts.rows import Rows

_NEAR = 0.3  # standard deviations from a logged state, within which its contacts recur
_USUAL = 4  # medians: a larger residual of a well-predicted observation is taken for a contact
_PREDICTED = 0.5  # of an observation's moves: with smaller residuals it is well predicted
_POOL, _SAMPLE = 2048, 256
_RECENT, _RECENT_WEIGHT = 0.3, 3  # the last rows are most like those that the policy will meet


class Place(NamedTuple):
    """Where each of a batch of imagined episodes is."""

    obs: Array
    history: Array
    row: Array  # the logged step that comes next


class Payoff(NamedTuple):
    reward: Array  # expected
    lasts: Array  # the chance that the episode does
    doubt: Array  # of the reward


class World(struct.PyTreeNode):
    model: Model
    rows: Rows
    residuals: Array
    histories: Array
    linked: Array
    pools: Array  # [2, _POOL] rows to start from: any, and the first ones of episodes
    limits: Array | None  # of the residuals, away from the states that they were logged at
    stride: Array | int  # real steps to an imagined one

    @classmethod
    def of(
        cls, model: Model, rows: Rows, residuals: Array, emphasis: Array | int = 1, **more: object
    ) -> Self:
        recent = rows.times >= (1 - _RECENT) * rows.used
        weights = (emphasis * rows.filled * jnp.where(recent, _RECENT_WEIGHT, 1), rows.firsts)
        pools = jnp.stack([drawn(x, jnp.full(_POOL, 0.5)) for x in weights])
        histories = model.histories(rows)
        return cls(model, rows, residuals, histories, rows.linked, pools, None, 1, **more)

    def with_local_contacts(self) -> Self:
        """A cart that hit its rail in the log must not be kicked in the middle of its track."""
        t, sample = self.rows.steps, self.sample(_SAMPLE)
        sizes, moves = jnp.abs(self.residuals[sample]), jnp.abs(t.next_obs - t.obs)[sample]
        is_predicted = sizes.mean(0) < _PREDICTED * moves.mean(0)
        return self.replace(limits=jnp.where(is_predicted, _USUAL * jnp.median(sizes, 0), jnp.inf))

    def strided(self, stride: Array) -> Self:
        """With each imagined step standing for ``stride`` real ones under one action."""

        def add(ahead: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            takes, (total, linked) = ahead < stride, sums
            total += jnp.roll(self.residuals, -ahead, axis=0) * (linked & takes)[:, None]
            return total, linked & (jnp.roll(self.linked, -ahead) | ~takes)

        residuals, linked = lax.fori_loop(1, LONGEST_STRIDE, add, (self.residuals, self.linked))
        limits = None if self.limits is None else self.limits * stride
        return self.replace(residuals=residuals, linked=linked, limits=limits, stride=stride)

    def sample(self, count: int) -> Array:
        """Rows, spread as those that rollouts start from."""
        return self.pools[0, :: _POOL // count]

    def start(self, uniform: Array, first: Array) -> Place:
        """At the rows that ``uniform`` picks. Where ``first`` is set, those begin an episode."""
        row = self.pools[first.astype(int), (uniform * _POOL).astype(int)]
        return Place(self.rows.steps.obs[row], self.histories[row], row)

    def step(self, place: Place, action: Array, uniform: Array) -> tuple[Place, Array]:
        """The next place, and the model's doubt of it: about 1 where it has data.

        Where the logged episode ends, ``uniform`` picks the row to go on from.
        """
        move, samples = self.model.step(place.obs, action, place.history)
        obs = self.model.bounded(place.obs + self.stride * move + self._residual(place))
        elsewhere = (uniform * self.rows.used).astype(place.row.dtype)
        row = jnp.where(self.linked[place.row], place.row + self.stride, elsewhere)
        history = self.model.history((obs - place.obs) / self.stride, action)
        return Place(obs, history, row), jnp.mean(samples**2, -1)

    def payoff(self, place: Place, action: Array, next_obs: Array) -> Payoff:
        reward, doubt = self.model.raw_reward(place.obs, action, next_obs)
        reward = self.model.plausible(reward)
        return Payoff(*self.model.ending(reward, place.obs, action, next_obs), doubt)

    def _residual(self, place: Place) -> Array:
        whole = self.residuals[place.row]
        if self.limits is None:
            return whole
        gap = (place.obs - self.rows.steps.obs[place.row]) / self.model.states.spread
        near = lax.stop_gradient(jnp.exp(-jnp.mean(gap**2, -1, keepdims=True) / _NEAR**2))
        usual = jnp.clip(whole, -self.limits, self.limits)
        return usual + near * (whole - usual)
