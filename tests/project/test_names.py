"""Programs that use the manual's names for training. A change here needs a step in CHANGELOG.md."""

import json
import shlex
import shutil
from pathlib import Path

import gymnasium
import jax
import numpy as np
import pytest
from probes import TESTS, Chain, HostChain, d4rl, finish, python

import kqjax
from kqjax import cli, plots

FIXTURES = TESTS / "fixtures" / "format-1"
SETTINGS = {
    "env_params": {"prize": 2.0},
    "train_env_params": {"max_steps_in_episode": 4},
    "action_limit": 2.0,
    "steps": 400,
    "warmup_steps": 20,
    "discount": 0.5,
    "regularizer": 1e-3,
    "prior": 0.0,
    "value_min": -1.0,
    "value_max": 9.0,
    "softmax_sharpness": 50.0,
    "time_limit_is_terminal": True,
    "bandwidth": (0.2, 0.4),
    "bandwidth_scale": 1.1,
    "capacity": 16,
    "max_capacity": 32,
    "buffer_size": 300,
    "behaviour": "rho-greedy",
    "explore_start": 0.9,
    "explore_end": 0.5,
    "explore_steps": 100,
    "explore_hold": 2,
    "action_starts": 5,
    "ascent_steps": 1,
    "eval_every": 200,
    "eval_episodes": 2,
    "checkpoint_seconds": 5,
    "fit_every": 100,
    "sweeps": 5,
    "novelty": 0.01,
    "relative_budget": 1e-5,
    "optimism": 0.1,
    "optimism_steps": 100,
    "step_size": 0.3,
    "averaging_rate": 0.9,
    "step_size_decay": 0.1,
    "averaging_rate_decay": 0.1,
    "decay_steps": 500.0,
    "parsimony": 0.01,
    "replay": "prioritized",
    "priority_exponent": 0.5,
    "batch_size": 2,
    "action_search": "random",
    "refresh_every": 100,
}
COLUMNS = (
    "seed step train_return eval_return bellman_error model_order normalized_bellman_error "
    "train_loss overflows"
)
SUMMARY = (
    "format env rule seeds grid step steps compile_seconds train_seconds machine results ranking "
    "warnings"
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::kqjax.TrainingWarning")]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("rule", ["least-squares", "hybrid"])
def test_every_setting_and_the_run(rule):
    config = kqjax.configure(source="probes:Chain", **SETTINGS, rule=rule)
    assert isinstance(config, kqjax.Config)
    for name in list(SETTINGS)[3:]:
        assert getattr(config, name) == SETTINGS[name]
    placement = {"batching": "sequential", "memory_gb": 4, "progress": False}
    run = kqjax.train(config=config, seeds=2, out="a", seed=3, overwrite=True, **placement)
    assert isinstance(run, kqjax.Run)
    assert (len(run), run.config, run.summary["seeds"]) == (2, config, [3, 4])
    assert set(COLUMNS.split()) <= run.metrics.keys()
    assert set(SUMMARY.split()) <= run.summary.keys()
    chosen = {"bandwidth", "prior", "value_min", "value_max", "capacity"}
    assert chosen <= run.summary["results"][0]["chosen"].keys()
    assert run.summary["results"][0]["stopped_at"] is None
    assert run.metrics["eval_return"][:, -1].tolist() == [2, 2]
    assert kqjax.resume(path="a", steps=600, env=None, **placement).summary["step"] == 600
    assert kqjax.load_run(path="a").policy(index=1)([1.0]) == 1
    assert kqjax.configure("a/config.toml").discount == 0.5


def test_a_sweep_over_the_bandwidths_of_an_automatic_config():
    config = kqjax.configure(Chain(), rule="least-squares", steps=400, capacity=16)
    grid = {"bandwidth": [[0.2, 1.0], [0.3, 1.0]], "regularizer": [0.01], "novelty": [0.01]}
    run = kqjax.sweep(config=config, grid=grid, seeds=[5], out=None, seed=0, overwrite=False)
    assert run.ranking[0].keys() >= {"settings", "iqm", "interval", "stopped", "indices"}
    assert [point["iqm"] for point in run.ranking] == [1, 1]
    np.testing.assert_allclose(run.policy(1).expansion.bandwidth[:2], [0.3, 1.0], rtol=1e-5)


def test_the_policy_of_an_automatic_run_on_an_object():
    env = HostChain()
    config = kqjax.configure(
        env, rule="least-squares", steps=400, capacity=32, sweeps=10, discount=0.5, fit_every=100
    )
    kqjax.train(config, seeds=2, out="a")
    policy = kqjax.resume("a", steps=500, env=env).policy()
    assert isinstance(policy, kqjax.Policy)
    assert isinstance(policy.expansion, kqjax.KernelExpansion)
    assert isinstance(policy(obs=[2.0]), jax.Array)
    assert jax.jit(jax.vmap(policy))(np.array([[2.0]])).tolist() == [4]
    np.testing.assert_allclose(policy.q(obs=[2.0], action=4), policy.value(obs=[2.0]), rtol=1e-5)
    np.testing.assert_allclose(
        policy.prior + policy.expansion([2.0, 0, 1]), policy.q([2.0], 4), rtol=1e-4
    )
    why = policy.explain(obs=[2.0], action=4, top=2)
    assert len(why.observations) == len(why.actions) == len(why.weights) == 2
    np.testing.assert_allclose(why.prior + why.contributions.sum() + why.rest, why.q, rtol=1e-4)
    assert why.coverage > 0.9
    assert policy.compress(atoms=3).order == 3
    assert policy.compress(budget=1e-3).order <= policy.order
    kqjax.save_policy(policy=policy, path="p.npz")
    again = kqjax.load_policy(path="p.npz", index=0)
    assert kqjax.evaluate(policy=again, source=env, episodes=2, seed=1).tolist() == [1, 1]


def test_logged_arrays():
    rng = np.random.default_rng(0)
    obs, action = rng.uniform(-1, 1, (2, 500, 1))
    after = np.clip(obs + 0.2 * action, -1, 1)
    names = (
        "regularizer prior value_min value_max softmax_sharpness bandwidth_scale capacity sweeps "
        "novelty relative_budget action_starts ascent_steps discount"
    )
    policy = kqjax.fit(
        d4rl(obs, action, -(after[:, 0] ** 2), after),
        rule="least-squares",
        action_space=gymnasium.spaces.Box(-1, 1, (1,)),
        bandwidth=[0.5, 2.0],
        **{name: SETTINGS[name] for name in names.split()},
    )
    assert policy([0.8]) < 0 < policy([-0.8])


def test_the_pure_core():
    config = kqjax.configure("paper-16")

    def trained(key, step_size):
        changed = config.replace(step_size=step_size)
        state = kqjax.init(config=changed, key=key)
        state, metrics = kqjax.advance(config=changed, state=state, steps=1000)
        return state.step, state.policy.order, metrics

    keys = jax.random.split(jax.random.key(0), 2)
    step, order, metrics = jax.jit(jax.vmap(trained))(keys, np.array([0.1, 0.4]))
    assert (step.tolist(), order.tolist()) == ([1000] * 2, metrics.model_order.tolist())
    assert (metrics.stopped_at.tolist(), metrics.overflows.tolist()) == ([-1] * 2, [0] * 2)
    assert metrics.episodes.min() >= 1
    assert np.isfinite([metrics.train_return, metrics.train_loss]).all()
    assert all(isinstance(leaf, float) for leaf in jax.tree.leaves(config))


def test_kernel_expansions():
    f = kqjax.KernelExpansion.empty(bandwidth=[1.0], capacity=8)
    f = f.append(points=[[0.0], [0.01], [3.0]], weights=[1.0, 1.0, 1.0])
    f = kqjax.komp(f=f, budget=0.1)
    assert (f.order, f.capacity, f.overflows, f.bandwidth.tolist()) == (2, 8, 0, [1])
    assert f.points[f.live].shape == (2, 1)
    np.testing.assert_allclose([f([0.0]), f.weights[f.live].sum()], [2, 3], atol=0.02)
    np.testing.assert_allclose(f.norm(), 5**0.5, atol=0.02)


def test_figures():
    run = kqjax.load_run(FIXTURES / "least-squares")
    view = {"axes": (0, 2), "at": [1, 0, 0]}
    short = kqjax.configure("Pendulum-v1", env_params={"max_steps_in_episode": 3})
    assert plots.curves(run=run).axes
    assert plots.maps(policy=run.policy(), **view).axes
    plots.rollout(policy=run.policy(), source=short, seed=1, **view).save("a.gif", writer="pillow")
    assert Path("a.gif").stat().st_size > 1000


def test_errors_and_presets():
    assert issubclass(kqjax.InputError, ValueError)
    assert issubclass(kqjax.TrainingWarning, UserWarning)
    for name in ("pendulum", "mountain-car", "cartpole"):
        assert kqjax.configure(name).rule == "least-squares"
    rules = {kqjax.configure(f"paper-{row}").rule for row in range(1, 17)}
    assert rules == {"kq", "hybrid", "semi-gradient"}
    starts = {"start_min": -0.5, "start_max": 0.0}
    assert kqjax.configure("MountainCarContinuous-v0", env_params=starts).steps == 15_000


def test_the_commands_that_train():
    placement = "--batching sequential --cores 1 --memory-gb 4 --quiet"
    new = f"probes:Chain --seeds 2 --seed 3 --steps 400 --set rule=kq --overwrite {placement}"
    lines = [
        f"train {new} --out a",
        f"resume a --steps 600 --env probes:Chain {placement}",
        f"sweep {new} --out b --grid discount=0.5,0.9",
    ]
    code = f"""
import shlex, kqjax, kqjax.cli
kqjax.tune_cpu(cores=1)
assert [kqjax.cli.main(shlex.split(line)) for line in {lines}] == [0, 0, 0]
"""
    finish(python("-c", code))
    assert json.loads(Path("a/summary.json").read_text())["step"] == 600
    assert len(kqjax.load_run("b")) == 4


def test_the_commands_that_read():
    shutil.copytree(FIXTURES / "least-squares", "a")
    for line in (
        "presets",
        "eval a --episodes 1 --seed 1 --index 0 --gymnasium --env Pendulum-v1",
        "plot a --index 0 --axes 0 2 --at 1 0 0 --out figures --animate --env short.toml",
        "export a p.npz --index 0 --budget 0.1",
        "export a p.npz --atoms 5 --overwrite",
    ):
        Path("short.toml").write_text('env = "Pendulum-v1"\nenv_params.max_steps_in_episode = 3')
        assert cli.main(shlex.split(line)) == 0, line
    drawn = {path.name for path in Path("figures").iterdir()}
    assert drawn == {"curves.png", "maps.png", "rollout.gif"}
    assert kqjax.load_policy("p.npz").order == 5
    assert cli.main(["train", "no-such-thing", "--stepz"]) == 2
