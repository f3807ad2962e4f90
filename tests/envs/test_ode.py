"""Plants that are given by their equations."""

import control
import numpy as np
import pytest

import kqjax

SHARED = {"sample_time": 0.5, "limits": [(0, 4)], "set_points": {0: (1, 2)}}


@pytest.mark.parametrize(
    ("dynamics", "start"),
    [
        (lambda x, u: (2 * u - x) / 3, [0]),
        (control.tf(2, [3, 1]), None),
        (control.tf(2, [3, 1]).sample(0.5), None),
        (control.nlsys(lambda t, x, u, _: (2 * u - x) / 3, states=1, inputs=1), None),
    ],
    ids=["function", "transfer function", "discrete", "nonlinear"],
)
def test_the_step_response_is_the_exact_one(dynamics, start):
    plant = kqjax.Plant(dynamics, start=start, delay=2, episode_steps=10, **SHARED)
    wanted = plant.reset(seed=0)[0][1]
    obs, rewards, _, ends, _ = zip(*(plant.step([9.0]) for _ in range(10)), strict=True)
    exact = 8 * (1 - np.exp(-np.maximum(np.arange(10) - 1, 0) / 6))
    np.testing.assert_allclose(np.array(obs)[:, 0], exact, atol=1e-4)
    np.testing.assert_allclose(rewards[:5], -np.abs(exact - wanted)[:5], atol=1e-4)
    assert ends.index(True) == 9 and obs[3][1] == wanted != obs[4][1]
    task = kqjax.configure(plant).task
    assert (task.tracked, task.time_limit) == ({0: 1}, 10) and task.make() is not plant
    assert kqjax.configure(plant, track={}).task.tracked == {}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": None}, "give start"),
        ({"limits": (0, 4)}, "limits must be a list of"),
        ({"limits": [(4, 0)]}, "low end first"),
        ({"set_points": None}, "what the controller is for"),
        ({"set_points": {1: (0, 1)}}, "from 0 to 0"),
        ({"noise": [1, 2]}, "do not fit"),
        ({"dynamics": lambda x, u: [x[1], u[0]]}, "do not fit"),
        ({"dynamics": control.tf(1, [1, 0.5], 0.1)}, "sample time is 0.1"),
    ],
)
def test_parts_that_do_not_fit_are_named(changes, message):
    with pytest.raises(kqjax.InputError, match=message):
        kqjax.Plant(**{"dynamics": lambda x, u: u - x, "start": [0]} | SHARED | changes)
