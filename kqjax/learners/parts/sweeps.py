"""Evaluate: repeated ridge regression on Bellman targets.

    y ← backup(θ, q₀),    q₀ ← prior(y),    θ ← (ΦᵀΦ + λI)⁻¹ Φᵀ(y − q₀)

Only y changes from one sweep to the next, so a round factorizes once and sweeps many times.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from kqjax.learners.parts.basis import Basis

B = TypeVar("B", bound=Basis)


class Fit(NamedTuple):
    theta: Array  # its norm is the Hilbert norm of the function less its prior
    prior: Array
    targets: Array
    summary: Array  # what a backup reads of θ, such as the weights


class Regression(NamedTuple, Generic[B]):
    basis: B
    filled: Array
    prior: Callable[[Array], Array]  # from the targets
    summarize: Callable[[Array], Array]  # from θ

    def fit(self, targets: Array) -> Fit:
        prior = self.prior(targets)
        theta = self.basis.solve(targets - prior)
        return Fit(theta, prior, targets, self.summarize(theta))

    def start(self, summary: Array, prior: Array) -> Fit:
        """From a function that is not in this basis, of which only the summary is known."""
        return Fit(
            jnp.zeros_like(self.basis.f.weights), prior, jnp.zeros(len(self.filled)), summary
        )

    def sweep(self, count: int, backup: Callable[[Array, Array], Array], start: Fit) -> Fit:
        """``backup`` gives the targets, from the last fit's summary and prior."""
        return lax.fori_loop(0, count, lambda _, x: self.fit(backup(x.summary, x.prior)), start)

    def mean_square(self, fit: Fit) -> Array:
        """Of the residuals."""
        residuals = fit.targets - fit.prior - self.basis.fitted(fit.theta)
        return jnp.mean(residuals**2, where=self.filled)


def clipped(value: Array, bounds: tuple[Array, Array], prior: Array) -> Array:
    """``value`` within ``bounds``. An optimistic prior lifts the upper one, so that it spreads."""
    return jnp.clip(value, bounds[0], jnp.maximum(bounds[1], prior))


def returns(own: Array, carried: Array) -> Array:
    """yₜ = ownₜ + carriedₜ yₜ₊₁, along the first axis. λ-returns have this form."""

    def earlier(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (row[0] + row[1] * later,) * 2

    def joined(later: tuple[Array, Array], first: tuple[Array, Array]) -> tuple[Array, Array]:
        return first[0] + first[1] * later[0], first[1] * later[1]

    return lax.platform_dependent(
        cpu=lambda: lax.scan(earlier, jnp.zeros(own.shape[1:]), (own, carried), reverse=True)[1],
        default=lambda: lax.associative_scan(joined, (own, carried), reverse=True)[0],
    )
