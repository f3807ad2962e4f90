"""Build a basis: atoms, and the factorized ridge regression of anything on them."""

from flax import struct
from jax import Array

from kqjax.learners.parts.rows import Rows
from kqjax.rkhs import ridge
from kqjax.rkhs.expansion import KernelExpansion, kernel_row
from kqjax.rkhs.products import dot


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


def _transposed_dot(matrix: Array, right: Array) -> Array:
    return dot(right.T, matrix).T


def on_atoms(f: KernelExpansion, rows: Rows, regularizer: float | Array) -> Basis:
    """For functions of (s, a) on the atoms of ``f``, whose root must be lower triangular."""
    points = ridge.in_blocks(rows.steps.point)
    features, gram = ridge.design(
        lambda i: kernel_row(f, points[i]), f.root, rows.used, len(points)
    )
    return Basis(f, features, ridge.invert(ridge.factorize(gram, regularizer, f.live)), rows.used)
