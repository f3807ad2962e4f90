import re
import warnings

import gymnasium
import jax
import numpy as np
import pytest
from probes import Chain, HostChain

import kqjax

CLEAN = """env = "Pendulum-v1"
steps = 100000
bandwidth = [1.0, 1.0, 2.0, 6.0]
explore_end = 1.0
# réglé
"""


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("100000", "1e5").encode(),
        CLEAN.replace("100000", "100_000").encode(),
        CLEAN.replace(".0", "").encode(),
    ],
)
def test_a_file_as_people_save_it(content, tmp_path):
    (tmp_path / "clean.toml").write_text(CLEAN, encoding="utf-8")
    (tmp_path / "mes réglages.toml").write_bytes(content)
    config = kqjax.configure(str(tmp_path / "mes réglages.toml"))
    assert repr(config) == repr(kqjax.configure(tmp_path / "clean.toml"))  # repr tells 1 from 1.0


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "line 5, is not UTF-8"),
        (b"env = Pendulum", "not valid TOML"),
        (b"steps = 5", "names no environment"),
    ],
)
def test_a_bad_file(content, message, tmp_path):
    (tmp_path / "a.toml").write_bytes(content)
    with pytest.raises(kqjax.InputError, match=message):
        kqjax.configure(tmp_path / "a.toml")


@pytest.mark.parametrize(
    ("source", "settings", "message"),
    [
        ("pendulum", {"bandwith": [1]}, "Did you mean 'bandwidth'?"),
        ("pendulum", {"bandwidth": [1, 1]}, "has 2 numbers, but Pendulum-v1 needs 4"),
        ("pendulum", {"bandwidth": [1, 1, 0, 1]}, "bandwidth must be in (0, inf)"),
        ("pendulum", {"discount": 1}, "discount must be in [0, 1)"),
        ("pendulum", {"discount": float("nan")}, "not nan"),
        ("pendulum", {"steps": 1000.5}, "whole number"),
        ("pendulum", {"steps": True}, "must be a number"),
        ("pendulum", {"rule": "hybird"}, "Did you mean 'hybrid'?"),
        ("pendulum", {"value_min": 1, "value_max": 0}, "below value_max"),
        ("pendulum", {"env_params": {"max_torqe": 1}}, "Did you mean 'max_torque'?"),
        ("pendulum", {"env_params": {"g": "ten"}}, "must be a number"),
        ("paper-16", {"step_size": 1.5}, "step_size must be in (0, 1]"),
        ("paper-16", {"batch_size": 4}, "needs replay"),
        ("pendulm", {}, "Did you mean 'pendulum'?"),
        ("missing.toml", {}, "cannot read"),
        ("nowhere:Env", {}, "No module named 'nowhere'"),
        ("gymnasium:Nothing-v0", {}, "Gymnasium cannot make"),
        ("Breakout-MinAtar", {}, "400 observation and 1 action dimensions. The limit is 64 and 12"),
        (
            "gymnasium:CliffWalking-v1",
            {"rule": "kq", "kernel": "gausian"},
            "Did you mean 'gaussian'?",
        ),
        (
            "gymnasium:HalfCheetah-v5",
            {"rule": "kq"},
            "23 dimensions and 1 discrete choice(s). The limit is 16",
        ),
        ("Pendulum-v1", {"rule": "learned-metric"}, 'replaced. Use rule = "actor-critic"'),
        ("Pendulum-v1", {"rule": "value-gradient"}, 'replaced. Use rule = "actor-critic"'),
        ("Pendulum-v1", {"haste": 3}, 'replaced. Drop it. Use rule = "actor-critic"'),
        ("Pendulum-v1", {"bandwidth": [1] * 4}, "no setting of the default rule. Add rule ="),
        (HostChain, {"env_params": {"speed": 1}}, "takes no argument 'speed'"),
        (HostChain(), {"env_params": {"speed": 1}}, "cannot change a Gymnasium object"),
        ("probes:Chian", {}, "probes has no attribute 'Chian'"),
        (42, {}, "neither a gymnax nor a Gymnasium"),
    ],
)
def test_mistakes_are_named(source, settings, message):
    with pytest.raises(kqjax.InputError, match=re.escape(message)) as caught:
        kqjax.configure(source, **settings)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("rule", "defaults"),
    [
        ("actor-critic", (15_000, 0.992, 0.0, 1)),
        ("model-based", (15_000, 0.995, 0.0, 8)),
        ("least-squares", (15_000, 0.99, 0.3, 6)),
        ("kq", (100_000, 0.99, 0.1, 1)),
    ],
)
def test_each_rule_has_the_manuals_defaults(rule, defaults):
    config = kqjax.configure("Pendulum-v1", rule=rule)
    assert (config.steps, config.discount, config.explore_end, config.explore_hold) == defaults


