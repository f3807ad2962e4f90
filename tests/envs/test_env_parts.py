"""Steps against Gymnasium's, and codes against the values that they stand for."""

import json

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from probes import Homing

import kqjax
from kqjax.envs import device, lookup
from kqjax.envs.read_spaces import read_spaces
from kqjax.envs.sources import SOURCES, gymnasium_env
from kqjax.envs.spaces import from_description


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


shapes = st.lists(st.integers(1, 3), max_size=2).map(tuple)


counts, starts = st.integers(1, 4), st.integers(-30, 30)


leaves = st.one_of(
    st.builds(
        lambda low, n, shape, to: spaces.Box(to(low / 10), to(low / 10 + n / 7), shape, to),
        starts,
        counts,
        shapes,
        st.sampled_from([np.float32, np.float64]),
    ),
    st.builds(
        lambda low, size, shape, dtype: spaces.Box(low, low + size, shape, dtype),
        st.integers(0, 9),
        counts,
        shapes,
        st.sampled_from([np.int64, np.int8, np.uint8]),
    ),
    st.builds(lambda n, start: spaces.Discrete(n, start=start), counts, starts),
    st.builds(
        lambda n, k, s: spaces.MultiDiscrete(np.full((2, *s), n), start=np.full((2, *s), k)),
        counts,
        starts,
        shapes,
    ),
    st.builds(lambda shape: spaces.MultiBinary((2, *shape)), shapes),
    st.builds(lambda n: spaces.Text(n, min_length=1, charset="abc"), counts),
)


nested = st.recursive(
    leaves,
    lambda inner: st.one_of(
        st.lists(inner, min_size=1, max_size=3).map(spaces.Tuple),
        st.lists(inner, min_size=1, max_size=2).map(spaces.OneOf),
        st.dictionaries(st.sampled_from("zab"), inner, min_size=1).map(spaces.Dict),
    ),
    max_leaves=5,
)


@given(nested, st.integers(0, 99))
def test_values_come_back_from_their_codes(space, seed):
    ours = read_spaces("test", space, spaces.Discrete(2), 1.0)[0]
    ours = from_description(json.loads(json.dumps(ours.describe())))
    space.seed(seed)
    value = space.sample()
    code = ours.encode(value, np)
    assert code.shape == (ours.domain.width,)
    again = ours.decode(code, np)
    assert space.contains(again)
    ours, theirs = (jax.tree.map(lambda x: np.asarray(x).tolist(), y) for y in (again, value))
    assert ours == theirs


@settings(max_examples=40)
@given(nested)
def test_every_action_lies_in_its_space(space):
    ours = read_spaces("test", spaces.Discrete(2), space, 1.0)[1]
    domain = ours.domain
    assume(domain.combinations <= 64)
    ends = np.repeat([[0], [1 - 2**-24]], domain.dimension, axis=1)
    uniform = np.vstack([ends, np.random.default_rng(0).random((6, domain.dimension))])
    random = np.asarray(jax.jit(domain.from_uniform)(uniform))
    for code in np.vstack([random, domain.grid(4)[:8].astype(np.float32)]):
        assert space.contains(ours.decode(code, np))


def test_random_whole_numbers_are_equally_likely():
    domain = read_spaces("test", spaces.Discrete(2), spaces.Box(-2, 2, (1,), np.int64), 1)[1].domain
    drawn = domain.from_uniform((jnp.arange(500)[:, None] + 0.5) / 500)
    assert np.bincount(np.asarray(drawn[:, 0] + 2, int)).tolist() == [100] * 5


def test_a_new_source(monkeypatch):
    def adapt(thing, origin):
        if isinstance(thing, float):
            return gymnasium_env.adapt(gymnasium.wrappers.TimeLimit(Homing(thing), 7), origin)

    monkeypatch.setattr(lookup, "SOURCES", [*SOURCES, adapt])
    task = kqjax.configure(0.5).task
    assert (task.env.unwrapped.goal, task.time_limit) == (0.5, 7)
