"""The model as an environment, and the one rollout in it that training and judging share.

An imagined step follows a logged one, and adds that step's residual to its own prediction. Under
the logged actions a rollout is therefore the logged trajectory itself, however poor the model.
Under others, the model supplies only the difference. The residuals also bring the plant's noise and
the jumps of its set points, in their real order.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array, lax

from kqjax.learners.model.model import Model
from kqjax.learners.parts.rows import Rows
from kqjax.learners.rounds import evenly_spread

STEPS = 16  # of a rollout. The gradients of longer ones are mostly noise
MOST_REPEATS = 6  # of an action. Rollouts then span a hundred steps, as the discount does


class State(NamedTuple):
    """Of each of a batch of imagined episodes."""

    obs: Array
    history: Array
    row: Array  # the logged step that comes next


class Payoff(NamedTuple):
    reward: Array  # expected
    lasts: Array  # the chance that the episode does
    variance: Array  # the reward's epistemic one


class Path(NamedTuple):
    """Each array starts with [steps, batch]."""

    states: State
    actions: Array  # in unit form
    next_obs: Array
    payoff: Payoff
    variance: Array  # the next state's epistemic one: about 1 where the model has data
    notes: Any  # the controller's

    @property
    def alive(self) -> Array:
        """The chance that the episode has lasted, before each step and after the last."""
        lasts = self.payoff.lasts
        return jnp.cumprod(jnp.concatenate([jnp.ones_like(lasts[:1]), lasts]), axis=0)


# From its memory, a state and the step's inputs, to its memory, the state as it wants it, an
# action, and its notes.
Controller = Callable[[Any, State, Any], tuple[Any, State, Array, Any]]


class World(struct.PyTreeNode):
    model: Model
    rows: Rows
    residuals: Array
    histories: Array
    linked: Array
    firsts: Array  # the rows that begin an episode, and then the others
    episodes: Array
    repeat: Array | int  # real steps that an imagined one stands for, under one action

    @classmethod
    def of(cls, model: Model, rows: Rows, residuals: Array, **more: Any) -> Self:
        starts = jnp.argsort(~rows.firsts), rows.firsts.sum()
        return cls(model, rows, residuals, model.histories(rows), rows.linked, *starts, 1, **more)

    def repeating(self, repeat: Array) -> Self:
        """With each step standing for ``repeat`` real ones, and taking all their residuals."""

        def add(ahead: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            takes, (total, linked) = ahead < repeat, sums
            total += jnp.roll(self.residuals, -ahead, axis=0) * (linked & takes)[:, None]
            return total, linked & (jnp.roll(self.linked, -ahead) | ~takes)

        residuals, linked = lax.fori_loop(1, MOST_REPEATS, add, (self.residuals, self.linked))
        return self.replace(residuals=residuals, linked=linked, repeat=repeat)

    def at(self, row: Array) -> State:
        return State(self.rows.steps.obs[row], self.histories[row], row)

    def start(self, uniform: Array, first: Array | bool = False) -> State:
        """At the rows that ``uniform`` picks. Where ``first`` is set, those begin an episode."""
        used = self.rows.used
        row = jnp.minimum((uniform * used).astype(used.dtype), used - 1)
        episode = jnp.minimum((uniform * self.episodes).astype(int), self.episodes - 1)
        return self.at(jnp.where(first, self.firsts[episode], row))

    def step(self, state: State, action: Array, uniform: Array) -> tuple[State, Array]:
        """The next state, and its epistemic variance.

        Where the logged episode ends, ``uniform`` picks the row to go on from.
        """
        move, samples = self.model.step(state.obs, action, state.history)
        obs = self.model.bounded(state.obs + self.repeat * move + self.residuals[state.row])
        elsewhere = (uniform * self.rows.used).astype(state.row.dtype)
        row = jnp.where(self.linked[state.row], state.row + self.repeat, elsewhere)
        history = self.model.history((obs - state.obs) / self.repeat, action)
        return State(obs, history, row), jnp.mean(samples**2, -1)

    def payoff(self, state: State, action: Array, next_obs: Array) -> Payoff:
        reward, variance = self.model.raw_reward(state.obs, action, next_obs)
        reward = self.model.plausible(reward)
        return Payoff(*self.model.ending(reward, state.obs, action, next_obs), variance)

    def rollout(
        self, controller: Controller, start: State, inputs: Any, memory: Any = None
    ) -> tuple[Path, State]:
        """A step for each row of ``inputs``. Also gives the state that it ends in."""

        def step(carry: tuple[Any, State], given: tuple[Array, Any]) -> tuple[tuple, tuple]:
            memory, state, action, notes = controller(*carry, given[1])
            after, variance = self.step(state, action, evenly_spread(state.row + given[0]))
            return (memory, after), (state, action, after.obs, variance, notes)

        numbers = jnp.arange(len(jax.tree.leaves(inputs)[0]))
        (_, end), seen = lax.scan(step, (memory, start), (numbers, inputs))
        states, actions, next_obs, variance, notes = seen
        after_one = next_obs + (1 - 1 / self.repeat) * (states.obs - next_obs)  # real step
        payoff = self.payoff(states, actions, after_one)
        return Path(states, actions, next_obs, payoff, variance, notes), end
