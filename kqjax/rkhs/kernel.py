"""The Gaussian kernel κ(x, y) = exp(−½ Σᵢ ((xᵢ − yᵢ)/σᵢ)²), and the product used with it."""

import jax.numpy as jnp
from jax import Array, lax


def dot(a: Array, b: Array) -> Array:
    """``a @ b`` at full precision: GPUs default to TF32 and TPUs to bfloat16."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def gaussian(x: Array, centers: Array, bandwidth: Array) -> Array:
    """κ between points ``x`` [..., d] and ``centers`` [d, m], as [..., m]."""
    # Differences, since |x|² − 2x·y + |y|² loses the digits that tell near atoms apart.
    # Summed in Python, so that XLA makes one vectorized loop over the centers.
    scale = 1 / bandwidth
    squares = [((x[..., i, None] - centers[i]) * scale[i]) ** 2 for i in range(len(centers))]
    return jnp.exp(-0.5 * sum(squares[1:], squares[0]))
