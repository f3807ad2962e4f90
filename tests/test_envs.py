import gymnasium
import gymnax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnax.wrappers import LogWrapper

import kqjax
from benchmarks import yardsticks
from kqjax import exploration, replay
from kqjax.envs import device


@pytest.mark.parametrize(
    ("name", "start", "force"),
    [
        ("Pendulum-v1", (2.0, 0.5), lambda obs, rng: rng.uniform(-2, 2)),
        ("Pendulum-v1", (3.0, 0.1), lambda obs, rng: 2 * np.sign(obs[2])),
        ("MountainCarContinuous-v0", (-0.5, 0.0), lambda obs, rng: rng.uniform(-1, 1)),
        ("MountainCarContinuous-v0", (-1.18, -0.05), lambda obs, rng: np.sign(obs[1])),
    ],
    ids=["pendulum", "top speed", "car", "wall and goal"],
)
def test_step_for_step_with_gymnasium(name, start, force):
    task, theirs, rng = kqjax.configure(name).task, gymnasium.make(name), np.random.default_rng(0)
    key, names = (
        jax.random.key(0),
        ("theta", "theta_dot") if "Pend" in name else ("position", "velocity"),
    )
    step = jax.jit(
        lambda state, action: device.step(task, task.params, jax.random.split(key), state, action)
    )
    state = device.reset(task, task.params, key)[1]
    obs, done = theirs.reset(seed=0)[0], False
    theirs.unwrapped.state = np.array(start)
    obs = np.array(start) if len(obs) == 2 else obs
    while not done:
        # From their state each time, or rounding would grow as it does in any chaotic system.
        state = state.replace(**dict(zip(names, jnp.float32(theirs.unwrapped.state), strict=True)))
        action = np.float32([force(obs, rng)])
        state, ours = step(state, action)
        obs, reward, terminated, truncated, _ = theirs.step(action)
        np.testing.assert_allclose(ours.final_obs, obs, atol=2e-5)
        np.testing.assert_allclose(ours.reward, reward, atol=1e-4)
        assert (ours.terminated, ours.truncated) == (terminated, truncated)
        done = terminated or truncated
    assert state.time == 0
    assert terminated == (start[0] == -1.18)


def test_the_benchmarks_pendulum_is_gymnasiums():
    env = gymnasium.make("Pendulum-v1")
    returns = yardsticks.pendulum_returns(lambda obs: -0.5 * obs[..., 2:])
    for i in (3, 207, 499):
        env.reset(seed=0)
        env.unwrapped.state = yardsticks.PENDULUM_STARTS[i]
        total = sum(env.step(np.float32([-0.5 * env.unwrapped.state[1]]))[1] for _ in range(200))
        np.testing.assert_allclose(returns[i], total, rtol=1e-3)


def test_a_wrapped_environment_is_stepped_through_its_wrapper():
    env, params = gymnax.make("CartPole-v1")
    task = kqjax.configure((LogWrapper(env), params.replace(max_steps_in_episode=2))).task
    key = jax.random.key(0)
    _, state = device.reset(task, task.params, key)
    for _ in range(2):
        state, outcome = device.step(
            task, task.params, jax.random.split(key), state, jnp.array([1.0, 0])
        )
    assert outcome.truncated
    assert state.returned_episode_returns == 2
    assert not np.allclose(outcome.obs, outcome.final_obs)


def test_training_starts_can_differ_from_evaluations():
    task, keys = kqjax.configure("paper-16").task, jax.random.split(jax.random.key(0), 200)
    train, test = (
        jax.vmap(lambda k, p=p: device.reset(task, p, k)[0][0])(keys)
        for p in (task.train_params, task.params)
    )
    assert train.max() > 0.3
    assert -0.6 <= test.min() < test.max() <= -0.4


def filled(prioritized):
    buffer = replay.Buffer.empty(5, 1, 1, prioritized)
    for i in range(7):
        t = replay.Transition(
            jnp.ones(1),
            jnp.zeros(1),
            jnp.float32(i),
            jnp.ones(1),
            jnp.array(False),
            jnp.array(i == 6),
        )
        buffer = replay.add(
            buffer, t, replay.priority(jnp.float32(-i), 1.0) if prioritized else None
        )
    return buffer


@pytest.mark.parametrize("prioritized", [False, True])
def test_replay_frequencies(prioritized):
    _, batch = replay.sample(filled(prioritized), jnp.arange(10_000) / 10_000)
    weights = (
        np.array([0, 0, 2.01, 3.01, 4.01, 5.01, 6.01])
        if prioritized
        else np.array([0, 0, 1, 1, 1, 1, 1])
    )
    np.testing.assert_allclose(
        np.bincount(batch.reward.astype(int)) / 10_000, weights / weights.sum(), atol=1e-3
    )
    np.testing.assert_array_equal(batch.exploratory, batch.reward == 6)


def test_priorities_can_change():
    buffer = replay.reprioritize(filled(True), jnp.array([2, 2]), jnp.array([1.0, 1e6]))
    assert replay.sample(buffer, jnp.array([0.5]))[1].reward == 2
    assert replay.sample(buffer, jnp.array([1.0]))[0] < 5


def test_rho_falls_as_in_the_paper():
    steps = jnp.array([0, 50_000, 100_000, 400_000])
    np.testing.assert_allclose(
        exploration.rate(kqjax.configure("paper-16"), steps), [1, 0.55, 0.1, 0.1], rtol=1e-5
    )
    assert exploration.rate(kqjax.configure("paper-13"), steps[-1]) == 1


def test_held_actions_keep_the_share_of_exploration():
    config = kqjax.configure("pendulum", explore_hold=10, explore_start=0.3, explore_end=0.3)
    uniform = jax.random.uniform(jax.random.key(0), (50_000, 3))
    start = exploration.init(config.task.actions)
    _, seen = jax.lax.scan(
        lambda b, u: (exploration.choose(config, b, 1000, u),) * 2, start, uniform
    )
    assert abs(seen.exploring.mean() - 0.3) < 0.02
    assert 3.5 < 1 / np.mean(np.diff(seen.action[:, 0]) != 0) < 4.3  # the mean of 10^u is 3.9
