import json
import warnings

import gymnasium
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from probes import TESTS, d4rl

import kqjax
from benchmarks.support import recording, yardsticks


@pytest.mark.slow
def test_logged_data_gives_a_policy_that_is_not_hopeful_elsewhere():
    log = kqjax.read_log(recording.record("Pendulum-v1", 20_000, seed=0))
    assert yardsticks.pendulum_returns(kqjax.fit(log)).mean() > -165
    policy = kqjax.fit(log, rule="least-squares")
    obs, action = log.observations, log.actions
    assert yardsticks.pendulum_returns(policy).mean() > -165
    assert policy.value(jnp.array([0, 0, 100.0])) <= np.quantile(policy.q(obs, action), 0.25)


@pytest.mark.slow
def test_logged_discrete_actions():
    rng = np.random.default_rng(0)
    obs, action = rng.uniform(-1, 1, 500), rng.integers(1, 3, 500)
    steps = d4rl(obs, action, np.where(action == 2, obs, 0), obs, np.ones(500, bool))
    policy = kqjax.fit(steps, capacity=64)
    np.testing.assert_array_equal(policy(jnp.array([-0.5, 0.5])), [1, 2])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rewards": [0, np.nan, np.inf]}, "fewer than two transitions are left"),
        ({"rewards": [0, 1]}, "one row a transition"),
        ({"terminals": [0, 2, 0]}, "true and false"),
        ({"actions": [1.0, 1.0, 1.0]}, "flat"),
        ({"action_space": gymnasium.spaces.Discrete(2)}, "from 0 to 1"),
        ({"discont": 0.9}, "Did you mean 'discount'"),
    ],
)
def test_bad_logged_data(change, message):
    good = {
        "observations": np.eye(3),
        "actions": [0, 1, 2],
        "rewards": [0, 1, 0],
        "next_observations": np.eye(3),
    }
    options = {k: x for k, x in change.items() if k in ("action_space", "discont")}
    with pytest.raises(kqjax.InputError, match=message):
        kqjax.fit({k: x for k, x in (good | change).items() if k not in options}, **options)


def homing_log(reach=1.0, episodes=300):
    """x moves by 0.4 u, for ten steps, at a cost of x²."""
    rng, rows = np.random.default_rng(0), []
    for episode in range(episodes):
        x = rng.uniform(-1, 1)
        for u in rng.uniform(-reach, reach, 10):
            rows.append((episode, x, rng.normal(), u, -(x**2)))
            x = np.clip(x + 0.4 * u, -1, 1)
    return pd.DataFrame(rows, columns=["run", "x [$m$]", "hum", "u", "r"])


COLUMNS = {"observations": ["x [$m$]", "hum"], "actions": ["u"], "reward": "r", "episode": "run"}


@pytest.mark.slow
def test_from_a_csv_file_to_every_command(command, tmp_path):
    homing_log().to_csv(tmp_path / "rig.csv", sep=";", decimal=",", index=False)
    log = ["rig.csv", "--observations", "x [$m$]", "hum", "--actions", "u", "--reward", "r"]
    log += ["--episode", "run"]
    fit = ["fit", *log, "--out", "rig", "--set", "capacity=64", "discount=0.8"]
    out, _ = command(*fit)
    assert "2700 transitions in 300 episode(s); rows left out: 300 (episode ends)" in out
    assert "+1.00 x [$m$]" in out
    assert "already holds" in command(*fit, code=2)[1]

    policy = kqjax.load_policy("rig")
    assert policy([0.8, 0]) < -0.9 and policy([-0.8, 0]) > 0.9
    assert "hum = " in str(policy.explain([0.8, 0]))
    assert json.loads((tmp_path / "rig/fit.json").read_text())["estimate"]["coverage"] > 0.8
    assert "Estimated on the same log" in command("eval", "rig")[0]
    assert "over 5 steps" in command("estimate", "rig", *log, "--horizon", 5)[0]
    command("plot", "rig", "--axes", "hum", "x [$m$]")
    command("export", "rig", "rig.c", "--fallback", 0)
    assert 'observation[0]: "x [$m$]"' in (tmp_path / "rig.c").read_text()
    assert "Name one with --env" in command("plot", "rig", "--animate", code=2)[1]
    assert "holds a fit" in command("resume", "rig", code=2)[1]


@pytest.mark.slow
@pytest.mark.parametrize("gain", [-2.0, 0.0, 0.5])
def test_the_estimate_of_any_function_is_near_its_true_return(gain):
    log = kqjax.read_log(homing_log(), **COLUMNS)
    x, true = log.observations[log.starts, 0], 0
    for step in range(8):
        true -= 0.9**step * np.mean(x**2)
        x = np.clip(x + 0.4 * np.clip(gain * x, -1, 1), -1, 1)
    found = kqjax.estimate(lambda obs: np.clip(gain * obs[0], -1, 1), log, discount=0.9, horizon=8)
    np.testing.assert_allclose(found.value, true, atol=0.1)
    assert found.interval[0] <= true <= found.interval[1] < found.interval[0] + 1


@pytest.mark.slow
def test_an_estimate_beyond_the_log_comes_with_a_warning():
    log = kqjax.read_log(homing_log(reach=0.1), **COLUMNS)
    with pytest.warns(kqjax.TrainingWarning, match="the log has little to say"):
        kqjax.estimate(lambda obs: 1.0, log, discount=0.9, horizon=8)
    with pytest.raises(kqjax.InputError, match="1 finite number"):
        kqjax.estimate(lambda obs: obs, log)


@pytest.mark.slow
def test_a_log_with_nothing_to_choose_by_says_so():
    obs, actions = np.random.default_rng(0).uniform(-1, 1, (2, 300, 1))
    steps = (obs, actions, np.ones(300), obs + 0.1 * actions)
    with pytest.warns(kqjax.TrainingWarning, match="very reward is 1 and no episode terminates"):
        kqjax.fit(d4rl(*steps), rule="least-squares", capacity=64)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        kqjax.fit(d4rl(*steps, np.abs(steps[3][:, 0]) > 0.9), rule="least-squares", capacity=64)
    assert not [w for w in said if "very reward" in str(w.message)]


@pytest.mark.slow
def test_a_long_log_is_thinned_and_says_so():
    log = kqjax.read_log(homing_log(), **COLUMNS)
    with pytest.warns(kqjax.TrainingWarning, match="uses 1,000 of 2,700"):
        policy = kqjax.fit(log, buffer_size=1000, capacity=64, discount=0.8)
    assert policy([0.8, 0]) < 0 < policy([-0.8, 0])


def test_an_estimate_on_columns_of_other_names_says_so():
    policy = kqjax.load_policy(TESTS / "fixtures/format-4/fit")
    frame = pd.DataFrame(np.random.default_rng(0).random((50, 5)), columns=[*"abcu", "y0"])

    def estimate(*observations):
        log = kqjax.read_log(frame, observations=observations, actions=["u"], reward="-a")
        with warnings.catch_warnings(action="error", category=kqjax.TrainingWarning):
            kqjax.estimate(policy, log)

    with pytest.raises(kqjax.TrainingWarning, match="matched by their order"):
        estimate("a", "b", "c")
    with pytest.raises(kqjax.InputError, match="but the log has"):
        estimate("a", "y0", "c")
