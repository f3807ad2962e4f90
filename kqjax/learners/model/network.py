"""A kernel expansion with a linear term, whose atoms and metric can be moved by gradients.

    f(x) = Σₘ wₘ k(‖(x − xₘ) T‖) + (x − x₀) L + b

The model's regressions, the actor and the critic all have this form.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from flax import struct
from jax import Array, lax

from kqjax.learners.parts.metric import moments
from kqjax.rkhs import ridge
from kqjax.rkhs.products import dot

Profile = Callable[[Array], Array]  # the kernel, from a squared distance
ADAM = optax.scale_by_adam(0.8, 0.98)  # short memories: the objective changes with each round
_JITTER = 1e-4  # atoms may coincide where there are fewer distinct rows than atoms


def _with_slope(both: Callable[[Array], tuple[Array, Array]]) -> Profile:
    """A profile whose derivative comes with its value, and is finite at a distance of zero."""
    function = jax.custom_jvp(lambda square: both(square)[0])

    @function.defjvp
    def derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, falloff = both(primals[0])
        return value, (-0.5 * falloff) * tangents[0]

    return function


@_with_slope
def matern_3_2(square: Array) -> tuple[Array, Array]:
    r = jnp.sqrt(3 * jnp.maximum(square, 0))
    decay = jnp.exp(-r)
    return (1 + r) * decay, 3 * decay


@_with_slope
def matern_5_2(square: Array) -> tuple[Array, Array]:
    r = jnp.sqrt(5 * jnp.maximum(square, 0))
    decay = jnp.exp(-r)
    return (1 + r + r * r / 3) * decay, 5 / 3 * (1 + r) * decay


def _squared_distances(z: Array, centers: Array) -> Array:
    """As one product."""
    left = jnp.concatenate([z, jnp.sum(z**2, -1, keepdims=True), jnp.ones_like(z[..., :1])], -1)
    right = [-2 * centers.T, jnp.ones((1, len(centers))), jnp.sum(centers**2, -1)[None]]
    return dot(left, jnp.concatenate(right))


def kernel_matrix(kernel: Profile, z: Array, centers: Array) -> Array:
    """Between [..., p] and [m, p].

    Two spare rows are cut off in turn, so that no large array can take its input's place in memory.
    The CPU emitters that compile quickly do not vectorize such a loop, which is then far slower.
    """
    rows = jnp.pad(z.reshape(-1, z.shape[-1]), ((0, 2), (0, 0)))
    return kernel(_squared_distances(rows, centers)[:-1])[:-1].reshape(*z.shape[:-1], len(centers))


class Frame(NamedTuple):
    """Coordinates u = (x − mean) whitening, in which the data spread alike in all directions."""

    mean: Array
    whitening: Array
    inverse: Array

    @classmethod
    def standard(cls, x: Array, filled: Array) -> "Frame":
        """Each coordinate over its own standard deviation."""
        mean, spread = moments(x, filled)
        return cls(mean, jnp.diag(1 / spread), jnp.diag(spread))

    @classmethod
    def white(cls, x: Array, floor: float) -> "Frame":
        """``floor`` is added to each variance of the standardized ``x``."""
        mean, spread = moments(x, jnp.ones(len(x), bool))
        standard = (x - mean) / spread
        variances, axes = ridge.eigen(dot(standard.T, standard) / len(x))
        scales = jnp.sqrt(variances + floor)
        # Turned back to the axes of x, so that one round's frame is near the last one's.
        whitening, inverse = dot(axes / scales, axes.T), dot(axes * scales, axes.T)
        return cls(mean, whitening / spread[:, None], inverse * spread)

    def __call__(self, x: Array) -> Array:
        return dot(x - self.mean, self.whitening)

    def linear_features(self, x: Array) -> Array:
        """Of about unit length together, then a constant."""
        return jnp.concatenate([self(x) / len(self.mean) ** 0.5, jnp.ones_like(x[..., :1])], -1)


class Network(struct.PyTreeNode):
    origin: Array  # [d] x₀, which saves digits if it lies among the data
    transform: Array  # [d, d] T
    centers: Array  # [m, d]
    weights: Array  # [m, outputs]
    slopes: Array  # [d, outputs] L
    bias: Array  # [outputs]
    profile: Profile = struct.field(pytree_node=False, default=matern_3_2)

    @classmethod
    def zero(cls, size: int, atoms: int, outputs: int, profile: Profile = matern_3_2) -> Self:
        return cls(
            origin=jnp.zeros(size),
            transform=jnp.zeros((size, size)),
            centers=jnp.zeros((atoms, size)),
            weights=jnp.zeros((atoms, outputs)),
            slopes=jnp.zeros((size, outputs)),
            bias=jnp.zeros(outputs),
            profile=profile,
        )

    def __call__(self, x: Array) -> Array:
        return self.from_kernels(self.kernels(x), x)

    def from_kernels(self, kernels: Array, x: Array) -> Array:
        return dot(kernels, self.weights) + dot(x - self.origin, self.slopes) + self.bias

    def embed(self, x: Array) -> Array:
        return dot(x - self.origin, self.transform)

    def kernels(self, x: Array) -> Array:
        return kernel_matrix(self.profile, self.embed(x), self.embed(self.centers))

    def features(self, frame: Frame, x: Array) -> Array:
        """What the function is linear in. ``plus`` takes their coefficients."""
        return jnp.concatenate([self.kernels(x), frame.linear_features(x)], -1)

    def plus(self, frame: Frame, coefficients: Array) -> Self:
        """The function with ``features`` · ``coefficients`` added."""
        atoms = len(self.centers)
        slopes = dot(frame.whitening, coefficients[atoms:-1]) / len(frame.mean) ** 0.5
        return self.replace(
            weights=self.weights + coefficients[:atoms],
            slopes=self.slopes + slopes,
            bias=self.bias + coefficients[-1] + dot(self.origin - frame.mean, slopes),
        )

    def around(self, origin: Array) -> Self:
        """The same function with another x₀."""
        return self.replace(origin=origin, bias=self.bias + dot(origin - self.origin, self.slopes))

    def on(self, origin: Array, transform: Array, centers: Array, outputs: int = 0) -> Self:
        """The zero function on other atoms."""
        blank = self.zero(len(origin), len(centers), outputs or len(self.bias), self.profile)
        return blank.replace(origin=origin, transform=transform, centers=centers)

    def root(self, extra: int) -> Array:
        """R, which makes the kernels orthonormal, and leaves ``extra`` more features alone."""
        root = ridge.invert(ridge.factorize(self.kernels(self.centers), _JITTER))
        return jax.scipy.linalg.block_diag(root, jnp.eye(extra))


class Move(NamedTuple):
    """A change of a network, in the units of a ``Frame``. Its zero is where gradients are taken."""

    transform: Array
    centers: Array
    coefficients: Array

    @classmethod
    def none(cls, f: Network) -> "Move":
        (atoms, size), outputs = f.centers.shape, len(f.bias)
        shapes = ((size, size), (atoms, size), (atoms + size + 1, outputs))
        return cls(*map(jnp.zeros, shapes))

    def of(self, f: Network, frame: Frame) -> Network:
        return f.plus(frame, self.coefficients).replace(
            transform=f.transform + dot(frame.whitening, self.transform) / len(frame.mean) ** 0.5,
            centers=f.centers + dot(self.centers, frame.inverse),
        )

    def scaled(self, *rates: Any) -> "Move":
        return Move(*(rate * x for rate, x in zip(rates, self, strict=True)))


def adam_direction(
    objective: Callable[[Network], Array], f: Network, frame: Frame, state: Any
) -> tuple[Move, Any]:
    """Adam's step up ``objective``, of about unit size in each entry, and its next state."""
    gradient = jax.grad(lambda move: objective(move.of(f, frame)))(Move.none(f))
    return ADAM.update(jax.tree.map(jnp.nan_to_num, gradient), state)


