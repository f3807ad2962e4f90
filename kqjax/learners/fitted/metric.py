"""Learning which combinations of observations Q varies along, from Q's own gradients.

This is the average gradient outer product. Everything is relative to the data's own spread, so
the result does not depend on units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kqjax.core.lanes import lane_by_lane
from kqjax.rkhs.expansion import KernelExpansion
from kqjax.rkhs.kernels.matern import Matern, distance
from kqjax.rkhs.products import dot

SAMPLES = 1536  # enough points to average the gradients over
_LEAST_WEIGHT = 0.02  # of a direction, so that one which Q has not yet needed can still be found


class Shape(NamedTuple):
    exponent: (
        float  # a direction counts by the mean square of the gradients along it, to this power
    )
    radius: float  # the root mean square of the embedded observations
    floor: float = 0.01  # added to the variances of standardized observations, before whitening


def learn(f: KernelExpansion, obs: Array, filled: Array, points: Array, shape: Shape) -> Matern:
    """``f``'s kernel for the ``filled`` rows of ``obs``, by its gradients at ``points``."""
    exponent, radius, floor = shape
    kernel, size = f.kernel, obs.shape[1]
    assert isinstance(kernel, Matern)
    mean = obs[0] + jnp.mean(obs - obs[0], axis=0, where=filled[:, None])
    centered = jnp.where(filled[:, None], obs - mean, 0)
    spread = jnp.sqrt(jnp.sum(centered**2, axis=0) / filled.sum())
    spread = jnp.where(spread > 0, spread, jnp.where(mean == 0, 1, jnp.abs(mean)))
    covariance = dot((centered / spread).T, centered / spread) / filled.sum()
    variances, axes = _eigen(covariance)
    scales = jnp.sqrt(variances + floor)

    # From gradients in the old embedding to gradients in whitened coordinates.
    chain = dot(kernel.transform.T * spread, axes * scales)
    weights, directions = _eigen(_outer_products(f, kernel, points, chain) + 1e-9 * jnp.eye(size))
    transform = dot(
        axes / scales, directions * ((weights / weights[-1]) ** exponent + _LEAST_WEIGHT)
    )
    reach = jnp.sqrt(jnp.sum(transform * dot(covariance, transform)))
    transform *= radius / jnp.where(reach > 0, reach, 1)
    return kernel.with_metric(transform / spread[:, None], mean)


def _outer_products(f: KernelExpansion, kernel: Matern, points: Array, chain: Array) -> Array:
    """Half from the gradients of Q, and half from those of its slopes in the actions."""
    size, domain = len(chain), kernel.domain
    centers, features = jnp.split(kernel.table(f.centers), [size])
    z = kernel.embed(points[:, :size])
    falloff = jnp.exp(-distance(z, centers)) * f.weights  # ∇κ is −3 exp(−r) (z − center)

    def gradients(amplitudes: Array) -> Array:
        terms = falloff * amplitudes
        return dot(dot(terms, centers.T) - terms.sum(1, keepdims=True) * z, chain)

    slopes = features[1 : 1 + domain.width]
    # Among categories, only differences matter.
    together = (domain.source[:, None] == domain.source) & domain.hot
    slopes -= dot(jnp.asarray(together / together.sum(1, keepdims=True).clip(1), float), slopes)
    of_q = gradients(dot(kernel.features(points[:, size:]), features))
    return _mean_outer_product(of_q) + _mean_outer_product(lax.map(gradients, slopes))


def _mean_outer_product(gradients: Array) -> Array:
    """With trace 1. Long gradients are shortened first, or one cliff would decide everything."""
    tiny = jnp.finfo(gradients.dtype).tiny
    lengths = jnp.linalg.norm(gradients, axis=-1, keepdims=True)
    shortened = (gradients / (lengths + jnp.median(lengths) + tiny)).reshape(
        -1, gradients.shape[-1]
    )
    product = dot(shortened.T, shortened)
    return product / (jnp.trace(product) + tiny)


def _eigen(matrix: Array) -> tuple[Array, Array]:
    both = _stacked_eigen(matrix)
    return jnp.maximum(both[0], 0), both[1:]


@lane_by_lane
def _stacked_eigen(matrix: Array) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return jnp.concatenate([values[None], vectors])
