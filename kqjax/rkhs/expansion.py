"""A kernel expansion with a fixed number of slots."""

from __future__ import annotations

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array, lax
from jax.typing import ArrayLike

from kqjax.core.errors import InputError, TrainingWarning
from kqjax.core.lanes import lane_max, select, when
from kqjax.rkhs import factor
from kqjax.rkhs.kernels import Gaussian, Kernel
from kqjax.rkhs.products import dot


class KernelExpansion(struct.PyTreeNode):
    """The function f(x) = Σₘ wₘ κ(xₘ, x), as a pytree whose shapes never change.

    Free slots hold zeros, not NaN, which would survive a mask.

    >>> f = KernelExpansion.empty([1.0], capacity=4).append([[0.0], [3.0]], [2.0, 1.0])
    >>> int(f.order), round(float(f([0.0])), 2)
    (2, 2.01)
    """

    weights: Array  # [capacity]
    live: Array  # [capacity] which slots hold an atom
    order: Array  # the number of atoms, M
    overflows: Array  # how often an atom was dropped for want of a slot, whatever the budget
    # The rest is internal.
    kernel: Kernel
    centers: Array  # [d, capacity], transposed so that loops over atoms vectorize
    root: Array  # [capacity, capacity] R, with RᵀR = K⁻¹
    inverse_diagonal: Array  # [capacity] diag(K⁻¹)

    @classmethod
    def empty(cls, bandwidth: ArrayLike, capacity: int) -> KernelExpansion:
        """The zero function, with one ``bandwidth`` a dimension and ``capacity`` slots."""
        sigma = jnp.atleast_1d(jnp.asarray(bandwidth, float))
        if sigma.ndim != 1 or sigma.size == 0 or _certainly(~jnp.all(sigma > 0)):
            raise InputError(f"bandwidth must be one positive number a dimension, not {bandwidth}")
        if not isinstance(capacity, int | np.integer) or capacity < 1:
            raise InputError(f"capacity must be a positive whole number, not {capacity}")
        return blank(Gaussian(sigma), capacity)

    @property
    def bandwidth(self) -> Array:
        """The kernel's length scale σ along each coordinate, [d]."""
        return self.kernel.bandwidth

    @property
    def capacity(self) -> int:
        """The number of slots."""
        return self.weights.shape[-1]

    @property
    def points(self) -> Array:
        """The dictionary, [capacity, d]. ``points[live]`` are the atoms."""
        return jnp.swapaxes(self.centers, -1, -2)

    def __call__(self, x: ArrayLike) -> Array:
        """f at the points ``x`` [..., d], as [...]."""
        x = jnp.asarray(x, self.weights.dtype)
        if x.shape[-1:] != self.bandwidth.shape:
            raise InputError(f"points must have shape [..., {len(self.bandwidth)}], not {x.shape}")
        return dot(kernel_row(self, x), self.weights)

    def norm(self) -> Array:
        """The Hilbert norm, √(wᵀKw)."""
        at_atoms = dot(kernel_row(self, self.points), self.weights)
        return jnp.sqrt(jnp.maximum(dot(at_atoms, self.weights), 0))

    def append(self, points: ArrayLike, weights: ArrayLike) -> KernelExpansion:
        """f + Σᵢ weightsᵢ κ(pointsᵢ, ·), for ``points`` [n, d] and ``weights`` [n].

        If that takes more than ``capacity`` atoms, the cheapest are projected away and counted
        in ``overflows``. Outside ``jit`` there is a warning as well.
        """
        x, w = jnp.asarray(points, self.weights.dtype), jnp.asarray(weights, self.weights.dtype)
        if w.ndim != 1 or x.shape != (len(w), len(self.bandwidth)):
            raise InputError(
                f"append takes points [n, {len(self.bandwidth)}] and weights [n], "
                f"not {x.shape} and {w.shape}"
            )
        if _certainly(~(jnp.isfinite(x).all() & jnp.isfinite(w).all())):
            raise InputError("the points or weights to append hold NaN or infinity")
        if _certainly(self.order + len(w) > self.capacity):
            message = f"all {self.capacity} slots are taken, so the cheapest atoms were dropped"
            warnings.warn(message, TrainingWarning, stacklevel=2)
        return _append(self, x, w)


def blank(kernel: Kernel, capacity: int) -> KernelExpansion:
    """The zero function of any kernel."""
    return KernelExpansion(
        weights=jnp.zeros(capacity),
        live=jnp.zeros(capacity, bool),
        order=jnp.int32(0),
        overflows=jnp.int32(0),
        kernel=kernel,
        centers=jnp.zeros((len(kernel.bandwidth), capacity)),
        root=jnp.zeros((capacity, capacity)),
        inverse_diagonal=jnp.zeros(capacity),
    )


def _certainly(flag: Array) -> bool:
    return not isinstance(flag, jax.core.Tracer) and bool(flag)


@jax.jit
def _append(f: KernelExpansion, points: Array, weights: Array) -> KernelExpansion:
    roomy = resize(f, f.capacity + len(weights))
    roomy, _ = lax.scan(lambda g, atom: (insert(g, *atom), None), roomy, (points, weights))

    def evict(g: KernelExpansion) -> KernelExpansion:
        over = g.order > f.capacity
        return remove(g, jnp.argmin(removal_costs(g)), over).replace(overflows=g.overflows + over)

    roomy = lax.while_loop(lambda g: lane_max(g.order > f.capacity), evict, roomy)
    return resize(roomy, f.capacity)


def kernel_row(f: KernelExpansion, x: Array) -> Array:
    """κ(x, ·) at every slot, [..., capacity]. Free slots are not masked."""
    return f.kernel(x, f.centers)


