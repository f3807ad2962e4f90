"""The model as an environment to rehearse in.

An imagined step follows a logged one, and adds that step's residual to its own prediction. Under
the logged actions a rollout is therefore the logged trajectory itself, however poor the model.
Under others, the model supplies only the difference. The residuals also bring the plant's noise and
the jumps of its set points, in their real order.

In training, where steps are short, an imagined one stands for several.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from flax import struct
from jax import Array, lax

from kqjax.learners.model.model import Model
from kqjax.learners.model.network import drawn
from kqjax.learners.model.validation import LONGEST_STRIDE
from kqjax.learners.parts.rows import Rows

_POOL = 2048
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
    stride: Array | int  # real steps to an imagined one

    @classmethod
    def of(
        cls, model: Model, rows: Rows, residuals: Array, emphasis: Array | int = 1, **more: object
    ) -> Self:
        recency = jnp.where(rows.recent(_RECENT), _RECENT_WEIGHT, rows.filled)
        weights = (emphasis * recency, rows.firsts)
        pools = jnp.stack([drawn(x, jnp.full(_POOL, 0.5)) for x in weights])
        histories = model.histories(rows)
        return cls(model, rows, residuals, histories, rows.linked, pools, 1, **more)

    def strided(self, stride: Array) -> Self:
        """With each imagined step standing for ``stride`` real ones under one action."""

        def add(ahead: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            takes, (total, linked) = ahead < stride, sums
            total += jnp.roll(self.residuals, -ahead, axis=0) * (linked & takes)[:, None]
            return total, linked & (jnp.roll(self.linked, -ahead) | ~takes)

        residuals, linked = lax.fori_loop(1, LONGEST_STRIDE, add, (self.residuals, self.linked))
        return self.replace(residuals=residuals, linked=linked, stride=stride)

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
        obs = self.model.bounded(place.obs + self.stride * move + self.residuals[place.row])
        elsewhere = (uniform * self.rows.used).astype(place.row.dtype)
        row = jnp.where(self.linked[place.row], place.row + self.stride, elsewhere)
        history = self.model.history((obs - place.obs) / self.stride, action)
        return Place(obs, history, row), jnp.mean(samples**2, -1)

    def payoff(self, place: Place, action: Array, next_obs: Array) -> Payoff:
        reward, doubt = self.model.raw_reward(place.obs, action, next_obs)
        reward = self.model.plausible(reward)
        return Payoff(*self.model.ending(reward, place.obs, action, next_obs), doubt)
