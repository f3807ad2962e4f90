"""A ridge regression of Q on a buffer, with a metric and a dictionary chosen afresh."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array, lax

from kqjax.learners.fitted import metric
from kqjax.learners.fitted.data import Data
from kqjax.rkhs import pivots, ridge
from kqjax.rkhs.expansion import KernelExpansion, blank
from kqjax.rkhs.kernels.matern import Matern, matern
from kqjax.rkhs.products import dot
from kqjax.rkhs.ridge import BLOCK

_CANDIDATES = 3  # for each slot
Kept = tuple[Array, Array]  # points, and flags for those among them that are to be the first atoms


class Basis(struct.PyTreeNode):
    """In the orthonormal features φ = R k, a fit is θ = (ΦᵀΦ + λI)⁻¹ Φᵀy, and its weights Rᵀθ."""

    f: KernelExpansion  # the atoms, with weights of zero
    features: Array  # Φ, in blocks
    inverse: Array  # of the Cholesky factor of ΦᵀΦ + λI
    used: Array  # rows

    def solve(self, targets: Array) -> Array:
        """θ, for targets [rows] or several columns of them."""
        moment = ridge.moment(self.features, targets, self.used)
        return _transposed_dot(self.inverse, dot(self.inverse, moment))

    def weights(self, theta: Array) -> Array:
        return _transposed_dot(self.f.root, theta)

    def fitted(self, theta: Array) -> Array:
        """The fit at each row."""
        return ridge.times(self.features, theta, self.used)


class Regression(Basis):
    """Of Q − q₀ on (s, a)."""

    next_kernel: Array  # the kernel's factor for s′, in blocks
    psi: Array  # [capacity, F] each atom's ψ(a)

    def ahead(self, theta: Array) -> Array:
        """Q(s′, ·) − q₀ as coefficients of ψ: [rows, F], or [rows, columns, F]."""
        terms = self.weights(theta).reshape(len(theta), -1, 1) * self.psi[:, None]
        product = ridge.times(self.next_kernel, terms.reshape(len(theta), -1), self.used)
        return product.reshape(-1, *theta.shape[1:], self.psi.shape[1])


def _transposed_dot(matrix: Array, right: Array) -> Array:
    return dot(right.T, matrix).T


def relearned(f: KernelExpansion, data: Data, shape: metric.Shape, key: Array) -> Matern:
    """The kernel with the metric that ``f``'s gradients on ``data`` call for."""
    points = data.sample(jax.random.fold_in(key, 0), metric.SAMPLES)
    return metric.learn(f, data.steps.obs, data.filled, points, shape)


def _candidates(
    data: Data, capacity: int, key: Array, kept: Kept | None
) -> tuple[Array, Array | bool]:
    """Points to choose atoms from, and flags for those to take first."""
    points = data.sample(jax.random.fold_in(key, 1), max(_CANDIDATES * capacity, BLOCK))
    if kept is None:
        return points, False
    (old, flags), places = kept, slice(0, _CANDIDATES * len(kept[0]), _CANDIDATES)
    points = points.at[places].set(jnp.where(flags[:, None], old, points[places]))
    return points, jnp.zeros(len(points), bool).at[places].set(flags)


def prepare(
    kernel: Matern,
    data: Data,
    capacity: int,
    novelty: float,
    regularizer: float | Array,
    key: Array,
    kept: Kept | None = None,
) -> Regression:
    candidates, first_ones = _candidates(data, capacity, key, kept)
    f = pivots.choose(kernel, candidates, capacity, novelty, jax.random.fold_in(key, 2), first_ones)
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
    return Regression(f, features, inverse, data.used, next_kernel, psi.T)


def on_states(
    kernel: Matern,
    data: Data,
    sizes: Sequence[int],
    novelty: float,
    regularizers: Sequence[float | Array],
    key: Array,
    kept: Kept,
) -> list[Basis]:
    """Bases for functions of s alone, of falling ``sizes``, each on the first of the same atoms."""
    size, capacity = len(kernel.offset), sizes[0]
    # Under such a bandwidth, ψ is [1, 0, 0].
    kernel = kernel.replace(bandwidth=kernel.bandwidth.at[size:].set(1e4 * kernel.domain.extent))
    candidates, first_ones = _candidates(data, capacity, key, kept)
    candidates = candidates.at[:, size:].set(kernel.middle)
    f = pivots.choose(kernel, candidates, capacity, novelty, jax.random.fold_in(key, 2), first_ones)
    centers, z = kernel.table(f.centers)[:size], ridge.in_blocks(kernel.embed(data.steps.obs))
    features, gram = ridge.design(lambda i: matern(z[i], centers), f.root, data.used, len(z))

    def first(n: int, regularizer: float | Array) -> Basis:
        g = blank(kernel, n).replace(centers=f.centers[:, :n], live=f.live[:n], root=f.root[:n, :n])
        inverse = ridge.invert(ridge.factorize(gram[:n, :n], regularizer, g.live))
        return Basis(
            g.replace(order=jnp.minimum(f.order, n)), features[..., :n], inverse, data.used
        )

    return list(map(first, sizes, regularizers))


def coefficients(f: KernelExpansion, obs: Array, used: Array) -> Array:
    """f(s, ·) as coefficients of ψ, at the first ``used`` rows of ``obs``."""
    kernel = f.kernel
    assert isinstance(kernel, Matern)
    centers, psi = jnp.split(kernel.table(f.centers), [len(kernel.offset)])
    z, terms = ridge.in_blocks(kernel.embed(obs)), (psi * f.weights).T
    blocks = ridge.over_blocks(
        used,
        lambda i, x: ridge.put(x, i, dot(matern(z[i], centers), terms)),
        jnp.zeros((*z.shape[:2], len(psi))),
    )
    return blocks.reshape(-1, len(psi))


def returns(own: Array, carried: Array) -> Array:
    """yₜ = ownₜ + carriedₜ yₜ₊₁."""

    def earlier(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (row[0] + row[1] * later,) * 2

    def joined(later: tuple[Array, Array], first: tuple[Array, Array]) -> tuple[Array, Array]:
        return first[0] + first[1] * later[0], first[1] * later[1]

    return lax.platform_dependent(
        cpu=lambda: lax.scan(earlier, jnp.zeros(()), (own, carried), reverse=True)[1],
        default=lambda: lax.associative_scan(joined, (own, carried), reverse=True)[0],
    )