def novelty(f: KernelExpansion, x: Array) -> Array:
    """The squared distance of κ(x, ·) from the span of the atoms: 0 at an atom."""
    return f.kernel.diagonal(x) - jnp.sum(dot(kernel_row(f, x), f.root.T) ** 2, axis=-1)


def insert(
    f: KernelExpansion, point: Array, weight: ArrayLike, do: ArrayLike = True
) -> KernelExpansion:
    """Put one atom in the first free slot, if ``do``."""
    slot = (jnp.arange(f.capacity) == jnp.argmin(f.live)) & do
    y, b = factor.project(f.root, kernel_row(f, point))
    residual = f.kernel.diagonal(point) - dot(y, y)
    row = jnp.where(do, (slot - b) * factor.pivot_scale(residual, crowded=True), 0)
    return f.replace(
        centers=jnp.where(slot, point[:, None], f.centers),
        weights=jnp.where(slot, weight, f.weights),
        live=f.live | slot,
        order=f.order + do,
        root=jnp.where(slot[:, None], row, f.root),
        inverse_diagonal=f.inverse_diagonal + row**2,
    )


def removal_costs(f: KernelExpansion) -> Array:
    """The squared error of projecting each atom onto the others: wⱼ² / (K⁻¹)ⱼⱼ."""
    return jnp.where(f.live, f.weights**2 / f.inverse_diagonal, jnp.inf)


def remove(f: KernelExpansion, index: Array, do: Array) -> KernelExpansion:
    """Project f onto all atoms but the one at ``index``, if ``do``."""
    slot = (jnp.arange(f.capacity) == index) & do
    # Read under a branch, or XLA would fuse the reading into the update and copy R to allow it.
    column = when(do, lambda _: f.root[:, index], jnp.zeros_like(f.weights))
    root, inverse_row = factor.eliminate(f.root, column, slot, slot)
    share = jnp.where(do, f.weights[index] / inverse_row[index], 0)
    lost = jnp.where(do, inverse_row**2 / inverse_row[index], 0)
    diagonal = jnp.where(slot, 0, f.inverse_diagonal - lost)
    # That difference loses its digits if the atom had a near twin. Only then is R read again.
    cancelled = jnp.any(~slot & (32 * diagonal < f.inverse_diagonal))
    return f.replace(
        centers=jnp.where(slot, 0, f.centers),
        weights=jnp.where(slot, 0, f.weights - share * inverse_row),
        live=f.live & ~slot,
        order=f.order - do,
        root=root,
        inverse_diagonal=when(cancelled, lambda _: factor.column_squares(root), diagonal),
    )


def refactorized(f: KernelExpansion, more_jitter: float = 0) -> KernelExpansion:
    """With a fresh lower triangular root, which holds NaN if rounding made K indefinite."""
    gram = kernel_row(f, f.points)
    root = factor.factorize(
        gram + more_jitter * jnp.eye(len(gram)) if more_jitter else gram, f.live
    )
    return f.replace(root=root, inverse_diagonal=factor.column_squares(root))


def refresh(f: KernelExpansion, do: ArrayLike = True) -> KernelExpansion:
    """Factorize afresh, which clears the rounding that updates gather. Kept only if finite."""
    fresh = refactorized(f)
    return select(jnp.isfinite(fresh.inverse_diagonal).all() & do, fresh, f)


def triangular(f: KernelExpansion) -> KernelExpansion:
    """With a fresh lower triangular root. If rounding made K indefinite, it gets more jitter."""
    fresh = refactorized(f)
    failed = ~jnp.isfinite(fresh.inverse_diagonal).all()
    return when(failed, lambda _: refactorized(f, factor.crowded_jitter(f.root.dtype)), fresh)


def resize(f: KernelExpansion, capacity: int) -> KernelExpansion:
    """The same function in ``capacity`` slots, which must be at least its order."""
    extra = max(capacity - f.capacity, 0)
    keep = slice(None) if capacity >= f.capacity else jnp.argsort(~f.live)[:capacity]
    return f.replace(
        centers=jnp.pad(f.centers[:, keep], ((0, 0), (0, extra))),
        weights=jnp.pad(f.weights[keep], (0, extra)),
        live=jnp.pad(f.live[keep], (0, extra)),
        root=jnp.pad(f.root[keep][:, keep], (0, extra)),
        inverse_diagonal=jnp.pad(f.inverse_diagonal[keep], (0, extra)),
    )


def from_atoms(kernel: Kernel, points: np.ndarray, weights: np.ndarray) -> KernelExpansion:
    """Exactly these atoms. Factorized in float64, since float32 may fail on a whole K."""
    order = len(weights)
    f = blank(jax.tree.map(lambda x: jnp.asarray(x, float), kernel), max(order, 1))
    able = jax.local_devices(backend="cpu")[0] if jax.default_backend() == "tpu" else None
    with jax.enable_x64(True), jax.default_device(able):
        gram = np.asarray(_gram(*jax.tree.map(lambda x: np.asarray(x, float), (kernel, points))))
    root = np.linalg.inv(np.linalg.cholesky(gram + factor.jitter(f.root.dtype) * np.eye(order)))
    if not order:
        return f
    return f.replace(
        weights=jnp.asarray(weights, float),
        live=jnp.ones(order, bool),
        order=jnp.int32(order),
        centers=jnp.asarray(points.T, float),
        root=jnp.asarray(root, float),
        inverse_diagonal=jnp.asarray(np.sum(root**2, axis=0), float),
    )


@jax.jit
def _gram(kernel: Kernel, points: Array) -> Array:
    return kernel(points, points.T)
