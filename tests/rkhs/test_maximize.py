import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kqjax
from benchmarks.rkhs.maximizer import shortfalls
from kqjax.rkhs.domain import Domain, spread_points
from kqjax.rkhs.kernels import Gaussian, Matern
from kqjax.rkhs.maximize import Search


def bumps(q, seed):
    rng = np.random.default_rng(seed)
    f = kqjax.KernelExpansion.empty([1.0, *rng.uniform(0.5, 1, q)], 20)
    return f.append(rng.uniform(-1, 1, (20, 1 + q)), rng.normal(size=20))


def test_derivatives_match_autodiff(float64):
    f, s, a = bumps(2, 0), jnp.array([0.2]), jnp.array([0.3, -0.4])

    def q(a):
        return f(jnp.concatenate([s, a]))

    value, slope, curvature = Gaussian.derivatives(
        a, f.centers[1:], f.bandwidth[1:], f.weights * f.kernel.leading(s, f.centers)
    )
    np.testing.assert_allclose(value, q(a))
    np.testing.assert_allclose(slope / f.bandwidth[1:], jax.grad(q)(a))
    np.testing.assert_allclose(curvature / f.bandwidth[1:] ** 2, jnp.diag(jax.hessian(q)(a)))


@pytest.mark.parametrize(
    ("q", "count", "steps"), [(1, 17, 2), (2, 81, 12), (3, 125, 12), (6, 256, 12)]
)
def test_no_dense_search_does_better(q, count, steps):
    search, s = Search(Domain("r" * q, (-1.0,) * q, (1.0,) * q), count, steps), jnp.zeros(1)
    dense = jnp.array(2 * spread_points(q, 50_000) - 1)

    @jax.jit
    def shortfall(f):
        a, value = f.kernel.best(f.centers, f.weights, f.kernel.table(f.centers, search), s, search)
        values = f.kernel.trailing(dense, f.centers) @ (f.weights * f.kernel.leading(s, f.centers))
        return a, value - f(jnp.append(0, a)), (values.max() - value) / jnp.ptp(values)

    a, mismatch, gaps = map(
        np.array, zip(*(shortfall(bumps(q, seed)) for seed in range(40)), strict=True)
    )
    assert np.abs(a).max() <= 1
    assert np.abs(mismatch).max() < 1e-5
    assert np.sum(gaps > 1e-3) <= 1


@pytest.mark.parametrize(("kind", "steps"), [(Matern, 0), (Gaussian, 12)])
def test_reals_whole_numbers_and_categories_together(float64, kind, steps):
    domain = Domain("rcw", (2.0, 0.0, -2.0), (5.0, 2.0, 1.0))
    search, rng = Search(domain, 81, steps), np.random.default_rng(0)
    kernel = kind.make(jnp.array([1.0, 2, 1, 1, 1, 2]), domain)
    flat = np.stack(np.meshgrid(np.linspace(2, 5, 601), range(3), range(-2, 2)), -1).reshape(-1, 3)

    @jax.jit
    def both(uniform, weights):
        centers = jnp.hstack([uniform[:, :1], domain.from_uniform(uniform[:, 1:])]).T
        a, value = kernel.best(
            centers, weights, kernel.table(centers, search), jnp.zeros(1), search
        )
        dense = kernel(jnp.pad(domain.encode(flat), ((0, 0), (1, 0))), centers) @ weights
        return a, value, kernel(jnp.append(0, a), centers) @ weights, dense.max()

    for _ in range(20):
        a, value, again, most = both(rng.random((12, 4)), rng.normal(size=12))
        assert (a[1:4].sum(), a[4] % 1) == (1, 0)
        np.testing.assert_allclose(value, again, atol=1e-9)
        assert value > most - (1e-9 if kind is Matern else 0.02)  # closed form, or a search


def test_on_a_trained_model():
    config = kqjax.configure("paper-16")
    state, _ = kqjax.advance(config, kqjax.init(config, jax.random.key(0)), 150_000)
    assert np.mean(shortfalls(config.task, state.policy, 1000) <= 1e-3) >= 0.99
