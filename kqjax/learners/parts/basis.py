"""Build a basis: atoms, and the factorized ridge regression of anything on them."""

from collections.abc import Callable

import jax
from flax import struct
from jax import Array

from kqjax.learners.parts.rows import Rows
from kqjax.rkhs import pivots, ridge
from kqjax.rkhs.expansion import KernelExpansion, kernel_row
from kqjax.rkhs.kernels import Kernel
from kqjax.rkhs.products import dot
from kqjax.rkhs.ridge import BLOCK

_CANDIDATES = 3  # for each slot


class Basis(struct.PyTreeNode):
    """In the orthonormal features φ = R k, a fit is θ = (ΦᵀΦ + λI)⁻¹ Φᵀy, and its weights Rᵀθ."""

    f: KernelExpansion  # the atoms
    features: Array  # Φ, in blocks
    inverse: Array  # of the Cholesky factor of ΦᵀΦ + λI
    used: Array  # rows

    def solve(self, targets: Array) -> Array:
        """θ, for targets [rows] or several columns of them."""
        return _transposed_dot(self.inverse, dot(self.inverse, self.moment(targets)))

    def moment(self, targets: Array) -> Array:
        """Φᵀy."""
        return ridge.moment(self.features, targets, self.used)

    def weights(self, theta: Array) -> Array:
        return _transposed_dot(self.f.root, theta)

    def fitted(self, theta: Array) -> Array:
        """The fit at each row."""
        return ridge.times(self.features, theta, self.used)


class QBasis(Basis):
    """For Q − q₀ on (s, a), under a parabolic kernel."""

    next_kernel: Array  # the kernel's factor for s′, in blocks
    psi: Array  # [capacity, F] each atom's ψ(a)

    def at_next_states(self, theta: Array) -> Array:
        """Q(s′, ·) − q₀ as coefficients of ψ: [rows, F], or [rows, columns, F]."""
        terms = self.weights(theta).reshape(len(theta), -1, 1) * self.psi[:, None]
        product = ridge.times(self.next_kernel, terms.reshape(len(theta), -1), self.used)
        return product.reshape(-1, *theta.shape[1:], self.psi.shape[1])


def _transposed_dot(matrix: Array, right: Array) -> Array:
    return dot(right.T, matrix).T


def factorized(
    f: KernelExpansion, features: Array, gram: Array, rows: Rows, regularizer: float | Array
) -> Basis:
    return Basis(f, features, ridge.invert(ridge.factorize(gram, regularizer, f.live)), rows.used)


def _design(
    f: KernelExpansion, rows: Rows, kernels: Callable[[Array], Array]
) -> tuple[Array, Array]:
    return ridge.design(kernels, f.root, rows.used, len(rows.filled) // BLOCK)


def on_atoms(f: KernelExpansion, rows: Rows, regularizer: float | Array) -> Basis:
    """For functions of (s, a) on the atoms of ``f``, whose root must be lower triangular."""
    points = ridge.in_blocks(rows.steps.point)
    return factorized(f, *_design(f, rows, lambda i: kernel_row(f, points[i])), rows, regularizer)


def for_q(
    kernel: Kernel,
    rows: Rows,
    capacity: int,
    novelty: float,
    regularizer: float | Array,
    key: Array,
) -> QBasis:
    """With atoms that are chosen afresh from ``rows``."""
    t = rows.steps
    candidates = rows.sample(jax.random.fold_in(key, 1), max(_CANDIDATES * capacity, BLOCK))
    f = pivots.choose(kernel, candidates, capacity, novelty, jax.random.fold_in(key, 2))
    centers, psi = kernel.embedded_atoms(f.centers)
    z, next_z, own_psi = map(
        ridge.in_blocks, (kernel.embed(t.obs), kernel.embed(t.next_obs), kernel.features(t.action))
    )
    design = _design(f, rows, lambda i: kernel.radial(z[i], centers)[0] * dot(own_psi[i], psi))
    next_kernel = ridge.map_blocks(lambda x: kernel.radial(x, centers)[0], next_z, rows.used)
    basis = factorized(f, *design, rows, regularizer)
    return QBasis(f, basis.features, basis.inverse, rows.used, next_kernel, psi.T)
