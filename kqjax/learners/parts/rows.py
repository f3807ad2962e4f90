"""Select rows: the transitions that a round is fitted to."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kqjax.learners.replay import Buffer, Transition
from kqjax.rkhs import ridge

# XLA may compute an observation twice, and differently. These are units of the last place: of its
# size, and of its range, since the sine of an angle that has wound up has that angle's error.
_ROUNDING, _PASSED_ON = 8, 256
_RARE = 3  # standard deviations above the mean reward
_LEAD = 16  # steps before such a reward: as many as a rollout has
_RARE_SHARE, _MOST_EMPHASIS = 0.5, 30  # those rows' weight beside all rows', and beside one's


class Rows(NamedTuple):
    """A buffer from its oldest row on, padded to whole blocks.

    The rows of several environments are set apart, so that each episode's follow one another.
    """

    steps: Transition
    used: Array  # how many are filled
    ranks: Array | None = None  # of the rows in time, if that is not their order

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
        return cls(buffer.unpack(rows[ranks]), buffer.count, ranks)

    @property
    def times(self) -> Array:
        """How many rows are older than each."""
        return jnp.arange(len(self.steps.reward)) if self.ranks is None else self.ranks

    def at_times(self, times: Array) -> Array:
        """The rows that have these ``times``."""
        return times if self.ranks is None else jnp.argsort(self.ranks)[times]

    @property
    def filled(self) -> Array:
        return jnp.arange(len(self.steps.reward)) < self.used

    def recent(self, share: float) -> Array:
        """Whether a row is in this last ``share`` of them."""
        return self.filled & (self.times >= (1 - share) * self.used)

    @property
    def linked(self) -> Array:
        """Whether the next row goes on from this one."""
        t = self.steps
        extent = jnp.ptp(jnp.where(self.filled[:, None], t.obs, t.obs[0]), axis=0)
        places = jnp.maximum(_ROUNDING * jnp.abs(t.obs).max(axis=0), _PASSED_ON * extent)
        rounding = places * jnp.finfo(t.obs.dtype).eps
        follows = jnp.all(jnp.abs(t.next_obs - jnp.roll(t.obs, -1, axis=0)) <= rounding, axis=1)
        return follows & ~t.terminal & (jnp.arange(len(follows)) + 1 < self.used)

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

    def emphasis(self) -> Array:
        """A weight for each row: 1, or more shortly before a rare, high reward.

        Those few rows show how a sparse reward is won and kept, so they get a share of their own.
        """
        t, lasting = self.steps, self.filled & ~self.steps.terminal
        mean, spread = jnp.mean(t.reward, where=lasting), jnp.std(t.reward, where=lasting)
        index = jnp.arange(len(lasting))
        is_rare = lasting & (t.reward > mean + _RARE * spread)
        rare, end = (
            lax.cummin(jnp.where(x, index, 2 * len(index)), reverse=True)
            for x in (is_rare, ~self.linked)
        )
        leads = self.filled & (rare <= jnp.minimum(end, index + _LEAD))
        extra = _RARE_SHARE * self.used / leads.sum().clip(1)
        return 1 + leads * jnp.minimum(extra, _MOST_EMPHASIS)

    def sample(self, key: Array, size: int) -> Array:
        """Points (s, a), one from each of ``size`` equal stretches."""
        places = (jnp.arange(size) + jax.random.uniform(key, (size,))) / size * self.used
        return self.steps.point[jnp.minimum(places.astype(jnp.int32), self.used - 1)]
