"""The parts of a fit, on data whose answer is known."""

import controllers
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import kqjax
from benchmarks.support import recording
from benchmarks.tasks.loops import LOOPS
from kqjax.envs.memory import Memory
from kqjax.logs.formula import parse
from kqjax.offline import improve, law, plant, segments, structure, study, verdict
from kqjax.offline.structure import Fixed


def test_a_tie_is_no_verdict_where_dither_hides_the_logger():
    logger = np.linspace(-11, -9, 10)
    evidence = verdict.Evidence(logger, np.tile(logger, (2, 1)), 0.01, np.ones(9), 500)
    found = [verdict.judge(evidence._replace(dither=x), [], []) for x in (0.1, 0.9)]
    assert [x.outcome for x in found] == ["same", "unknown"]
    assert "dither" in str(found[1])


def test_a_gain_that_the_rewards_error_could_explain_is_not_claimed():
    logger = np.linspace(-11, -9, 10)
    evidence = verdict.Evidence(logger, np.tile(logger + 2, (2, 1)), 0.01, np.ones(9), 500)
    outcomes = [verdict.judge(evidence._replace(reward_error=x), [], []).outcome for x in (0, 1)]
    assert outcomes == ["better", "unknown"]


def test_short_segments_cannot_show_that_a_controller_lasts_as_long():
    x = np.arange(700.0)[:, None]
    ends = {"terminals": np.isin(x[:, 0], [49, 299]), "timeouts": x[:, 0] == 699}
    steps = {"observations": x, "next_observations": x + 1, "actions": np.sin(x)}
    assert study._longest_life(kqjax.read_log(steps | ends | {"rewards": x[:, 0]})) == 250
    logger = np.linspace(9, 11, 10)
    evidence = verdict.Evidence(logger, np.tile(logger, (2, 1)), 0.01, np.ones(9), 500)
    found = [verdict.judge(evidence._replace(fails_late=x), [], []) for x in (False, True)]
    assert [x.outcome for x in found] == ["same", "unknown"]
    assert "whether it fails sooner" in str(found[1])


@pytest.mark.parametrize("wish", [-1.3, -0.2, 0.9])
def test_clipped_actions_do_not_weaken_the_clone(wish):
    actions = np.random.default_rng(0).normal(wish, 0.4, 100_000).clip(-1, 1)
    gap, square = improve.unclipped_gap(actions, wish, 0.16)
    np.testing.assert_allclose([gap.mean(), square.mean()], [0, 0.16], atol=0.005)
    assert improve.unclipped_gap(np.ones(1), 0.5, 1e-8)[0] == pytest.approx(0.5, abs=1e-3)


def chosen(frame, observations, fixed=(None, None, None)):
    log = kqjax.read_log(frame, observations=observations, actions=["u"], reward="-abs(u)")
    return structure.choose(log.task, segments.of_log(log, 5000), [], Fixed(*fixed)).memory


def test_the_held_out_error_finds_what_a_log_lacks():
    u = np.repeat(np.random.default_rng(0).uniform(-2, 2, 500), 3)
    angle, speed, late = np.zeros((3, len(u)))
    for t in range(1, len(u)):
        speed[t] = 0.97 * speed[t - 1] + 0.15 * (u[t - 1] * 2 - 3 * np.sin(angle[t - 1]))
        angle[t], late[t] = angle[t - 1] + 0.15 * speed[t], 0.6 * late[t - 1] + u[t - 4] * (t > 3)
    degrees = np.degrees(angle) % 360
    frame = pd.DataFrame({"u": u, "angle": angle, "degrees": degrees, "speed": speed, "late": late})
    assert chosen(frame, ["degrees", "speed"]).turns == (360,)
    assert chosen(frame, ["degrees", "speed"]).changes == 0
    assert chosen(frame, ["degrees"]).changes >= 1
    assert chosen(frame, ["angle", "speed"]).angles == (0,)
    assert chosen(frame, ["late"]).past_actions >= 3
    assert chosen(frame, ["late"], (0, 1, ())) is None
    assert chosen(frame.assign(late=np.roll(u, 1)), ["late"]) is None


@pytest.mark.parametrize(
    ("gains", "error", "variance", "outcome"),
    [
        ((0.5, 0.4), 0.01, 1, "better"),
        ((0.5, -0.5), 0.01, 1, "unknown"),
        ((0.02, -0.02), 0.01, 1, "same"),
        ((-0.3, -0.4), 0.01, 1, "worse"),
        ((0.5, 0.4), 0.6, 1, "unknown"),
        ((0.5, 0.4), 0.01, 1000, "unknown"),
    ],
)
def test_both_models_must_agree(gains, error, variance, outcome):
    logger = np.full(8, -10.0)
    policy = logger + 10 * np.array(gains)[:, None] + 0.05 * np.arange(8) % 0.1
    evidence = verdict.Evidence(logger, policy, error, np.full(9, variance), 99)
    assert verdict.judge(evidence, [], []).outcome == outcome


