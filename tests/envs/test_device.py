import gymnasium
import gymnax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import struct
from gymnax.environments import environment, spaces
from gymnax.wrappers import LegacyStepAPIWrapper, LogWrapper
from probes import QUICK, Chain, assert_same_run

import kqjax
from benchmarks.support import yardsticks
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


def test_the_five_value_step_of_old_gymnax():
    env, params = gymnax.make("CartPole-v1")
    task = kqjax.configure((LegacyStepAPIWrapper(env), params.replace(max_steps_in_episode=1))).task
    key = jax.random.key(0)
    state = device.reset(task, task.params, key)[1]
    _, outcome = device.step(task, task.params, jax.random.split(key), state, jnp.array([1.0, 0]))
    assert (outcome.terminated, outcome.truncated) == (False, True)

    class Merged(Chain):
        def step(self, key, state, action, params):
            return self.step_env(key, state, action, params)

    with pytest.raises(kqjax.InputError, match=r"terminated, truncated .* Define step_env"):
        kqjax.configure(Merged())


@struct.dataclass
class Odd(environment.EnvState):
    x: jax.Array
    count: jax.Array
    key: jax.Array
    phase: jax.Array


class Nested(Chain):
    """Nested spaces, and a state of types that NumPy lacks. Valve 1 and a flow of 0.5 are best."""

    def reset_env(self, key, params):
        state = Odd(
            0, jnp.zeros(1), jnp.zeros(2, jnp.bfloat16), jax.random.key(1), jnp.complex64(1)
        )
        return {"x": state.x, "lamp": (0,)}, state

    def step_env(self, key, state, action, params):
        after = Odd(
            state.time + 1,
            jnp.ones(1),
            state.count + 1,
            jax.random.split(state.key)[0],
            1j * state.phase,
        )
        reward = action["valve"] - (action["flow"][0] - 0.5) ** 2
        return {"x": after.x, "lamp": (after.time % 2,)}, after, reward, False, {}

    def action_space(self, params):
        return spaces.Dict({"valve": spaces.Discrete(2), "flow": spaces.Box(-1.0, 1.0, (1,))})

    def observation_space(self, params):
        return spaces.Dict(
            {"x": spaces.Box(0.0, 1.0, (1,)), "lamp": spaces.Tuple([spaces.Discrete(2)])}
        )


@pytest.mark.slow
def test_nested_spaces_and_any_type_of_state_are_saved_and_resumed(tmp_path):
    env = Nested()
    config = kqjax.configure(env, **QUICK | {"discount": 0.5})
    kqjax.train(config, out=tmp_path / "a", callback=lambda _: True)
    kqjax.resume(tmp_path / "a", env=env)
    kqjax.train(config, out=tmp_path / "b")
    assert_same_run(tmp_path / "a", tmp_path / "b")
    action = kqjax.load_policy(tmp_path / "a")({"x": [1.0], "lamp": (1,)})
    assert action["valve"] == 1
    np.testing.assert_allclose(action["flow"], [0.5], atol=0.15)
