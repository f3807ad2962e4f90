"""The GPU's own kernels, interpreted. ``test_komp`` holds the update to Algorithm 2."""

import jax
import jax.numpy as jnp
import literal
import numpy as np
import pytest
from probes import small

import kqjax
from benchmarks.engines.h100 import as_if_at_hand
from kqjax.rkhs.domain import Domain
from kqjax.rkhs.gpu import program, search
from kqjax.rkhs.maximize import Search


@pytest.mark.parametrize("steps", [0, 2, 5])
def test_the_search_is_the_kernels_own(float64, steps):
    rng, how = np.random.default_rng(steps), Search(Domain("r", (-1.0,), (2.0,)), 9, steps)
    f = kqjax.KernelExpansion.empty([1.0, 2.0, 0.4], 20)
    f = f.append(rng.uniform(-2, 2, (18, 3)), rng.normal(size=18))
    table, states = f.kernel.table(f.centers, how), rng.normal(size=(64, 2))
    for starts in (None, jnp.array(rng.uniform(-1, 2, (5, 1)))):
        found = jax.vmap(search.best, (None, 0, None, None))(f, states, how, starts)
        best = jax.vmap(f.kernel.best, (None, None, None, 0, None, None))
        expected = best(f.centers, f.weights, table, states, how, starts)
        np.testing.assert_allclose(np.column_stack(found), np.column_stack(expected), atol=1e-7)


@pytest.mark.filterwarnings("ignore:The Pallas Triton backend")
@pytest.mark.parametrize(("preset", "capacity"), [("paper-16", 96), ("paper-9", 600)])
def test_triton_takes_them_and_a_cpu_beside_the_gpu_does_without(preset, capacity):
    config = kqjax.configure(preset, loop="blocks", capacity=capacity, refresh_every=333)
    train = jax.vmap(lambda key: kqjax.advance(config, kqjax.init(config, key), 100))
    with as_if_at_hand():
        traced = jax.jit(train).trace(jax.random.split(jax.random.key(0), 4))
        gpu, cpu = (traced.lower(lowering_platforms=(x,)).as_text() for x in ("cuda", "cpu"))
    assert "triton" in gpu and "triton" not in cpu


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* has no effect")
def test_a_run_with_them_takes_the_cpus_steps(float64, monkeypatch):
    config, keys = small("hybrid", capacity=120), jax.random.split(jax.random.key(0), 2)

    def trained(config, key):
        return kqjax.advance(config, kqjax.init(config, key), 290)[0].policy.expansion

    expected, calls = trained(config, keys[1]), []
    monkeypatch.setattr(program, "if_on_a_gpu", lambda own, _: calls.append(own) or own())
    found = jax.vmap(trained, (None, 0))(config.replace(loop="blocks"), keys)
    found = jax.tree.map(lambda x: x[1], found)
    assert calls and found.order == expected.order > 10
    atoms = *literal.atoms(found), *literal.atoms(expected)
    assert literal.distance(*atoms, np.array(config.bandwidth)) < 1e-3