def test_a_formula_has_a_gradient_below_zero_too():
    formula = parse("(T - 1)^2", ["T"])
    assert jax.grad(lambda x: formula({"T": x}, jnp))(-2.0) == -6


SERVO, EXCHANGER = LOOPS["servo"], LOOPS["exchanger"]


def logged(loop, strength=0.5):
    return loop.play(loop.pi(strength), loop.set_points(3000, 0), 0)


def test_a_dead_time_is_found_in_a_closed_loop_without_dither():
    log = EXCHANGER.read(logged(EXCHANGER))
    steps = segments.of_log(log, 5000)
    assert structure.choose(log.task, steps, [1], Fixed(None, None, None)).memory.past_actions >= 5
    seen = segments.remembered(steps, Memory(log.task.observations, log.task.actions, 1, 8))
    assert seen.without().row.min() == 8, "a guessed past is fitted"


def test_the_verdicts_rows_choose_no_structure():
    log = SERVO.read(logged(SERVO))
    steps, fixed = segments.of_log(log, 5000), Fixed(None, None, None)
    inside = np.convolve(steps.fold == segments.FOR_THE_VERDICT, np.ones(41), "same") == 41
    spoiled = steps._replace(action=np.where(inside[:, None], -steps.action, steps.action))
    assert inside.sum() > 300
    assert structure.choose(log.task, steps, [2], fixed) == structure.choose(
        log.task, spoiled, [2], fixed
    )


def test_a_copy_of_a_pi_has_its_integral():
    log = EXCHANGER.read(logged(EXCHANGER))
    steps, setting = segments.of_log(log, 5000), plant.Setting.of(log.task, None, log.goal)
    like = controllers.random_policy("actor", log.task.observations, log.task.actions)
    like = law.blank(like, setting, steps)
    found, explained = law.copied(like, setting, steps)
    assert explained > 0.999
    np.testing.assert_allclose(50 * found.slopes, [[-0.98, 0.98]], rtol=1e-3)
    np.testing.assert_allclose(np.exp(found.log_rate), 2 / 33, rtol=1e-3)


def test_a_slow_plant_is_not_taken_for_quick_because_its_log_starts_in_a_corner():
    rng, level = np.random.default_rng(0), np.zeros(12_000)
    u = np.r_[0.05 * (-1) ** (np.arange(4000) // 10), np.repeat(rng.uniform(-1, 1, 20), 400)]
    for t in range(1, len(u)):
        level[t] = 0.995 * level[t - 1] + 0.005 * u[t - 1]
    frame = pd.DataFrame({"u": u, "level": level})
    log = kqjax.read_log(frame, observations=["level"], actions=["u"], reward="-abs(u)")
    found = structure.choose(log.task, segments.of_log(log, len(u)), [], Fixed(None, None, ()))
    assert found.memory.hold >= 8


def test_a_dead_time_is_found_in_a_log_that_starts_at_rest():
    rng, level = np.random.default_rng(0), np.zeros(9000)
    u = np.r_[np.zeros(4500), rng.uniform(-1, 1, 4500)]
    for t in range(2, len(u)):
        level[t] = 0.7 * level[t - 1] + u[t - 2]
    frame = pd.DataFrame({"u": u, "level": level})
    log = kqjax.read_log(frame, observations=["level"], actions=["u"], reward="-abs(u)")
    found = structure.choose(log.task, segments.of_log(log, len(u)), [], Fixed(None, None, ()))
    assert found.memory.past_actions >= 1 and not found.inert


def test_a_past_does_not_make_up_for_a_coarse_model_in_any_part_of_a_log():
    log = kqjax.read_log(recording.record("Pendulum-v1", 20_000, seed=0))
    steps, fixed = segments.of_log(log, 20_000), Fixed(None, None, ())
    for fifth in range(5):
        part = steps.where(np.arange(20_000) // 4000 == fifth)
        assert structure.choose(log.task, part, [], fixed).memory is None


@pytest.mark.parametrize("digits", ["%.9g", "%.3g", "%.2f"])
@pytest.mark.parametrize("dither", [0, 0.03])
def test_rounding_is_not_taken_for_dither(digits, dither, tmp_path):
    rng, rows, x, goal, u, last = np.random.default_rng(0), [], 0.0, 0.0, 0.0, 0.0
    for _ in range(1000):
        u, last = u + 0.8 * (goal - x - last) + 0.1 * (goal - x), goal - x
        rows.append((x, goal, action := u + dither * rng.normal()))
        x, goal = 0.7 * x + 0.3 * action, 0.99 * goal + 0.05 * rng.normal()
    path, frame = tmp_path / "log.csv", pd.DataFrame(rows, columns=["x", "goal", "u"])
    frame.to_csv(path, index=False, float_format=digits)
    log = kqjax.read_log(path, observations=["x", "goal"], actions=["u"], reward="-abs(x - goal)")
    assert (study._off_a_law_with_memory(log, ()) > study._LEAST_NOISE) == bool(dither)
