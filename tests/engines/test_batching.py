import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import probes
import pytest
from probes import small

import kqjax
from benchmarks.engines import waits

pytestmark = pytest.mark.filterwarnings("ignore:.* has no effect")
RULES = [*probes.RULES, "actor-critic", "model-based"]
PROBE = np.array([[1.0, 0, 0], [0, 1, 2], [-1, 0, -1]])


def run(config, key, discount, bandwidth):
    config = config.replace(discount=discount, bandwidth=config.bandwidth and bandwidth)
    state, metrics = kqjax.advance(config, kqjax.init(config, key), 300)
    return state.policy.value(PROBE), metrics.model_order, metrics.train_loss


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
def test_vmap_over_keys_and_settings_matches_one_by_one(float64, rule):
    config, keys = small(rule, capacity=128), jax.random.split(jax.random.key(0), 3)
    discounts, bandwidths = (
        jnp.array([0.9, 0.9, 0.5]),
        jnp.array([[1, 1, 4, 2.0]] * 2 + [[2, 2, 4, 3]]),
    )
    batched = jax.jit(jax.vmap(run, (None, 0, 0, 0)))
    together = batched(config, keys, discounts, bandwidths)
    for i in range(3):
        alone = run(config, keys[i], discounts[i], bandwidths[i])
        chex.assert_trees_all_close(jax.tree.map(lambda x, i=i: x[i], together), alone, rtol=1e-6)
    assert not np.allclose(together[0][0], together[0][1]), "seeds must differ"
    other_neighbours = batched(
        config, keys.at[1:].set(jax.random.key(9)), discounts.at[2].set(0.1), bandwidths
    )
    np.testing.assert_array_equal(other_neighbours[0][0], together[0][0])


@pytest.mark.parametrize("rule", ["hybrid", "least-squares"])
def test_how_a_run_is_cut_into_calls_changes_nothing(rule):
    config = small(rule)
    start = kqjax.init(config, jax.random.PRNGKey(0))
    whole, cut = kqjax.advance(config, start, 300)[0], start
    for steps in (1, 99, 0, 37, 163):
        cut, _ = kqjax.advance(config, cut, steps)
    chex.assert_trees_all_equal(whole, cut)


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES[:-1])  # the GPU check's test runs this for the last one
def test_the_accelerators_loop_takes_the_same_steps(float64, rule):
    config, keys = small(rule, capacity=128), jax.random.split(jax.random.key(0), 2)

    def trained(config, key):
        return kqjax.advance(config, kqjax.init(config, key), 290)

    blocks = jax.vmap(trained, (None, 0))(config.replace(loop="blocks"), keys)
    stepwise = trained(config, keys[1])
    assert stepwise[1].model_order > 10
    second = jax.tree.map(lambda x: x[1], blocks)
    chex.assert_trees_all_close(*map(whatever_the_slots, (second, stepwise)), rtol=1e-4, atol=1e-5)
    # The CPU's loop goes on from the other's state.
    onward = [kqjax.advance(config, state, 10) for state, _ in (second, stepwise)]
    chex.assert_trees_all_close(*map(whatever_the_slots, onward), rtol=1e-4, atol=1e-5)


def whatever_the_slots(result):
    """With the atoms sorted, and K⁻¹ in place of its root."""
    state, metrics = result
    if not hasattr(state.policy, "expansion"):
        return result
    f = state.policy.expansion
    order = np.lexsort([*np.round(f.centers, 3), f.live])
    root = f.root[:, order]
    f = f.replace(
        **{
            x: getattr(f, x)[..., order] for x in ("centers", "weights", "live", "inverse_diagonal")
        },
        root=root.T @ root,
    )
    agent = state.agent.replace(policy=state.policy.replace(expansion=f), table=None)
    return state.replace(agent=agent), metrics


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.slow
def test_an_accelerator_seldom_waits_for_the_host(rule):
    config = small(rule, capacity=512, fit_every=250, refresh_every=1000)
    assert 0 < waits.per_step(config.replace(loop="blocks")) <= 0.1
    assert waits.per_step(config.replace(loop="stepwise")) >= 1


