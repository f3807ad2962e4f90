"""ONNX models and C files choose the actions that Python chooses, whatever they are given."""

import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import controllers
import jax
import numpy as np
import pytest
from controllers import BOX, KINDS, MEMORIES, SPACES, assert_agree, by_python, c_runner, onnx_runner
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from probes import TESTS

import kqjax

RUNNERS = [onnx_runner, c_runner]
needs_cc = pytest.mark.skipif(not shutil.which("c++"), reason="needs C and C++ compilers")


@pytest.mark.parametrize("name", SPACES)
@pytest.mark.parametrize("kind", KINDS)
def test_agreement_on_1000_states(kind, name, tmp_path):
    policy = controllers.of_spaces(kind, name)
    flat = controllers.readings(policy, 1000)
    expected = by_python(policy, flat)
    assert not expected[1].any()
    for runner in RUNNERS:
        assert_agree(runner(policy, tmp_path)(flat), expected)


@pytest.mark.parametrize("name", ["discrete", "one"])
@pytest.mark.parametrize("memory", MEMORIES)
def test_agreement_with_memory_and_across_a_fault(memory, name, tmp_path):
    policy = controllers.of_spaces("actor", name, memory=MEMORIES[memory])
    flat = controllers.readings(policy, 60)
    flat[31, 1] = np.nan
    expected = by_python(policy, flat)
    assert np.flatnonzero(expected[1]).tolist() == [31]
    np.testing.assert_array_equal(by_python(policy, flat[32:])[0], expected[0][32:])
    kqjax.save_policy(policy, tmp_path / "p.npz")
    assert_agree(by_python(kqjax.load_policy(tmp_path / "p.npz"), flat), expected)
    for runner in RUNNERS:
        assert_agree(runner(policy, tmp_path)(flat), expected)


@functools.cache
def exported(kind, name):
    policy = controllers.of_spaces(kind, name)
    with tempfile.TemporaryDirectory() as folder:
        return policy, [runner(policy, Path(folder)) for runner in RUNNERS]


@pytest.mark.parametrize("name", ["discrete", "one", "several"])
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=40)
@given(
    arrays(
        "f",
        (16, 3),
        elements=st.floats(width=32) | st.floats(-300, 300, width=32),
        fill=st.nothing(),
    )
    | arrays("u4", (16, 3), fill=st.nothing()).map(lambda bits: bits.view("f"))
)
def test_any_float32_gives_a_sound_action_and_the_same_faults(kind, name, flat):
    policy, runners = exported(kind, name)
    with np.errstate(invalid="ignore"):
        expected, faults = by_python(policy, flat)
    assert (
        faults[~(np.abs(flat) < 1e4).all(1)].all() and not faults[(np.abs(flat) < 60).all(1)].any()
    )
    space = SPACES[name][1]
    low, high = (2, 5) if name == "discrete" else (space.low, space.high)
    for actions, flags in [(expected, faults), *(run(flat) for run in runners)]:
        assert np.all((actions >= low) & (actions <= high))
        np.testing.assert_array_equal(flags, faults)
        assert np.all(actions[faults] == (2 if name == "discrete" else 0))


def test_a_value_that_is_none_of_the_choices_is_a_fault(tmp_path):
    policy = controllers.of_spaces("matern", "mixed")
    flat = np.float32([[x, 0, 0, 0] for x in (-2, -1, 0.5, 1, 2, np.nan)])
    in_python = jax.jit(policy.is_fault)((flat[:, 0], flat[:, 1:]))
    assert in_python.tolist() == [True, False, True, False, True, True]
    for runner in RUNNERS:
        actions, faults = runner(policy, tmp_path)(flat)
        assert faults.tolist() == in_python.tolist()
        assert actions[0].tolist() == [0, 5, 0]


