"""Additive expansions against their formula, autodiff and KOMP's promise."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kqjax.rkhs.additive import Additive, komp

X = np.random.default_rng(0).normal(size=(50, 5))


def made(seed=0, outputs=2):
    f = Additive.random(jax.random.key(seed), 5, outputs, (3, 2, 8))
    return f.replace(weights=100 * f.weights, slopes=f.slopes + 0.1, origin=f.origin + 0.2)


def formula(f, x):
    z = jnp.einsum("hdi,bi->bhd", f.projections, x - f.origin)
    k = 1 / (1 + jnp.sum((z[..., None] - f.centers) ** 2, axis=2))
    return jnp.einsum("bhm,hmo->bo", k, f.weights) + (x - f.origin) @ f.slopes.T + f.bias


@pytest.mark.parametrize("outputs", [1, 3])
def test_the_value_and_the_gradient_are_the_formulas(float64, outputs):
    found, expected = (
        jax.value_and_grad(lambda f, x, way=way: jnp.sin(way(f, x)).sum(), (0, 1))(
            made(0, outputs), X
        )
        for way in (Additive.__call__, formula)
    )
    chex.assert_trees_all_close(found, expected, atol=1e-10)


def test_changes_of_units_and_sums_keep_the_function(float64):
    f, g, spread = made(), made(1).around(jnp.ones(5)), np.arange(1.0, 6)
    np.testing.assert_allclose(g(X), made(1)(X))
    np.testing.assert_allclose(Additive.joined([f, g])(X), f(X) + g(X))
    np.testing.assert_allclose(f.of_scaled(jnp.ones(5), spread)(X), f(0.2 + (X - 1) / spread))


@settings(max_examples=20)
@given(st.integers(0, 1000), st.floats(0.5, 5))
def test_komp_keeps_every_output_within_its_budget(seed, budget):
    f = made(seed)
    small = komp(f, budget)
    assert small.live.sum() < f.live.sum()
    assert np.abs(small(X) - f(X)).max() <= budget
    assert komp(f, 0.0, 5).live.sum() == 5
