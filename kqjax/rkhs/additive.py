"""An additive kernel expansion, in which each head sees its own projection of the input.

    f(x) = Σₕ Σₘ wₕₘ κ(‖Pₕ(x − x₀) − cₕₘ‖²) + L(x − x₀) + b

Batches lie along the *last* axis here, so that every loop of a CPU runs over them.
"""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from kqjax.rkhs.products import dot

_SPREAD = 0.7  # of new projections and centers, so that atoms lie about a length scale apart
_JITTER = 1e-6
_RIDGE = 1e-6  # a row


def _cauchy(square: Array) -> Array:
    return 1 / (1 + square)


def _matern(square: Array) -> Array:
    r = jnp.sqrt(3 * square + 1e-20)  # not 0, where the root has no gradient
    return (1 + r) * jnp.exp(-r)


PROFILES: dict[str, Callable[[Array], Array]] = {"cauchy": _cauchy, "matern": _matern}


def _squares(z: Array, centers: Array) -> Array:
    """[heads, atoms, batch]. Summed in Python, so that XLA makes one loop of it."""
    terms = [(z[:, d, None] - centers[:, d, :, None]) ** 2 for d in range(z.shape[1])]
    return sum(terms[1:], terms[0])


@jax.custom_vjp
def _cauchy_sum(z: Array, centers: Array, weights: Array) -> Array:
    """Σ weights · κ, as [outputs, batch]. Its gradient takes a third of autodiff's time."""
    return _forward(z, centers, weights)[0]


def _forward(z: Array, centers: Array, weights: Array) -> tuple[Array, tuple]:
    k = _cauchy(_squares(z, centers))
    return dot(_flat(weights).T, _flat(k)), (z, centers, weights, k)


def _backward(kept: tuple, g: Array) -> tuple[Array, Array, Array]:
    """∂κ/∂z = 2κ²(c − z) = −∂κ/∂c. The sums over atoms and over the batch are two products."""
    z, centers, weights, k = kept
    pulls = 2 * k * k * (weights * g if len(g) == 1 else dot(_flat(weights), g).reshape(k.shape))
    with_ones = [jnp.concatenate([x, jnp.ones_like(x[:, :1])], 1) for x in (centers, z)]
    on_z, on_centers = dot(with_ones[0], pulls), dot(pulls, with_ones[1].mT).mT
    return (
        on_z[:, :-1] - on_z[:, -1:] * z,
        on_centers[:, :-1] - on_centers[:, -1:] * centers,
        dot(_flat(k), g.T).reshape(weights.shape),
    )


_cauchy_sum.defvjp(_forward, _backward)


def _flat(x: Any) -> Any:
    return x.reshape(-1, x.shape[-1])


