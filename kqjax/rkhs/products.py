"""The matrix product that all of kqjax uses."""

import jax.numpy as jnp
from jax import Array, lax


def dot(a: Array, b: Array) -> Array:
    """``a @ b`` at full precision: GPUs default to TF32 and TPUs to bfloat16."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