def test_the_users_own_limits_and_fallback(command, tmp_path):
    kqjax.save_policy(controllers.of_spaces("actor", "one"), "p.npz")
    flags = ["--valid", "observation[1]=-0.1,0.7", "2=-1e3,inf", "--fallback", -1.5]
    command("export", "p.npz", "own.npz", *flags)
    policy = kqjax.load_policy("own.npz")
    edges = np.float32([-0.1, 0.7])
    near = [*edges, *np.nextafter(edges, np.float32([-1, 1]))]
    flat = np.float32([*([0, x, 0] for x in near), [0, 0, -900], [0, 0, np.inf]])
    expected = by_python(policy, flat)
    assert expected[1].tolist() == [False, False, True, True, False, True]
    assert set(expected[0][expected[1], 0]) == {-1.5}
    fast = functools.partial(lambda *args: c_runner(*args, "-ffinite-math-only"))
    for runner in [*RUNNERS, fast]:
        assert_agree(runner(policy, tmp_path)(flat), expected)
    for bad, message in [
        (["--valid", "speed=0,1"], "no observation 'speed'"),
        (["--valid", "0=1,0"], "is empty"),
        (["--valid", "0=1"], "two numbers"),
        (["--fallback", 4], "not an action"),
        (["--fallback", 0, 0], "1 number"),
        (["--name", "2 fast"], "C identifier"),
        (["--max-bytes", 100], "no controller fits"),
    ]:
        assert message in command("export", "p.npz", "bad.c", *bad, code=2)[1]
    assert not (tmp_path / "bad.c").exists()


@needs_cc
def test_several_controllers_live_in_one_cpp_program(tmp_path):
    names = ('a */ "b"', "θ [°]\n#error", "??/\\")
    left = controllers.of_spaces("gaussian", "one")
    left = controllers.named(left, names)
    right = controllers.of_spaces("actor", "one", memory=MEMORIES["history"])
    kqjax.save_policy(left, tmp_path / "left.c", name="left")
    kqjax.save_policy(right, tmp_path / "right.c", name="right")
    (tmp_path / "main.cpp").write_text(
        """#include <cstdio>
        #include "left.h"
        #include "right.h"
        int main() {
            const char *names[LEFT_OBSERVATIONS] = LEFT_OBSERVATION_NAMES;
            float x[RIGHT_OBSERVATIONS] = {0.5f, 0, 0}, a[LEFT_ACTIONS], b[RIGHT_ACTIONS];
            right_memory memory;
            right_reset(&memory);
            left_control(x, a);
            right_control(&memory, x, b);
            std::printf("%f|%f|%s|%s|%s", a[0], b[0], names[0], names[1], names[2]);
        }"""
    )
    for line in (
        "cc -c left.c right.c",
        "c++ -Wall -Wextra -Werror main.cpp left.o right.o -o main",
    ):
        subprocess.run(line.split(), cwd=tmp_path, check=True)
    printed = subprocess.check_output([tmp_path / "main"]).decode().split("|")
    expected = [policy([0.5, 0, 0])[0] for policy in (left, right)]
    np.testing.assert_allclose(np.float32(printed[:2]), expected, atol=0.01)
    assert tuple(printed[2:]) == names


def test_someone_elses_header_is_left_alone(tmp_path):
    (tmp_path / "p.h").write_text("mine")
    with pytest.warns(kqjax.TrainingWarning, match="no header was written"):
        kqjax.save_policy(controllers.of_spaces("matern", "one"), tmp_path / "p.c")
    assert (tmp_path / "p.h").read_text() == "mine"


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
@pytest.mark.parametrize("kind", ["gaussian", "matern"])
def test_a_space_contains_every_action(kind, dtype, x64, tmp_path):
    box = spaces.Box(np.array([-0.1], dtype), np.array([0.1], dtype), dtype=dtype)
    obs = np.random.default_rng(0).uniform(-1, 1, (200, 3)).astype("f")
    with jax.enable_x64(x64):
        policy = controllers.of_boxes(kind, BOX, box)
        found = [np.asarray(policy(obs)), np.asarray(jax.jit(policy.__call__)(obs))]
        if dtype != np.float16:  # exports give float32
            found += [runner(policy, tmp_path)(obs)[0] for runner in RUNNERS]
    for actions in found:
        assert np.ptp(actions) > 0.199
        assert all(map(box.contains, actions))


