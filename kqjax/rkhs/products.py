"""The products that all of kqjax uses."""

import jax.numpy as jnp
from jax import Array, lax


def dot(a: Array, b: Array) -> Array:
    """``a @ b`` at full precision: GPUs default to TF32 and TPUs to bfloat16."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def inner(a: Array, b: Array) -> Array:
    """The sum of ``a * b`` over the last axis. A short one is spelled out, so that it fuses."""
    if a.shape[-1] > 32:
        return jnp.sum(a * b, axis=-1)
    terms = [a[..., i] * b[..., i] for i in range(a.shape[-1])]
    return sum(terms[1:], terms[0])
