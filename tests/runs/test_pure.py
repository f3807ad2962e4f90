"""``learn``, and parameters of the environment as a batch axis."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from probes import Chain

import kqjax

CHAIN = Chain()
pytestmark = pytest.mark.filterwarnings("ignore::kqjax.TrainingWarning")


@pytest.mark.parametrize("rule", ["hybrid", "actor-critic"])
def test_learn_gives_the_curves_of_train(float64, rule):
    config = kqjax.configure("Pendulum-v1", rule=rule, steps=450, eval_every=200, eval_episodes=2)
    policy, curves = kqjax.learn(config, jax.random.key(3))
    run = kqjax.train(config, [3])
    assert curves["step"].tolist() == [200, 400, 450]
    for name in run.metrics.keys() - {"seed"}:
        np.testing.assert_allclose(curves[name], run.metrics[name][0], rtol=1e-5, err_msg=name)
    np.testing.assert_allclose(policy.value([1, 0, 0]), run.policy().value([1, 0, 0]), rtol=1e-5)


def test_seeds_by_plants_in_one_program():
    config = kqjax.configure(CHAIN, rule="kq", steps=600, bandwidth=[0.2, 0.4], capacity=16)

    def last(key, prize):
        return kqjax.learn(config.replace(env_params={"prize": prize}), key)[1]["eval_return"][-1]

    grid = jax.vmap(jax.vmap(last, (0, None)), (None, 0))
    found = grid(jax.random.split(jax.random.key(0), 2), jnp.array([1.0, 7.0]))
    assert found.tolist() == [[1, 1], [7, 7]]
