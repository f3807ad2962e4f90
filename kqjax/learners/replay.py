"""Transitions, and a ring buffer of them with uniform or prioritized sampling."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array, lax

from kqjax.core.lanes import select

_PRIORITY_FLOOR = 0.01  # so that every transition can still be drawn


class Transition(NamedTuple):
    """One step, or a batch of them along the first axis."""

    obs: Array  # flat
    action: Array  # its code
    reward: Array
    next_obs: Array  # where the step led, even if the episode then started anew
    terminal: Array  # nothing follows; a time limit does not count
    exploratory: Array  # the action was random
    truncated: Array  # the episode was cut off here, as by a time limit

    @property
    def point(self) -> Array:
        """(s, a), as the kernel sees it."""
        return jnp.concatenate([self.obs, self.action], axis=-1)


class Buffer(struct.PyTreeNode):
    """The last ``size`` transitions, one a row, so that storing one is a single write."""

    rows: Array
    added: Array
    # A sum tree: node i has children 2i and 2i + 1, and the second half holds the priorities.
    tree: Array | None
    obs_size: int = struct.field(pytree_node=False)
    locked: Array | None = None  # where it is set, writes change nothing
    sources: Array | None = None  # each row's environment, where there are several

    @classmethod
    def empty(
        cls, size: int, obs_size: int, action_width: int, prioritized: bool = False
    ) -> "Buffer":
        tree = jnp.zeros(2 << (size - 1).bit_length()) if prioritized else None
        return cls(jnp.zeros((size, 2 * obs_size + action_width + 3)), jnp.int32(0), tree, obs_size)

    @property
    def size(self) -> int:
        return self.rows.shape[-2]

    @property
    def count(self) -> Array:
        return jnp.minimum(self.added, self.size)

    def unpack(self, rows: Array) -> Transition:
        p = self.obs_size
        return Transition(
            obs=rows[..., :p],
            next_obs=rows[..., p : 2 * p],
            action=rows[..., 2 * p : -3],
            reward=rows[..., -3],
            terminal=rows[..., -2] > 0,
            exploratory=rows[..., -1] > 0,
            truncated=rows[..., -2] < 0,
        )


def pack(t: Transition) -> Array:
    """The buffer's rows for ``t``. One number tells how a step ends: 1 if terminal, −1 if cut."""
    ending = jnp.where(t.terminal, 1, jnp.where(t.truncated, -1, 0))
    scalars = jnp.stack([t.reward, ending.astype(t.reward.dtype), t.exploratory], axis=-1)
    return jnp.concatenate([t.obs, t.next_obs, t.action, scalars], axis=-1)


def priority(error: Array, exponent: float) -> Array:
    """How much a transition with this temporal difference weighs in prioritized sampling."""
    return (jnp.where(jnp.isfinite(error), jnp.abs(error), 0) + _PRIORITY_FLOOR) ** exponent


def add(buffer: Buffer, transition: Transition, weight: Array | None = None) -> Buffer:
    """Store one transition. A prioritized buffer needs its priority, ``weight``."""
    index = buffer.added % buffer.size
    row, added = pack(transition), buffer.added + 1
    if buffer.locked is not None:
        row, added = select(buffer.locked, (buffer.rows[index], buffer.added), (row, added))
    rows = lax.dynamic_update_index_in_dim(buffer.rows, row, index, 0)
    buffer = buffer.replace(rows=rows, added=added)
    return buffer if weight is None else reprioritize(buffer, index[None], weight[None])


def add_several(buffer: Buffer, rows: Array, places: Array, counts: Array) -> Buffer:
    """Store the row of each environment where ``counts`` is set, ``places`` after the last one."""
    assert buffer.sources is not None
    index = jnp.where(counts, (buffer.added + places) % buffer.size, buffer.size)
    return buffer.replace(
        rows=buffer.rows.at[index].set(rows, mode="drop"),
        sources=buffer.sources.at[index].set(jnp.arange(len(rows), dtype=jnp.int32), mode="drop"),
        added=buffer.added + counts.sum(dtype=jnp.int32),
    )


def cut(buffer: Buffer) -> Buffer:
    """With each environment's episode truncated at its newest row, before they all start anew."""
    age = (buffer.added - 1 - jnp.arange(buffer.size)) % buffer.size
    sources = 0 * age if buffer.sources is None else buffer.sources
    newest = age == jax.ops.segment_min(age, sources, buffer.size)[sources]
    goes_on = newest & (age < buffer.added) & (buffer.rows[:, -2] == 0)
    return buffer.replace(rows=buffer.rows.at[:, -2].add(jnp.where(goes_on, -1, 0)))


def sample(buffer: Buffer, uniform: Array) -> tuple[Array, Transition]:
    """One transition for each number in [0, 1), with its index."""
    if buffer.tree is None:
        index = (uniform * buffer.count).astype(jnp.int32)
    elif len(uniform) == 1:  # not vmapped: slices are cheaper than gathers
        index = _descend(buffer.tree, uniform[0])[None]
    else:
        index = jax.vmap(_descend, (None, 0))(buffer.tree, uniform)
    index = jnp.minimum(index, buffer.count - 1)  # rounding can land just past the end
    rows = buffer.rows[index[0]][None] if len(index) == 1 else buffer.rows[index]
    return index, buffer.unpack(rows)


def reprioritize(buffer: Buffer, index: Array, weights: Array) -> Buffer:
    """Give the transitions at ``index`` new priorities."""
    if buffer.tree is None:
        return buffer
    if buffer.locked is not None:
        weights = jnp.where(buffer.locked, buffer.tree[index + len(buffer.tree) // 2], weights)
    tree = lax.fori_loop(
        0, len(index), lambda i, t: _set_leaf(t, index[i], weights[i]), buffer.tree
    )
    return buffer.replace(tree=tree)


def _depth(tree: Array) -> int:
    return len(tree).bit_length() - 2


def _descend(tree: Array, uniform: Array) -> Array:
    def down(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        node, mass = carry
        left = tree[2 * node]
        return 2 * node + (mass >= left), jnp.where(mass >= left, mass - left, mass)

    leaf, _ = lax.fori_loop(0, _depth(tree), down, (jnp.int32(1), uniform * tree[1]))
    return leaf - len(tree) // 2


def _set_leaf(tree: Array, index: Array, weight: Array) -> Array:
    # Parents are summed anew, not adjusted, so rounding cannot build up. The sibling is read after
    # the write, since XLA may copy an array that is read first.
    def up(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tree, node, mass = carry
        tree = lax.dynamic_update_index_in_dim(tree, mass, node, 0)
        return tree, node // 2, mass + tree[node ^ 1]

    return lax.fori_loop(0, _depth(tree) + 1, up, (tree, index + len(tree) // 2, weight))[0]