class Additive(struct.PyTreeNode):
    """An atom whose weights are all zero is a free slot."""

    origin: Array  # [inputs] x₀
    projections: Array  # [heads, dimensions, inputs] P
    centers: Array  # [heads, dimensions, atoms] c
    weights: Array  # [heads, atoms, outputs] w
    slopes: Array  # [outputs, inputs] L
    bias: Array  # [outputs] b
    profile: str = struct.field(pytree_node=False, default="cauchy")

    @classmethod
    def random(cls, key: Array, inputs: int, outputs: int, shape: tuple[int, int, int]) -> Self:
        """Near zero, for inputs of unit spread. ``shape`` is that of ``centers``."""
        heads, dimensions, atoms = shape
        normal = jax.random.normal(key, (heads, dimensions * (inputs + atoms) + atoms * outputs))
        p, c, w = jnp.split(normal, np.cumsum([inputs, atoms]) * dimensions, axis=1)
        return cls(
            origin=jnp.zeros(inputs),
            projections=_SPREAD / inputs**0.5 * p.reshape(heads, dimensions, inputs),
            centers=_SPREAD * c.reshape(shape),
            weights=0.01 * w.reshape(heads, atoms, outputs),
            slopes=jnp.zeros((outputs, inputs)),
            bias=jnp.zeros(outputs),
        )

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Their sum, with all their heads. They must agree in all sizes but the heads' number."""
        parts = [x.around(parts[0].origin) for x in parts]
        by_head = ("projections", "centers", "weights")
        return parts[0].replace(
            **{name: jnp.concatenate([getattr(x, name) for x in parts]) for name in by_head},
            slopes=sum(x.slopes for x in parts),
            bias=sum(x.bias for x in parts),
        )

    @property
    def live(self) -> Array:
        return jnp.any(self.weights != 0, axis=-1)

    def __call__(self, x: Array | np.ndarray) -> Array:
        """[..., outputs], for ``x`` [..., inputs]."""
        return self.of_columns(_flat(x - self.origin).T).T.reshape(*x.shape[:-1], -1)

    def of_columns(self, x: Array) -> Array:
        """[outputs, batch], for ``x`` [inputs, batch] that is measured from the origin."""
        linear = dot(self.slopes, x) + self.bias[:, None]
        if self.profile == "cauchy":
            return _cauchy_sum(self.project(x), self.centers, self.weights) + linear
        return dot(_flat(self.weights).T, _flat(self.kernels(self.project(x)))) + linear

    def project(self, x: Array) -> Array:
        return dot(_flat(self.projections), x).reshape(*self.centers.shape[:2], -1)

    def kernels(self, z: Array) -> Array:
        return PROFILES[self.profile](_squares(z, self.centers))

    def norm(self) -> Array:
        """The Hilbert norm of the kernels' sum."""
        return jnp.sqrt(
            jnp.abs(jnp.sum(self.weights * dot(self.kernels(self.centers), self.weights)))
        )

    def around(self, origin: Array) -> Self:
        """The same function with another x₀."""
        shift = origin - self.origin
        centers = self.centers - dot(self.projections, shift)[..., None]
        return self.replace(
            origin=origin, centers=centers, bias=self.bias + dot(self.slopes, shift)
        )

    def of_scaled(self, origin: Array, spread: Array | np.ndarray) -> Self:
        """x ↦ f(x₀ + (x − origin) / spread)."""
        return self.replace(
            origin=origin, projections=self.projections / spread, slopes=self.slopes / spread
        )

    def outputs(self, mixing: Any, shift: Array | float = 0.0) -> Self:
        """x ↦ f(x) · mixing + shift."""
        return self.replace(
            weights=dot(self.weights, mixing),
            slopes=dot(mixing.T, self.slopes),
            bias=dot(self.bias, mixing) + shift,
        )

    def refitted(self, x: np.ndarray, targets: np.ndarray) -> Self:
        """On the same atoms, with the weights and the linear term of a ridge regression."""
        live, columns = np.asarray(self.live), jnp.asarray(x - self.origin).T
        features = np.vstack([self.kernels(self.project(columns))[live], columns, np.ones(len(x))])
        prior = np.sqrt(_RIDGE * len(x)) * np.eye(live.sum(), len(features))
        padded = np.pad(np.asarray(targets, float), ((0, len(prior)), (0, 0)))
        found = jnp.asarray(np.linalg.lstsq(np.vstack([features.T, prior]), padded)[0], float)
        weights = jnp.zeros_like(self.weights).at[live].set(found[: len(prior)])
        return self.replace(weights=weights, slopes=found[len(prior) : -1].T, bias=found[-1])

    def inverse_grams(self) -> np.ndarray:
        """K⁻¹ of each head, in float64, with zeros for the free slots."""
        centers, live = np.asarray(self.centers, float), np.asarray(self.live)
        with jax.enable_x64(True):
            gram = np.asarray(PROFILES[self.profile](_squares(centers, centers)))  # type: ignore[arg-type]
        both = live[:, None] & live[..., None]
        return both * np.linalg.inv(both * gram + _JITTER * np.eye(live.shape[1]))


def komp(f: Additive, budget: float, most: float = np.inf) -> Additive:
    """Algorithm 2 within the heads, going on past ``budget`` to at ``most`` so many atoms.

    The heads' spaces are orthogonal, so an atom is projected onto the others of its own head, and
    all squared errors add. The kernel is their sum, with κ(x, x) the number of heads. So the
    allowance is ``budget``² over that number, and no output changes by more than ``budget``.
    """
    inverse, weights, live = f.inverse_grams(), np.array(f.weights, float), np.array(f.live)
    left = budget**2 / len(weights)
    while live.any():
        diagonal = np.where(live, np.diagonal(inverse, axis1=1, axis2=2), 1)
        costs = np.where(live, np.sum(weights**2, axis=-1) / diagonal, np.inf)
        head, atom = np.unravel_index(costs.argmin(), costs.shape)
        if (left := left - costs[head, atom]) < 0 and live.sum() <= most:
            break
        projection = inverse[head, :, atom, None] / diagonal[head, atom]
        weights[head] -= projection * weights[head, atom]
        inverse[head] -= projection * inverse[head, atom]
        live[head, atom] = False
    return f.replace(weights=jnp.asarray(weights * live[..., None], float))
