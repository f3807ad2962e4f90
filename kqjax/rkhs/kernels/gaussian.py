"""The Gaussian kernel κ(x, y) = exp(−½ Σᵢ ((xᵢ − yᵢ)/σᵢ)²)."""

import jax.numpy as jnp
from jax import Array

from kqjax.rkhs.kernels.base import Kernel
from kqjax.rkhs.products import dot


class Gaussian(Kernel):
    @staticmethod
    def factor(x: Array, centers: Array, bandwidth: Array) -> Array:
        # Differences, since |x|² − 2x·y + |y|² loses the digits that tell near atoms apart.
        # Summed in Python, so that XLA makes one vectorized loop over the centers.
        scale = 1 / bandwidth
        squares = [((x[..., i, None] - centers[i]) * scale[i]) ** 2 for i in range(len(centers))]
        return jnp.exp(-0.5 * sum(squares[1:], squares[0]))

    @classmethod
    def derivatives(
        cls, a: Array, centers: Array, bandwidth: Array, amplitudes: Array
    ) -> tuple[Array, Array, Array]:
        """In plain units, ∇g = −Σₘ amplitudesₘ κₘ (a − aₘ)/σ². The paper misprints this."""
        q = len(a)
        z = (centers - a[:, None]) * (1 / bandwidth)[:, None]
        terms = amplitudes * cls.factor(a, centers, bandwidth)
        sums = dot(jnp.concatenate([jnp.ones_like(z[:1]), z, z**2 - 1]), terms)
        return sums[0], sums[1 : 1 + q], sums[1 + q :]