@pytest.mark.parametrize("version", [1, 2, 3])
def test_trained_policies_with_any_names(version, tmp_path):
    policy = kqjax.load_policy(TESTS / f"fixtures/format-{version}/policy.npz")
    names = ("a */ int broken(", "θ [°]\n#error", "??/\\")
    angle, speed = np.random.default_rng(0).uniform(-3, 3, (2, 1000))
    named = controllers.named(policy, names).guarded(fallback=[0])
    flat = np.c_[np.cos(angle), np.sin(angle), speed].astype("f")
    for runner in RUNNERS:
        assert_agree(runner(named, tmp_path)(flat), by_python(named, flat))


@pytest.mark.parametrize("suffix", [".c", ".onnx"])
def test_an_export_needs_a_fallback_where_zero_may_be_half_power(suffix, tmp_path):
    def heater(off):
        box = spaces.Box(off, 1, (1,))
        policy = controllers.of_boxes("actor", BOX, box)
        return controllers.without_a_fallback(policy)

    path = tmp_path / f"p{suffix}"
    with pytest.raises(kqjax.InputError, match="which action is safe"):
        kqjax.save_policy(heater(-1), path)
    assert not list(tmp_path.iterdir())
    kqjax.save_policy(heater(0), path)
    kqjax.save_policy(heater(-1).guarded(fallback=[-1]), path)
    assert heater(0)([np.nan, 0, 0]) == 0


@pytest.mark.parametrize("span", [(20, 25), (20, 60), (15, 110), (0, 200)])
def test_a_sensors_error_codes_are_faults_and_an_excursion_is_not(span, tmp_path):
    policy = controllers.of_spaces("actor", "one").replace(seen=np.outer(span, np.ones(3)))
    past = np.ptp(span) / 4
    values = [-127, -999, 999, 65535, span[0] - past / 2, span[1] + past]
    flat = np.float32([[22, x, 22] for x in values])
    is_fault = [True, True, True, True, False, False]
    assert by_python(policy, flat)[1].tolist() == is_fault
    for runner in RUNNERS:
        assert runner(policy, tmp_path)(flat)[1].tolist() == is_fault


@pytest.mark.parametrize(
    "memory", [{"hold": 1}, {"changes": 1, "past_actions": 2, "hold": 2, "usual": (1.0,)}]
)
def test_agreement_with_integral_action(memory, tmp_path):
    plain = controllers.of_spaces("actor", "one", memory=memory)
    policy = controllers.with_a_loop(plain)
    flat = controllers.readings(policy, 200)
    flat[:100, 0], flat[150, 1] = flat[:100, 0] / 2 - 0.5, np.nan
    expected = by_python(policy, flat)
    assert np.abs(expected[0] - by_python(plain, flat)[0]).mean() > 0.01
    kqjax.save_policy(policy, tmp_path / "p.npz")
    assert_agree(by_python(kqjax.load_policy(tmp_path / "p.npz"), flat), expected)
    taken_over = by_python(policy, flat, [2.5])
    assert taken_over[0][0] == pytest.approx(2.5) != expected[0][0]
    np.testing.assert_allclose(taken_over[0][160:], expected[0][160:], atol=0.01)
    for runner in RUNNERS:
        run = runner(policy, tmp_path)
        assert_agree(run(flat), expected)
        assert_agree(run(flat, [2.5]), taken_over)
        assert run(flat, [np.nan])[1][0]


@pytest.mark.parametrize("suffix", ["c", "onnx"])
def test_an_unsafe_export_takes_an_explicit_word(suffix, tmp_path):
    path, policy = tmp_path / f"p.{suffix}", controllers.of_spaces("actor", "one")
    with pytest.raises(kqjax.InputError, match="which action is safe"):
        kqjax.save_policy(controllers.without_a_fallback(policy), path, force=True)
    untried = kqjax.load_policy(TESTS / "fixtures/format-2/fit")
    untried = untried.guarded(fallback=list(untried.actions.domain.least))
    with pytest.raises(kqjax.InputError, match=r"may do harm.*no verdict"):
        kqjax.save_policy(untried, path)
    assert not path.exists()
    kqjax.save_policy(untried, path, force=True)
    assert path.exists()
