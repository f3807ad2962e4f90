import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kqjax
from benchmarks.maximizer import shortfalls
from kqjax.rkhs.maximize import derivatives, maximize, section, spread_points, trailing_factor


def bumps(q, seed):
    rng = np.random.default_rng(seed)
    f = kqjax.KernelExpansion.empty([1.0, *rng.uniform(0.5, 1, q)], 20)
    return f.append(rng.uniform(-1, 1, (20, 1 + q)), rng.normal(size=20))


def test_derivatives_match_autodiff(float64):
    f, s, a = bumps(2, 0), jnp.array([0.2]), jnp.array([0.3, -0.4])

    def q(a):
        return f(jnp.concatenate([s, a]))

    value, slope, curvature = derivatives(section(f, s), a)
    np.testing.assert_allclose(value, q(a))
    np.testing.assert_allclose(slope / f.bandwidth[1:], jax.grad(q)(a))
    np.testing.assert_allclose(curvature / f.bandwidth[1:] ** 2, jnp.diag(jax.hessian(q)(a)))


@pytest.mark.parametrize(
    ("q", "count", "steps"), [(1, 17, 2), (2, 81, 12), (3, 125, 12), (6, 256, 12)]
)
def test_no_dense_search_does_better(q, count, steps):
    starts, dense = (jnp.array(2 * spread_points(q, n) - 1) for n in (count, 50_000))

    @jax.jit
    def shortfall(f):
        g = section(f, jnp.zeros(1))
        a, value = maximize(
            g, starts, trailing_factor(f, starts) @ g.amplitudes, -jnp.ones(q), jnp.ones(q), steps
        )
        values = trailing_factor(f, dense) @ g.amplitudes
        return a, value - f(jnp.append(0, a)), (values.max() - value) / jnp.ptp(values)

    a, mismatch, gaps = map(
        np.array, zip(*(shortfall(bumps(q, seed)) for seed in range(40)), strict=True)
    )
    assert np.abs(a).max() <= 1
    assert np.abs(mismatch).max() < 1e-5
    assert np.sum(gaps > 1e-3) <= 1


def test_on_a_trained_model():
    config = kqjax.configure("paper-16")
    state, _ = kqjax.advance(config, kqjax.init(config, jax.random.key(0)), 150_000)
    assert np.mean(shortfalls(config.task, state.policy, 1000) <= 1e-3) >= 0.99
