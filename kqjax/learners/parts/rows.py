"""Select rows: the transitions that a round is fitted to."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kqjax.learners.replay import Buffer, Transition
from kqjax.rkhs import ridge


class Rows(NamedTuple):
    """A buffer from its oldest row on, padded to whole blocks.

    The rows of several environments are set apart, so that each episode's follow one another.
    """

    steps: Transition
    used: Array  # how many are filled
    by_time: Array | None = None  # the rows from the oldest on, if that is not their order

    @classmethod
    def of(cls, buffer: Buffer) -> "Rows":
        oldest = jnp.where(buffer.added > buffer.size, buffer.added % buffer.size, 0)
        rows = ridge.in_blocks(jnp.roll(buffer.rows, -oldest, axis=0))
        rows = rows.reshape(-1, rows.shape[-1])
        if buffer.sources is None:
            return cls(buffer.unpack(rows), buffer.count)
        sources = ridge.in_blocks(jnp.roll(buffer.sources, -oldest)).ravel()
        empty = jnp.arange(len(rows)) >= buffer.count
        ranks = jnp.argsort(jnp.where(empty, len(rows), sources), stable=True)
        t, is_last = buffer.unpack(rows[ranks]), sources[ranks] != jnp.roll(sources[ranks], -1)
        return cls(t._replace(truncated=t.truncated | is_last), buffer.count, jnp.argsort(ranks))

    def at_times(self, times: Array) -> Array:
        """The rows that have so many older ones."""
        return times if self.by_time is None else self.by_time[times]

    @property
    def filled(self) -> Array:
        return jnp.arange(len(self.steps.reward)) < self.used

    @property
    def linked(self) -> Array:
        """Whether the next row goes on from this one."""
        t = self.steps
        return ~(t.terminal | t.truncated) & (jnp.arange(len(t.reward)) + 1 < self.used)

    @property
    def firsts(self) -> Array:
        """Whether a row begins an episode, or goes on from one that was not kept."""
        return self.filled & ~jnp.roll(self.linked, 1)

    @property
    def has_next_state(self) -> Array:
        """A log may lack the state that an episode ended in. The one before stands in for it."""
        t = self.steps
        return self.filled & ~(t.terminal & jnp.all(t.next_obs == t.obs, axis=1))

    @property
    def longest_episode(self) -> Array:
        index = jnp.arange(len(self.filled))
        since = index - lax.cummax(jnp.where(self.firsts, index, 0))
        return 1 + jnp.max(since, where=self.filled, initial=0)
