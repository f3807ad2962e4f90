import jax
import jax.numpy as jnp
import numpy as np

import kqjax
from kqjax.training import exploration


def test_rho_falls_as_in_the_paper():
    steps = jnp.array([0, 50_000, 100_000, 400_000])
    np.testing.assert_allclose(
        kqjax.configure("paper-16").plan.exploration.rate(steps), [1, 0.55, 0.1, 0.1], rtol=1e-5
    )
    assert kqjax.configure("paper-13").plan.exploration.rate(steps[-1]) == 1


def test_held_actions_keep_the_share_of_exploration():
    config = kqjax.configure("pendulum", explore_hold=10, explore_start=0.3, explore_end=0.3)
    uniform = jax.random.uniform(jax.random.key(0), (50_000, 3))
    actions, how = config.task.actions.domain, config.plan.exploration
    start = exploration.init(actions)
    _, seen = jax.lax.scan(
        lambda b, u: (how.choose(actions, b, how.rate(1000), u),) * 2, start, uniform
    )
    assert abs(seen.exploring.mean() - 0.3) < 0.02
    assert 3.5 < 1 / np.mean(np.diff(seen.action[:, 0]) != 0) < 4.3  # the mean of 10^u is 3.9
