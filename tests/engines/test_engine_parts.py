"""What the engines do that no result shows: calls, waves, narrow programs and resets."""

import threading
from unittest import mock

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv
from probes import QUICK, Homing, small

import kqjax
from kqjax.core import remote
from kqjax.core.flat_calls import FlatCalls
from kqjax.engines import memory
from kqjax.engines.engine import Clock
from kqjax.envs.host_vector import HostEnvs
from kqjax.learners.parts.rows import Rows
from kqjax.runs.report.statistics import bootstrap_interval, interquartile_mean
from kqjax.training import loop, narrow


def tick(state, fixed, last):
    """It reads one array, moves one, hands one out as it is, and never looks at one."""
    total = state["total"] + state["read"] * fixed["rate"] * last
    return state | {"total": total, "copy": state["source"]}, state["shown"]


def test_it_equals_the_plain_calls_and_leaves_the_other_arrays_where_they_are():
    names = ("total", "read", "copy", "source", "shown", "idle")
    state = {name: jnp.float32(i + 1) for i, name in enumerate(names)} | {"key": jax.random.key(1)}
    fixed, one = {"rate": jnp.float32(10), "unused": jnp.zeros(3)}, jnp.float32(1)
    calls = FlatCalls(Clock(), 0, tick, state, fixed, one)
    assert [calls(one), calls(2 * one)] == [5, 5]
    assert [calls.state[name] for name in names] == [61, 2, 4, 4, 5, 6]
    assert all(calls.state[name] is state[name] for name in ("read", "idle", "key"))


pytestmark = pytest.mark.filterwarnings("ignore:.* has no effect")


PROBE = np.array([[1.0, 0, 0], [0, 1, 2], [-1, 0, -1]])


@pytest.mark.slow
@pytest.mark.parametrize("way", ["stepwise", "blocks"])
def test_sequential_vmapped_and_waves_agree_while_capacity_grows(float64, way):
    config = small("hybrid", capacity=32)
    kept, work = memory.per_seed(config.plan, 32, config.held_out_steps)
    waves = {"batching": "vmap", "memory_gb": (2 * kept * 6 + 4.5 * work) / 1e9}
    runs = [kqjax.train(config, seeds=5), kqjax.train(config.replace(loop=way), seeds=5, **waves)]
    assert runs[1].summary["machine"]["wave"] in (1, 3)  # waves of three, split as capacity grew
    assert runs[0].summary["results"][0]["chosen"]["capacity"] > 32
    assert not runs[0].metrics["overflows"].any()
    for name, values in runs[0].metrics.items():
        np.testing.assert_allclose(runs[1].metrics[name], values, rtol=1e-5, err_msg=name)
    roomy = small("hybrid")
    alone, _ = kqjax.advance(roomy, kqjax.init(roomy, jax.random.key(3)), 300)
    np.testing.assert_allclose(runs[0].policy(3).value(PROBE), alone.policy.value(PROBE), rtol=1e-6)


@pytest.mark.slow
def test_a_wave_works_on_few_slots_until_it_outgrows_them(float64, monkeypatch):
    widths, original = [], narrow.run_until
    monkeypatch.setattr(narrow, "run_until", lambda *x: widths.append(x[-1]) or original(*x))
    config = small("semi-gradient", capacity=192, parsimony=0.1, eval_every=50)
    wave, plain = (kqjax.train(config, seeds=2, batching=way) for way in ("vmap", "sequential"))
    orders = plain.metrics["model_order"]
    assert widths == [96]
    assert orders[:, 0].max() < 96 < orders[:, -1].max()
    for name, values in plain.metrics.items():
        np.testing.assert_allclose(wave.metrics[name], values, rtol=1e-5, err_msg=name)


def test_statistics():
    assert interquartile_mean(np.array([np.nan, 1, 2, 3, 4, 5, 6, 1000])) == 3.5
    low, high = bootstrap_interval(np.random.default_rng(0).normal(size=400))
    assert low < 0 < high
    assert 0.15 < high - low < 0.28  # 2 × 1.96 × 1.09 / √400


def test_an_exception_that_cannot_be_pickled_keeps_its_message():
    error = OSError("relay 7 tripped")
    error.port = threading.Lock()
    with pytest.raises(RuntimeError, match="OSError: relay 7 tripped"):
        remote.outcome(mock.Mock(side_effect=error)).open()


def test_on_the_device_episodes_stay_whole_and_stops_change_nothing():
    config = kqjax.configure(
        "Pendulum-v1",
        env_params={"max_steps_in_episode": 20},
        **QUICK | {"num_envs": 7, "steps": 420, "rule": "least-squares"},
    )
    start = kqjax.init(config, jax.random.key(0))
    whole, metrics = kqjax.advance(config, start, 420)
    cut = kqjax.advance(config, kqjax.advance(config, start, 101)[0], 319)[0]
    jax.tree.map(np.testing.assert_array_equal, whole.policy, cut.policy)
    rows = Rows.of(whole.agent.buffer)
    assert whole.step == rows.used == 420 and metrics.episodes == 21
    assert np.flatnonzero(rows.firsts).tolist() == list(range(0, 420, 20))
    assert len(np.unique(rows.steps.obs[np.asarray(rows.firsts)], axis=0)) == 21
    assert metrics.train_return == pytest.approx(float(rows.steps.reward.sum()) / 21, rel=1e-5)
    newest = rows.at_times(np.arange(413, 420))
    assert newest.tolist() == list(range(59, 420, 60)), "the last step of each environment"


def lanes():
    def lane(goal, length):
        return lambda: gymnasium.wrappers.TimeLimit(Homing(goal), length)

    return [lane(0.0, 2), lane(0.3, 7), lane(-0.3, 5)]


def test_a_reset_cancels_a_pending_auto_reset_in_other_processes():
    vector = AsyncVectorEnv(lanes(), shared_memory=False, context="loky")
    task = kqjax.configure(vector).task
    envs, push = HostEnvs(task, task.env, 0), np.full((3, 1), 0.1)
    for _ in range(2):
        envs.start(range(3))
        first, (outcome, stepped) = envs.obs, envs.step(push)
        np.testing.assert_allclose(outcome.final_obs, np.minimum(first + 0.04, 1), atol=1e-6)
        assert stepped.all() and envs.step(push)[0].truncated[0]
    vector.close()


def test_a_sweep_of_real_settings_is_traced_once(monkeypatch):
    traces, original = [], loop.run_until
    monkeypatch.setattr(loop, "run_until", lambda *args: traces.append(1) or original(*args))
    config = kqjax.configure("probes:Chain", rule="kq", steps=40, bandwidth=[0.2, 0.4], capacity=12)
    grid = {"step_size": [0.2, 0.4], "bandwidth": [[0.2, 0.4], [0.3, 0.4]]}
    assert len(kqjax.sweep(config, grid, seeds=2)) == 8
    assert len(traces) == 1
