import gymnasium
import gymnax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import struct
from gymnax.environments import environment, spaces
from gymnax.wrappers import LegacyStepAPIWrapper, LogWrapper
from probes import QUICK, Chain, assert_same_run, walk

import kqjax
from benchmarks.support import yardsticks


def test_the_benchmarks_pendulum_is_gymnasiums():
    env = gymnasium.make("Pendulum-v1")
    returns = yardsticks.pendulum_returns(lambda obs: -0.5 * obs[..., 2:])
    for i in (3, 207, 499):
        env.reset(seed=0)
        env.unwrapped.state = yardsticks.PENDULUM_STARTS[i]
        total = sum(env.step(np.float32([-0.5 * env.unwrapped.state[1]]))[1] for _ in range(200))
        np.testing.assert_allclose(returns[i], total, rtol=1e-3)


class Doubled(LogWrapper):
    def step(self, *args):
        obs, state, reward, *rest = super().step(*args)
        return obs, state, 2 * reward, *rest


@pytest.mark.parametrize(("wrapper", "reward"), [(Doubled, 2), (LegacyStepAPIWrapper, 1)])
def test_a_wrapped_environment_is_stepped_through_its_wrapper(wrapper, reward):
    env, params = gymnax.make("CartPole-v1")
    t = walk((wrapper(env), params.replace(max_steps_in_episode=2)), 4)
    assert t.truncated.tolist() == [0, 1, 0, 1] and not t.terminal.any()
    assert set(t.reward) == {reward}
    assert np.allclose(t.obs[1], t.next_obs[0]) and not np.allclose(t.obs[2], t.next_obs[1])


def test_training_starts_can_differ_from_evaluations():
    short = {"max_steps_in_episode": 1, "start_min": 0.5, "start_max": 0.55}
    t = walk("MountainCarContinuous-v0", 20, train_env_params=short)
    assert t.obs[:, 0].min() >= 0.5
    config = kqjax.configure("paper-16", train_env_params=short)
    idle = kqjax.init(config, jax.random.key(0)).policy
    assert kqjax.evaluate(idle, config, episodes=3).max() <= 0, "it started at the goal"


def test_a_step_that_hides_how_an_episode_ends_is_named():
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


@pytest.mark.parametrize("num_envs", [1, 2])
def test_a_state_that_only_starts_episodes_is_a_sound_reading(num_envs):
    config = kqjax.configure(Nested(), **QUICK | {"steps": 400, "num_envs": num_envs})
    assert kqjax.train(config).policy()({"x": [0.0], "lamp": (0,)})["valve"] == 1


@pytest.mark.slow
def test_nested_spaces_and_any_type_of_state_are_saved_and_resumed(tmp_path):
    env = Nested()
    config = kqjax.configure(env, **QUICK | {"discount": 0.5, "steps": 3000})
    kqjax.train(config, out=tmp_path / "a", callback=lambda _: True)
    kqjax.resume(tmp_path / "a", env=env)
    kqjax.train(config, out=tmp_path / "b")
    assert_same_run(tmp_path / "a", tmp_path / "b")
    action = kqjax.load_policy(tmp_path / "a")({"x": [1.0], "lamp": (1,)})
    assert action["valve"] == 1
    np.testing.assert_allclose(action["flow"], [0.5], atol=0.15)
