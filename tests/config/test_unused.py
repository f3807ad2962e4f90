"""No setting is ignored in silence, and no step is lost in silence."""

import warnings

import pytest

import kqjax

pytestmark = pytest.mark.filterwarnings("error::kqjax.TrainingWarning")


def said(*args, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        config = kqjax.configure(*args, **settings)
    return config, [str(x.message) for x in caught if x.category is kqjax.TrainingWarning]


@pytest.mark.parametrize(
    ("source", "settings", "name"),
    [
        ("cartpole", {"priority_exponent": 0.5}, "priority_exponent"),
        ("Acrobot-v1", {"target_entropy": 0.1, "rule": "actor-critic"}, "target_entropy"),
        ("paper-16", {"priority_exponent": 1.0}, "priority_exponent"),
        ("paper-16", {"buffer_size": 10}, "buffer_size"),
        ("paper-16", {"decay_steps": 10}, "decay_steps"),
        ("paper-13", {"explore_end": 0.5}, "explore_end"),
        ("pendulum", {"prior": 0, "pessimism": 1}, "pessimism"),
        ("cartpole", {"action_starts": 5}, "action_starts"),
    ],
)
def test_a_setting_that_others_make_moot_is_named(source, settings, name):
    assert any(line.startswith(f"{name} has no effect") for line in said(source, **settings)[1])


def test_it_is_said_once_however_the_setting_came(tmp_path):
    (tmp_path / "a.toml").write_text('env = "Acrobot-v1"\nrule = "actor-critic"\nstep_size = 0.5')
    config, lines = said(tmp_path / "a.toml")
    assert [line.split()[0] for line in lines] == ["step_size"]
    assert said(config, steps=500)[1] == []
    assert len(said(kqjax.configure("cartpole").replace(batch_size=2))[1]) == 1


def test_steps_that_no_fit_would_see():
    assert "never fitted" in said("pendulum", buffer_size=1000)[1][0]
    assert said("pendulum", buffer_size=4000)[1] == []
    assert "nothing is learned" in said("paper-16", steps=50, warmup_steps=50)[1][0]
