"""Bases for functions of s alone, which stand for several rounds.

While the atoms and the metric stand, the Gram matrix needs only the new rows. The old rows'
features are then never formed: products go through their kernels.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kqjax.learners.parts.basis import Basis, Kept, candidates_for, factorized
from kqjax.learners.parts.rows import Rows
from kqjax.rkhs import pivots, ridge
from kqjax.rkhs.expansion import KernelExpansion, blank
from kqjax.rkhs.kernels import Kernel
from kqjax.rkhs.products import dot
from kqjax.rkhs.ridge import BLOCK

_FLAT = 1e4  # an action bandwidth of this many ranges makes ψ equal to [1, 0, 0]


class StateBasis(Basis):
    """Its ``features`` are the kernels less a usual row of them, or float32 would lose Φᵀy.

    So Φ = features Rᵀ + offset.
    """

    offset: Array

    def moment(self, targets: Array) -> Array:
        sums = ridge.moment(self.features, targets, self.used)
        filled = jnp.arange(len(targets)) < self.used
        total = jnp.sum(targets.T, axis=-1, where=filled)
        return dot(self.f.root, sums) + jnp.multiply.outer(self.offset, total)

    def fitted(self, theta: Array) -> Array:
        varying = ridge.times(self.features, self.weights(theta), self.used)
        return varying + dot(self.offset, theta)

    def first_features(self, count: int) -> Array:
        """So many columns of Φ, in blocks."""
        found = dot(self.features[..., :count], self.f.root[:count, :count].T) + self.offset[:count]
        return ridge.up_to(self.used, jnp.arange(len(found))[:, None, None], found)


class Atoms(NamedTuple):
    """What one round hands to the next."""

    f: KernelExpansion
    usual: Array  # the mean of some rows' kernels
    gram: Array  # the lower triangle of ΦᵀΦ
    rows: Array  # how many that holds

    @classmethod
    def none(cls, kernel: Kernel, size: int) -> "Atoms":
        return cls(blank(kernel, size), jnp.zeros(size), jnp.zeros((size, size)), jnp.int32(0))

    @classmethod
    def chosen(
        cls, kernel: Kernel, rows: Rows, size: int, novelty: float, key: Array, kept: Kept
    ) -> "Atoms":
        """From ``rows``, none of which is counted yet."""
        width, kernel = rows.steps.obs.shape[1], kernel.with_scale(_FLAT * kernel.actions.extent)
        candidates, first_ones = candidates_for(rows, size, key, kept)
        candidates = candidates.at[:, width:].set(kernel.middle)
        f = pivots.choose(kernel, candidates, size, novelty, jax.random.fold_in(key, 2), first_ones)
        atoms = cls.none(kernel, size)._replace(f=f)
        return atoms._replace(usual=atoms._kernels(candidates[:, :width]).mean(axis=0))

    def counting(self, rows: Rows) -> "Atoms":
        """With all of ``rows`` counted. The oldest of them must be those that already are."""
        times = jnp.minimum(self.rows + jnp.arange(len(rows.filled)), rows.used - 1)
        obs, count = ridge.in_blocks(rows.steps.obs[rows.at_times(times)]), rows.used - self.rows
        added = ridge.gram(lambda i: self._kernels(obs[i]), self.f.root, self._offset, count)
        return self._replace(gram=self.gram + added, rows=rows.used.astype(jnp.int32))

    def bases(
        self, rows: Rows, sizes: Sequence[int], regularizers: Sequence[float | Array]
    ) -> list[StateBasis]:
        """On the first of the atoms, for each of ``sizes``. ``rows`` must be the counted ones."""
        f, obs = self.f, ridge.in_blocks(rows.steps.obs)

        def put_block(i: Array, blocks: Array) -> Array:
            return ridge.put(blocks, i, ridge.up_to(rows.used, i, self._kernels(obs[i])))

        kernels = ridge.over_blocks(rows.used, put_block, jnp.zeros((len(obs), BLOCK, f.capacity)))

        def first(n: int, regularizer: float | Array) -> StateBasis:
            g = blank(f.kernel, n).replace(centers=f.centers[:, :n], live=f.live[:n])
            g = g.replace(root=f.root[:n, :n], order=jnp.minimum(f.order, n))
            basis = factorized(g, kernels[..., :n], self.gram[:n, :n], rows, regularizer)
            return StateBasis(g, basis.features, basis.inverse, rows.used, self._offset[:n])

        return list(map(first, sizes, regularizers))

    @property
    def _offset(self) -> Array:
        return dot(self.f.root, self.usual)

    def _kernels(self, obs: Array) -> Array:
        kernel = self.f.kernel
        centers = kernel.embedded_atoms(self.f.centers)[0]
        return kernel.radial(kernel.embed(obs), centers)[0] - self.usual
