"""Brax and MuJoCo Playground."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brax import envs
from brax.envs.wrappers import training
from probes import QUICK, assert_same_run, walk

import kqjax


class Slider(envs.Env):
    """Homing, which ends beyond 1.5. It writes into its state's tables, as Brax's own do."""

    observation_size, action_size, backend = 1, 1, "none"

    def reset(self, rng):
        x, zero = jax.random.uniform(rng, (1,), minval=-1), jnp.zeros(())
        return envs.State(None, x, zero, zero, {"x": zero}, {})

    def step(self, state, action):
        x = state.obs + 0.4 * action
        state.metrics.update(x=x[0])
        return state.replace(obs=x, reward=1 - x[0] ** 2, done=(jnp.abs(x[0]) > 1.5) * 1.0)


class Paid(envs.Wrapper):
    def step(self, state, action):
        state = self.env.step(state, action)
        return state.replace(reward=state.reward + 10)


class Fragile(Slider):
    """Its physics blows up beyond 1.5, and ends the episode, as Playground's does."""

    def step(self, state, action):
        state = super().step(state, action @ jnp.eye(1))
        broken = jnp.where(state.done, jnp.nan, 0)
        return state.replace(obs=state.obs + broken, reward=state.reward + broken)


def test_physics_that_blows_up_ends_the_episode_and_not_the_seed():
    seen = walk(Fragile(), 20)
    assert seen.terminal.sum() > 2
    assert np.isfinite(seen.next_obs).all() and np.isfinite(seen.reward).all()


def test_an_environments_products_are_at_full_precision():
    config = kqjax.configure(Fragile(), rule="kq", steps=20, capacity=8)
    text = jax.jit(lambda: kqjax.learn(config, jax.random.key(0))).lower().as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_training_wrappers_come_off_and_the_users_own_stay():
    wrapped = Paid(training.wrap(Slider(), episode_length=6, action_repeat=2))
    task = kqjax.configure(wrapped).task
    assert task.time_limit == 3 and isinstance(wrapped.env, training.AutoResetWrapper)
    seen = walk(wrapped, 9, push=0.1)
    before = seen.obs
    np.testing.assert_allclose(seen.next_obs, before + 0.08, atol=1e-6)
    assert seen.truncated.tolist() == [False, False, True] * 3 and not seen.terminal.any()
    assert len(np.unique(before[::3])) == 3, "each episode has a start of its own"
    paid = 22 - (before + 0.04) ** 2 - (before + 0.08) ** 2
    np.testing.assert_allclose(seen.reward, paid[:, 0], rtol=1e-6)


def test_an_end_is_told_from_a_time_limit():
    seen = walk(Slider(), 12)
    assert seen.terminal.any() and not seen.truncated.any()
    np.testing.assert_array_equal(seen.terminal, seen.next_obs[:, 0] > 1.5)


def test_bad_names_and_backends_are_named():
    with pytest.raises(kqjax.InputError, match="Did you mean 'CartpoleBalance'"):
        kqjax.configure("playground:CartpoleBalanse")
    with pytest.raises(kqjax.InputError, match="brax has no environment"):
        kqjax.configure("brax:nothing")
    env = Slider()
    env._config = {"impl": "warp"}
    with pytest.raises(kqjax.InputError, match='"impl": "jax"'):
        kqjax.configure(env)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["playground:CartpoleBalance", "brax:fast"])
def test_a_named_task_resumes_and_lowers(name, tmp_path):
    short = {"steps": 200, "eval_every": 100, "eval_episodes": 0, "held_out_steps": 0}
    config = kqjax.configure(name, env_params={"max_steps_in_episode": 30}, **QUICK | short)
    run = kqjax.train(config, out=tmp_path / "whole")
    assert np.isfinite(run.metrics["train_return"]).all(), "episodes end at the limit"
    kqjax.train(config, out=tmp_path / "cut", callback=lambda row: True)
    kqjax.resume(tmp_path / "cut")
    assert_same_run(tmp_path / "whole", tmp_path / "cut")

    def program(key):
        wide = config.replace(loop="blocks", num_envs=2)
        return kqjax.advance(wide, kqjax.init(wide, key), 200)[0].policy.prior

    traced = jax.jit(program).trace(jax.random.key(0))
    for platform in ("cuda", "tpu"):
        assert "callback" not in traced.lower(lowering_platforms=(platform,)).as_text()
