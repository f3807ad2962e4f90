"""Judging a run by its curve, and a model by its error."""

import numpy as np
import pytest

import kqjax
from kqjax.learners.values import RewardRange
from kqjax.runs.choice import model_error
from kqjax.runs.report import verdict


@pytest.mark.parametrize(
    ("curve", "random", "constant", "said"),
    [
        ([-9, -2, -1.1, -1], -20, -10, ""),
        ([-9, -12, -11, -9.9], -20, -10, "no better than"),
        ([0, 0, 0, 0], 0, 0, "no better than"),
        ([20, 30, 100, 500], 20, 10, "kept improving"),
        ([-9, -8, -4, -1], -900, -800, "kept improving"),
        ([20, 900, 950, 300], 20, 10, "lost much"),
        ([20, 900, 100, 950], 20, 10, ""),
    ],
)
def test_the_verdict_on_a_run(curve, random, constant, said):
    latest = {"eval_return": curve[-1], "random_return": random, "constant_return": constant}
    found = verdict.troubles(latest, np.arange(1, 5), np.array(curve), "model-based")
    assert [said in line.kind for line in found] == [True] * bool(said)
    hidden = verdict.troubles(latest | {"hidden_state": True}, np.arange(1, 5), np.array(curve), "")
    assert ["try memory=1" in line.cure for line in hidden] == [True] * bool(said)


@pytest.mark.parametrize(
    ("controller", "actor", "is_told"),
    [(176, 314, True), (272, 316, False), (50, 40, False), (np.nan, np.nan, False)],
)
def test_a_controller_that_tracks_far_below_its_actor_is_told_of(controller, actor, is_told):
    latest = {"eval_return": controller, "random_return": 20, "constant_return": 100}
    assert len(verdict.cost_of_tracking(latest, actor)) == is_told


@pytest.mark.parametrize(
    ("env", "rule", "advised"),
    [
        ("Pendulum-v1", "model-based", "actor-critic"),
        ("CartPole-v1", "actor-critic", "model-based"),
        ("FrozenLake-v1", "least-squares", "actor-critic"),
        ("FrozenLake-v1", "actor-critic", ""),
    ],
)
def test_a_failed_run_is_advised_only_a_rule_that_takes_its_task(env, rule, advised):
    other = verdict.other_rule(rule, kqjax.configure(env, rule=rule).task.observations.domain)
    latest = dict.fromkeys(("eval_return", "random_return", "constant_return"), 0)
    (said,) = verdict.troubles(latest, np.arange(1, 5), np.zeros(4), other)
    assert said.cure.partition("try rule = ")[2].strip('"') == advised
    assert kqjax.configure(env, rule=other or rule).rule == (advised or rule)


@pytest.mark.parametrize(
    ("curve", "doubted", "excused"),
    [
        ([20, 30, 100, 500], {"highest_return": 1000}, {"highest_return": 510}),
        ([20, 30, 300, 500], {"eval_error": 10}, {"eval_error": 150}),
        ([20, 900, 950, 600], {"eval_error": 10}, {"eval_error": 150}),
    ],
)
def test_the_episodes_noise_and_a_return_at_its_ceiling_are_no_trouble(curve, doubted, excused):
    def doubts(more):
        latest = {"eval_return": curve[-1], "random_return": 20, "constant_return": 10} | more
        return verdict.troubles(latest, np.arange(1, 5), np.array(curve), "model-based")

    assert (len(doubts(doubted)), doubts(excused)) == (1, [])


def test_the_ceiling_is_the_best_reward_at_every_step():
    rewards = RewardRange(np.zeros(2), np.array([2.0, 100]))
    assert (rewards.most_in(10), rewards.most_in(None)) == (9 * 2 + 100, np.inf)


def test_smooth_or_noisy_moves_count_as_known_and_contacts_do_not():
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(-1, 1, (2, 1000, 4))
    assert model_error(x, np.sin(2 * x)) < 0.02
    assert model_error(x, np.sin(2 * x) + noise) < 0.02
    assert model_error(x, np.sin(2 * x) + 5 * (np.abs(np.sin(9 * x)) > 0.99)) > 0.2
