import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from probes import QUICK, Homing, final_miss

import kqjax
from kqjax.envs.read_spaces import read_spaces
from kqjax.envs.spaces import from_description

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


LONGER = {"capacity": 96, "steps": 2000}


class Panel(Homing):
    observation_space = spaces.Dict(at=Homing.observation_space, mode=spaces.Discrete(2, start=5))
    action_space = spaces.Tuple(
        [spaces.MultiDiscrete([2], start=[7]), spaces.Box(-1, 1, (), np.int8)]
    )

    def observe(self):
        return {"at": super().observe(), "mode": 5 + self.time % 2}

    def push(self, action):
        return 0.7 * action[1] + 0.3 * (action[0][0] - 7.5)


@pytest.mark.parametrize("rule", ["actor-critic", "least-squares"])
@pytest.mark.slow
def test_a_policy_speaks_the_environments_own_form_after_saving_too(rule, tmp_path):
    kqjax.train(kqjax.configure(Panel, **QUICK | LONGER | {"rule": rule}), out=tmp_path)
    kqjax.save_policy(kqjax.load_policy(tmp_path), tmp_path / "p.npz")
    policy, obs = kqjax.load_policy(tmp_path / "p.npz"), {"at": [0.9], "mode": 6}
    assert final_miss(policy, Panel()) < 0.25
    assert Panel.action_space.contains(policy(obs))
    assert policy({"at": [[0.9], [-0.9]], "mode": [5, 6]})[1].tolist() == [-1, 1]
    np.testing.assert_allclose(policy.q(obs, policy(obs)), policy.value(obs), rtol=1e-5)
    assert "'mode'" in str(policy.explain(obs))
    for bad, message in (({"at": [0.9]}, "dicts of"), (obs | {"mode": 0}, "outside their space")):
        with pytest.raises(kqjax.InputError, match=message):
            policy(bad)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observation_space": spaces.Sequence(spaces.Discrete(2))}, "size is not fixed"),
        ({"observation_space": spaces.Box(0, 1, (65,))}, "65 observation"),
        ({"observation_space": spaces.Discrete(500)}, "one-hot"),
        ({"action_space": spaces.Box(0, 1, (13,))}, "13 action"),
        ({"action_space": spaces.Discrete(33)}, "integer Box"),
    ],
)
def test_refused_spaces(change, message):
    with pytest.raises(kqjax.InputError, match=message):
        kqjax.configure(type("Wide", (Homing,), change))
