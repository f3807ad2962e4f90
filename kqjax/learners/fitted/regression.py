"""A ridge regression of Q on a buffer, with a metric and a dictionary chosen afresh."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kqjax.learners.fitted import metric
from kqjax.learners.replay import Buffer, Transition
from kqjax.rkhs import pivots, ridge
from kqjax.rkhs.expansion import KernelExpansion
from kqjax.rkhs.kernels.matern import Matern, matern
from kqjax.rkhs.products import dot
from kqjax.rkhs.ridge import BLOCK

_CANDIDATES = 3  # for each slot


class Data(NamedTuple):
    """A buffer from its oldest row on, padded to whole blocks."""

    steps: Transition
    used: Array  # rows

    @classmethod
    def of(cls, buffer: Buffer) -> "Data":
        oldest = jnp.where(buffer.added > buffer.size, buffer.added % buffer.size, 0)
        rows = ridge.in_blocks(jnp.roll(buffer.rows, -oldest, axis=0))
        return cls(buffer.unpack(rows.reshape(-1, rows.shape[-1])), buffer.count)

    @property
    def filled(self) -> Array:
        return jnp.arange(len(self.steps.reward)) < self.used

    @property
    def linked(self) -> Array:
        """Whether the next row goes on from this one."""
        t = self.steps
        follows = jnp.all(t.next_obs == jnp.roll(t.obs, -1, axis=0), axis=1)
        return follows & ~t.terminal & (jnp.arange(len(follows)) + 1 < self.used)

    def sample(self, key: Array, size: int) -> Array:
        """Points (s, a), one from each of ``size`` equal stretches."""
        places = (jnp.arange(size) + jax.random.uniform(key, (size,))) / size * self.used
        return self.steps.point[jnp.minimum(places.astype(jnp.int32), self.used - 1)]


class Regression(NamedTuple):
    """In the orthonormal features φ = R k, a fit is θ = (ΦᵀΦ + λI)⁻¹ Φᵀy, and its weights Rᵀθ."""

    f: KernelExpansion  # the atoms, with weights of zero
    features: Array  # Φ, in blocks
    next_kernel: Array  # the kernel's factor for s′, in blocks
    inverse: Array  # of the Cholesky factor of ΦᵀΦ + λI
    psi: Array  # [capacity, F] each atom's ψ(a)
    used: Array  # rows

    def solve(self, targets: Array) -> Array:
        """θ, for targets [rows] or several columns of them."""
        return self.precondition(ridge.moment(self.features, targets, self.used))

    def precondition(self, moment: Array) -> Array:
        return dot(self.inverse.T, dot(self.inverse, moment))

    def weights(self, theta: Array) -> Array:
        return dot(self.f.root.T, theta)

    def fitted(self, theta: Array) -> Array:
        """Q − q₀ at each row's own (s, a)."""
        return ridge.times(self.features, theta, self.used)

    def ahead(self, theta: Array) -> Array:
        """Q(s′, ·) − q₀ as coefficients of ψ: [rows, F], or [rows, columns, F]."""
        terms = self.weights(theta).reshape(len(theta), -1, 1) * self.psi[:, None]
        product = ridge.times(self.next_kernel, terms.reshape(len(theta), -1), self.used)
        return product.reshape(-1, *theta.shape[1:], self.psi.shape[1])


def relearned(f: KernelExpansion, data: Data, exponent: float, radius: float, key: Array) -> Matern:
    """The kernel with the metric that ``f``'s gradients on ``data`` call for."""
    points = data.sample(jax.random.fold_in(key, 0), metric.SAMPLES)
    return metric.learn(f, data.steps.obs, data.filled, points, exponent, radius)


def prepare(
    kernel: Matern,
    data: Data,
    capacity: int,
    novelty: float,
    regularizer: float | Array,
    key: Array,
) -> Regression:
    candidates = data.sample(jax.random.fold_in(key, 1), max(_CANDIDATES * capacity, BLOCK))
    f = pivots.choose(kernel, candidates, capacity, novelty, jax.random.fold_in(key, 2))
    centers, psi = jnp.split(kernel.table(f.centers), [len(kernel.offset)])
    z, own_psi = map(
        ridge.in_blocks, (kernel.embed(data.steps.obs), kernel.features(data.steps.action))
    )
    features, gram = ridge.design(
        lambda i: matern(z[i], centers) * dot(own_psi[i], psi), f.root, data.used, len(z)
    )
    next_z = ridge.in_blocks(kernel.embed(data.steps.next_obs))
    next_kernel = ridge.over_blocks(
        data.used,
        lambda i, k: ridge.put(k, i, matern(next_z[i], centers)),
        jnp.zeros_like(features),
    )
    inverse = ridge.invert(ridge.factorize(gram, regularizer, f.live))
    return Regression(f, features, next_kernel, inverse, psi.T, data.used)


def coefficients_ahead(f: KernelExpansion, data: Data) -> Array:
    """``Regression.ahead`` for any expansion: the last round's is this round's start."""
    kernel = f.kernel
    assert isinstance(kernel, Matern)
    centers, psi = jnp.split(kernel.table(f.centers), [len(kernel.offset)])
    z, terms = ridge.in_blocks(kernel.embed(data.steps.next_obs)), (psi * f.weights).T
    blocks = ridge.over_blocks(
        data.used,
        lambda i, x: ridge.put(x, i, dot(matern(z[i], centers), terms)),
        jnp.zeros((*z.shape[:2], len(psi))),
    )
    return blocks.reshape(-1, len(psi))
