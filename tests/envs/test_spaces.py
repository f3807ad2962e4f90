import numpy as np
import pytest
from gymnasium import spaces
from probes import QUICK, Homing, final_miss

import kqjax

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