def test_every_preset_is_valid_and_sets_nothing_in_vain(command):
    names = [line.split()[0] for line in command("presets")[0].splitlines()]
    assert names == ["cartpole", "pendulum", "mountain-car", *(f"paper-{n}" for n in range(1, 17))]
    with warnings.catch_warnings(action="error", category=kqjax.TrainingWarning):
        for config in map(kqjax.configure, names):
            assert kqjax.configure(config) == config


def test_parameters_reach_the_environment():
    env = Chain()
    for config in (
        kqjax.configure((env, env.default_params.replace(prize=3.0))),
        kqjax.configure(env, env_params=env.default_params.replace(prize=3.0)),
        kqjax.configure("probes:Chain", env_params={"prize": 3}),
        kqjax.configure(Chain, env_params={"prize": 3}),
    ):
        assert config.task.params.prize == config.task.train_params.prize == 3
    assert kqjax.configure("gymnasium:Pendulum-v1", env_params={"g": 3}).task.env.unwrapped.g == 3


def test_an_unbounded_action_space_gets_a_box():
    env = HostChain()
    env.action_space = gymnasium.spaces.Box(np.float32([-np.inf, 0]), np.inf)
    actions = kqjax.configure(env, action_limit=2).task.actions
    assert (actions.low, actions.high) == ((-2, 0), (2, 2))


@pytest.mark.parametrize("source", ["pendulum", "paper-16", "Pendulum-v1"])
def test_runs_of_a_similar_length_and_other_real_settings_share_one_program(source):
    def program(**settings):
        return jax.tree.structure(kqjax.configure(source, **settings).plan)

    assert program(steps=6000) == program(steps=9000, discount=0.9)
    assert program(steps=6000) != program(steps=6000, eval_every=7, buffer_size=7000)


def test_another_rule_takes_over_with_its_own_defaults():
    config = kqjax.configure("Pendulum-v1", steps=900, discount=0.9)
    assert kqjax.configure(config, rule="least-squares") == kqjax.configure(
        "Pendulum-v1", steps=900, discount=0.9, rule="least-squares"
    )
    later = kqjax.configure(
        kqjax.configure("CartPole-v1", rule="model-based"), rule="least-squares"
    )
    assert later == kqjax.configure("CartPole-v1", rule="least-squares")
    with pytest.raises(kqjax.InputError, match="discrete observations"):
        kqjax.configure("FrozenLake-v1", rule="model-based")


def test_a_stored_file_whose_settings_chose_its_rule_still_opens(tmp_path):
    path = tmp_path / "a.toml"
    path.write_text(CLEAN, encoding="utf-8")
    assert kqjax.configure(path).rule == "least-squares"
    path.write_text('env = "Acrobot-v1"\ndiscount = 0.9\ncaution = 1\npessimism = 1')
    with pytest.warns(kqjax.TrainingWarning, match="caution.*no effect"):
        config = kqjax.configure(path)
    assert (config.rule, config.discount) == ("auto", 0.9)


def test_only_a_short_run_without_a_rule_holds_its_random_actions():
    assert [kqjax.configure("Pendulum-v1", steps=n).explore_hold for n in (1000, 30_000)] == [8, 1]
    assert [kqjax.configure(x).explore_hold for x in ("Pendulum-v1", "FrozenLake-v1")] == [8, 1]
