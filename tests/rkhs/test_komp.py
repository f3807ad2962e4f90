import jax
import jax.numpy as jnp
import literal
import numpy as np
import pytest

import kqjax
from kqjax import KernelExpansion, komp
from kqjax.rkhs import factor, lockstep, strips
from kqjax.rkhs.absorb import Change, absorb, catch_up, in_order
from kqjax.rkhs.expansion import refresh, resize
from kqjax.rkhs.gpu import update

SIGMA = np.array([0.6, 1.1])


def change(points, weights, budget):
    zero = jnp.zeros(())
    return Change(zero, jnp.asarray(points), jnp.asarray(weights), zero + budget**2, zero > 0)


@jax.jit
def fast(f, points, weights, budget, limit):
    f, deferred = absorb(f, change(points, weights, budget), strips.cut(f.root))
    return catch_up(f, deferred, limit), deferred.due


def draw(kind, seed, n=16):
    rng = np.random.default_rng(seed)
    points, weights = rng.uniform(-2, 2, (n, 2)), rng.normal(size=n)
    if kind == "duplicates":
        points[8:] = points[:8]
    if kind == "near duplicates":
        points[8:] = points[:8] + 1e-3 * rng.normal(size=(8, 2))
    if kind == "zero weights":
        weights[::3] = 0
    return points, weights, 10 ** rng.uniform(-2, 0.5)


KINDS = ["plain", "duplicates", "near duplicates", "zero weights"]


@pytest.mark.parametrize("capacity", [16, 24], ids=["full", "roomy"])
@pytest.mark.parametrize("kind", KINDS)
def test_komp_is_algorithm_2(float64, kind, capacity):
    for seed in range(20):
        points, weights, budget = draw(kind, seed)
        f = komp(KernelExpansion.empty(SIGMA, capacity).append(points, weights), budget)
        expected = literal.komp(points, weights, SIGMA, budget)
        assert f.order == len(expected[1])
        assert literal.distance(*literal.atoms(f), *expected, SIGMA) < 1e-5
        assert literal.distance(*literal.atoms(f), points, weights, SIGMA) <= budget
        assert f.overflows == 0


@pytest.mark.parametrize("kind", KINDS)
def test_float32_stays_within_the_budget(kind):
    for seed in range(20):
        points, weights, budget = draw(kind, seed)
        f = komp(KernelExpansion.empty(SIGMA, 16).append(points, weights), budget)
        assert f.weights.dtype == jnp.float32
        assert literal.distance(*literal.atoms(f), points, weights, SIGMA) <= budget * 1.01


@pytest.mark.parametrize("spread", [0, 1e-3])
@pytest.mark.parametrize("path", ["general", "fast"])
def test_float32_survives_batches_full_of_repeats(path, spread):
    for seed in range(10):
        rng, f = np.random.default_rng(seed), KernelExpansion.empty(SIGMA, 64)
        pool, pool_weights = 0.5 * rng.normal(size=(25, 2)), rng.normal(size=25)
        for filled in range(1, 25):
            drawn = rng.integers(filled, size=8)
            new = pool[drawn] + spread * rng.normal(size=(8, 2)), pool_weights[drawn]
            exact = map(np.concatenate, zip(literal.atoms(f), new, strict=True))
            f = komp(f.append(*new), 0.3) if path == "general" else fast(f, *new, 0.3, 64)[0]
            assert literal.distance(*literal.atoms(f), *exact, SIGMA) <= 0.303


def test_empty_and_emptied():
    f = komp(KernelExpansion.empty(SIGMA, 16), 1.0)
    assert (f.order, f.norm(), f(jnp.ones(2))) == (0, 0, 0)
    f = komp(f.append(*draw("plain", 0)[:2]), np.inf)
    assert f.order == 0
    assert not f.root.any()


def test_value_and_norm(float64):
    points, weights, _ = draw("plain", 0)
    f = KernelExpansion.empty(SIGMA, 24).append(points, weights)
    x = np.random.default_rng(1).normal(size=(3, 5, 2))
    np.testing.assert_allclose(
        f(x).ravel(), literal.gram(x.reshape(-1, 2), points, SIGMA) @ weights
    )
    np.testing.assert_allclose(
        f.norm() ** 2, weights @ literal.gram(points, points, SIGMA) @ weights
    )


def test_appending_to_a_full_dictionary_drops_the_cheapest_and_says_so():
    f = KernelExpansion.empty([1.0], 2).append([[0.0], [10.0]], [1.0, 0.1])
    with pytest.warns(kqjax.TrainingWarning, match="slots"):
        f = f.append([[20.0]], [2.0])
    assert (f.order, f.overflows) == (2, 1)
    np.testing.assert_allclose(f(jnp.array([[0.0], [10.0], [20.0]])), [1, 0, 2], atol=1e-5)


@pytest.mark.parametrize(("n", "capacity"), [(1, 64), (2, 64), (5, 64), (2, 128)])
def test_the_fast_path_is_the_general_one(float64, n, capacity):
    rng = np.random.default_rng(n)
    f = g = KernelExpansion.empty(SIGMA, capacity)
    untouched = 0
    for _ in range(300):
        points, weights = rng.uniform(-1.5, 1.5, (n, 2)), rng.normal(size=n) * (rng.random(n) > 0.1)
        f, changed = fast(f, points, weights, 0.2, 64)
        g = komp(g.append(points, weights), 0.2)
        untouched += not changed
        assert f.order == g.order
        assert not np.triu(f.root, 1).any()
    assert 30 < untouched < 290, "both paths must have been taken"
    assert literal.distance(*literal.atoms(f), *literal.atoms(g), SIGMA) < 1e-4
    np.testing.assert_allclose(f.inverse_diagonal, refresh(f).inverse_diagonal, rtol=1e-6)