def lowered(config, platform):
    """The lines of the vmapped loop as the platform's compiler gets it, and its state's shapes."""
    keys = jax.random.split(jax.random.key(0), 4)
    states = jax.eval_shape(jax.vmap(lambda key: kqjax.init(config, key)), keys)
    leaves, tree = jax.tree.flatten(states)

    def step(*leaves):
        advance = jax.vmap(lambda state: kqjax.advance(config, state, 100))
        return jax.tree.leaves(advance(jax.tree.unflatten(tree, leaves)))

    text = jax.export.export(jax.jit(step), platforms=[platform])(*leaves).mlir_module()
    return [line for line in text.splitlines() if not line.startswith("#loc")], states


@pytest.mark.parametrize("rule", ["least-squares", "model-based"])
def test_a_cpu_gets_no_batched_lapack_call(rule):
    """One on each device can deadlock; see ``lanes.lane_by_lane``."""
    code, _ = lowered(small(rule), "cpu")
    calls = [line for line in code if "@lapack" in line]
    assert len(calls) >= {"least-squares": 4, "model-based": 10}[rule]
    assert not [line for line in calls if re.search(r"tensor<\d+x\d+x\d", line)]


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("rule", RULES)
def test_lowering_for_accelerators(rule, platform):
    code, states = lowered(small(rule, capacity=512, loop="blocks"), platform)
    products = [line for line in code if "dot_general" in line]
    assert len(products) > 5
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert not [
        line
        for line in code
        if re.search(r"[<x]f64>|callback|infeed|outfeed|stablehlo\.(send|recv)|lapack", line)
    ]
    # A batched predicate would make a loop choose between its old and new carry, buffer and all.
    rows = "x".join(map(str, states.agent.buffer.rows.shape))
    assert not [line for line in code if "stablehlo.select" in line and f"<{rows}xf32>" in line]


def test_a_sweep_of_real_settings_is_one_program_and_is_ranked(tmp_path):
    config = kqjax.configure(
        "probes:Chain", rule="semi-gradient", steps=600, bandwidth=[0.2, 0.4], capacity=16
    )
    grid = {
        "parsimony": [1e6, 0.1],  # the first prunes everything
        "step_size": [0.2, 0.4],
        "averaging_rate": [0.9],
        "discount": [0.5],
        "regularizer": [1e-6],
        "bandwidth": [[0.2, 0.4], [0.3, 0.4]],
    }
    result = kqjax.sweep(config, grid, seeds=2, out=tmp_path)
    assert (tmp_path / "checkpoint.safetensors").exists() and not list(tmp_path.glob("program-*"))
    assert len(result) == 16
    assert [(row["settings"]["parsimony"], row["iqm"]) for row in result.ranking] == [
        (0.1, 1)
    ] * 4 + [(1e6, 0)] * 4
    best = result.ranking[1]
    np.testing.assert_allclose(
        result.policy(best["indices"][0]).expansion.bandwidth[:2], best["settings"]["bandwidth"]
    )
    assert kqjax.resume(tmp_path, steps=700).metrics["model_order"][[0, -1], -1].tolist() == [0, 3]
    assert "parsimony,step_size" in (tmp_path / "metrics.csv").read_text()


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"env_params.gg": [1, 2]}, "Did you mean 'g'"),
        ({"step_size": [0.1]}, "does not use"),
        ({"discount": [2]}, "must be in"),
        ({}, "needs a grid"),
    ],
)
def test_bad_grids(grid, message):
    with pytest.raises(kqjax.InputError, match=message):
        kqjax.sweep(kqjax.configure("pendulum"), grid)


def test_a_batch_that_cannot_fit_is_refused_with_the_numbers(tmp_path):
    with pytest.raises(
        kqjax.InputError, match=r"need [\d.]+ GB of state .* 0.5 GB a device is free"
    ):
        kqjax.train(kqjax.configure("paper-8"), seeds=1000, out=tmp_path / "a", memory_gb=0.5)
    assert not (tmp_path / "a").exists()
