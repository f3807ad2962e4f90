"""What the actor-critic learns, where that is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from probes import Chain, Target

import kqjax

SETTINGS = {"rule": "actor-critic", "steps": 3000, "discount": 0.5, "heads": 4, "eval_episodes": 0}
CHAIN = Chain()


def learned(env, **more):
    return kqjax.learn(kqjax.configure(env, **SETTINGS | more), jax.random.key(0))[0]


@pytest.mark.parametrize(("ends", "values"), [(True, [0, 1]), (False, [1, 2])])
def test_values_end_with_an_episode_and_go_on_through_a_time_limit(ends, values):
    limits = {"ends": ends, "max_steps_in_episode": 2}
    policy = learned(CHAIN, env_params=limits, return_steps=1)
    assert policy([1.0]) == 1
    np.testing.assert_allclose(policy.q([[1.0]], jnp.array([0, 1])), values, atol=0.15)


def test_the_policy_is_whole(tmp_path):
    policy, obs = learned(Target()), np.array([[0.0], [1.0]])
    np.testing.assert_allclose(policy([1.0]), [0.5, -0.25], atol=0.1)
    np.testing.assert_allclose(policy.value([1.0]), 1, atol=0.1)
    why = policy.explain([1.0])
    np.testing.assert_allclose(why.prior + why.contributions.sum() + why.rest, why.q, atol=1e-3)
    kqjax.save_policy(policy, tmp_path / "p.npz")
    np.testing.assert_array_equal(kqjax.load_policy(tmp_path / "p.npz")(obs), policy(obs))
    for small in (policy.compress(budget=0.05), policy.compress(atoms=4)):
        assert small.order < policy.order
        np.testing.assert_allclose(small(obs), policy(obs), atol=0.05)