@pytest.mark.parametrize(
    ("way", "n", "limit"),
    [(way, *x) for way in (lockstep.trip, update.apply) for x in [(1, 58), (2, 58), (2, 12)]]
    + [(lockstep.trip, 5, 55)],
)
def test_an_accelerator_takes_the_decisions_of_the_loop(float64, way, n, limit):
    rng, trip = np.random.default_rng(n), jax.jit(way, static_argnums=2)
    f = g = KernelExpansion.empty(SIGMA, 60)
    most_trips = 0
    for _ in range(300):
        points, weights = rng.uniform(-1.5, 1.5, (n, 2)), rng.normal(size=n) * (rng.random(n) > 0.1)
        budget = rng.choice([0.05, 0.2, 1.0], p=[0.3, 0.65, 0.05])
        f = fast(f, points, weights, budget, limit)[0]
        (g, owed), trips = trip(g, change(points, weights, budget), limit), 1
        while owed.due:
            (g, owed), trips = trip(g, owed, limit), trips + 1
        most_trips = max(most_trips, trips)
        assert set(map(tuple, literal.atoms(f)[0])) == set(map(tuple, literal.atoms(g)[0]))
    assert most_trips > 2 if way is lockstep.trip else most_trips == 1
    assert f.overflows == g.overflows and (f.overflows > 0) == (limit == 12)
    assert literal.distance(*literal.atoms(f), *literal.atoms(g), SIGMA) < 1e-4
    np.testing.assert_allclose(g.inverse_diagonal, refresh(g).inverse_diagonal, rtol=1e-6)
    tidy = in_order(g)
    assert np.triu(g.root, 1).any() and not np.triu(tidy.root, 1).any()
    assert tidy.live[: tidy.order].all()
    np.testing.assert_allclose(tidy(points), g(points), atol=1e-9)


def test_a_limit_is_kept_and_counted():
    f = KernelExpansion.empty(SIGMA, 64)
    for i in range(6):
        f, _ = fast(f, jnp.full((1, 2), 5.0 * i), jnp.array([1.0 + i]), 0.1, 4)
    assert (f.order, f.overflows) == (4, 2)
    np.testing.assert_allclose(np.sort(literal.atoms(f)[1]), [3, 4, 5, 6], rtol=1e-5)


def test_a_near_pair_on_a_drifted_factor_does_not_corrupt_it():
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (16, 2))
    f = komp(KernelExpansion.empty(SIGMA, 64).append(points, 100 * rng.normal(size=16)), 0.1)
    f = f.replace(root=f.root * 1.0002)
    for point in literal.atoms(f)[0]:
        g, _ = fast(f, point + 0.003 * rng.normal(size=(2, 2)), jnp.array([1.0, -0.99]), 0.02, 64)
        assert g.order <= f.order


@pytest.mark.parametrize(("batch", "fused"), [((), False), ((), True), ((3,), True)])
@pytest.mark.parametrize(("size", "rows"), [(400, 257), (133, 133)])
def test_strips_give_the_two_products(float64, monkeypatch, batch, fused, size, rows):
    monkeypatch.setattr(strips, "loops_are_fused", lambda: fused)
    rng = np.random.default_rng(0)
    root, k = np.tril(rng.normal(size=(size, size))), rng.normal(size=(*batch, size))
    root[rows:] = 0
    cut = strips.renew(strips.cut(jnp.zeros((size, size))), jnp.array(root), rows)
    y, b = jax.jit(lambda *x: strips.project(*x))(0 * root, cut, k, rows)
    np.testing.assert_allclose(y, k @ root.T, atol=1e-9)
    np.testing.assert_allclose(b, k @ root.T @ root, atol=1e-9)


@pytest.mark.parametrize("rotate", [factor._rotate_in_turn, factor._rotate_at_once])
@pytest.mark.parametrize("kind", ["triangular", "full", "zero on the diagonal"])
def test_rotations_leave_the_root_of_the_other_atoms(float64, rotate, kind):
    root, pivot = np.random.default_rng(0).normal(size=(9, 9)), np.arange(9) == 3
    root = np.tril(root) if kind == "triangular" else root
    root[3, 3] *= kind != "zero on the diagonal"
    inverse = root.T @ root
    after, row = map(np.array, jax.jit(rotate)(root, root[:, 3], pivot, pivot))
    np.testing.assert_allclose(row, inverse[3], atol=1e-12)
    np.testing.assert_allclose(after.T @ after, inverse - np.outer(row, row) / row[3], atol=1e-12)
    assert not after[3].any()
    assert np.triu(after, 1).any() == (kind != "triangular")


def test_vmap_and_resize_keep_the_function(float64):
    points, weights, _ = draw("plain", 3)
    f = KernelExpansion.empty(SIGMA, 16).append(points, weights)
    budgets = jnp.array([0.0, 0.3, 2.0])
    batch = jax.jit(jax.vmap(komp, (None, 0)))(f, budgets)
    for i, budget in enumerate(budgets):
        alone = komp(f, budget)
        np.testing.assert_allclose(batch.weights[i], alone.weights, atol=1e-9)
        np.testing.assert_allclose(resize(alone, int(alone.order))(points), alone(points))


@pytest.mark.parametrize(
    "call",
    [
        lambda f: f.append([[0.0]], [1.0]),
        lambda f: f.append([[0.0, np.nan]], [1.0]),
        lambda f: f([1.0]),
        lambda f: komp(f, -1),
        lambda f: KernelExpansion.empty([0.0], 4),
        lambda f: KernelExpansion.empty([1.0], 0),
    ],
)
def test_bad_input(call):
    with pytest.raises(kqjax.InputError):
        call(KernelExpansion.empty(SIGMA, 4))