def with_radius(transform: Array, x: Array, radius: float | Array) -> Array:
    """``transform``, scaled so that the embedded ``x`` have this root mean square radius."""
    spread = jnp.sqrt(jnp.sum(jnp.var(dot(x - x[0], transform), axis=0)))
    return transform * radius / jnp.where(spread > 0, spread, 1)


def spread_out(z: Array, uniform: Array) -> Array:
    """One index into ``z`` for each number in [0, 1), drawn by its distance from those before."""

    def one(squares: Array, u: Array) -> tuple[Array, Array]:
        total = jnp.cumsum(jnp.sqrt(squares))
        index = jnp.minimum(jnp.sum(total < u * total[-1]), len(z) - 1)
        return jnp.minimum(squares, jnp.sum((z - z[index]) ** 2, axis=1)), index

    return lax.scan(one, jnp.full(len(z), 1e8), uniform)[1]


def drawn(weights: Array, uniform: Array) -> Array:
    """Rising indices in proportion to ``weights``, one from each of as many equal shares."""
    total = jnp.cumsum(weights.astype(uniform.dtype))
    places = (jnp.arange(len(uniform)) + uniform) / len(uniform) * total[-1]
    last = jnp.argmax(total == total[-1])  # rounding can land past it
    return jnp.minimum(jnp.searchsorted(total, places, side="right"), last)
