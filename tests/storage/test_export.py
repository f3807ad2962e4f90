"""ONNX models and C files choose the actions that Python chooses."""

import ctypes
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import onnx
import onnxruntime
import pytest
from gymnasium import spaces
from probes import TESTS

import kqjax
from kqjax.envs.read_spaces import read_spaces
from kqjax.envs.spaces import Numbers, first_numbers
from kqjax.rkhs.expansion import from_atoms
from kqjax.rkhs.kernels import KERNELS

BOX = spaces.Box(-1, 1, (3,))
SPACES = {
    "discrete": (BOX, spaces.Discrete(4, start=2)),
    "one": (BOX, spaces.Box(-2, 3, (1,))),
    "several": (BOX, BOX),
    "mixed": (
        spaces.Tuple([spaces.Discrete(3, start=-1), BOX]),
        spaces.Tuple(
            [spaces.Box(0, 4, (1,), np.int64), spaces.Discrete(2, start=5), spaces.Box(0, 1, (1,))]
        ),
    ),
}


def random_policy(kernel, seen, done):
    rng = np.random.default_rng(0)
    points = np.hstack(
        [x.domain.from_uniform(rng.random((60, x.domain.dimension))) for x in (seen, done)]
    )
    size = seen.domain.width
    made = KERNELS[kernel].make(
        jnp.array([0.6] * size + list(0.47 * done.domain.extent)), done.domain
    )
    if kernel == "matern":
        made = made.with_metric(
            jnp.array(rng.normal(size=(size, size))), jnp.array(rng.normal(size=size))
        )
    return kqjax.Policy(
        from_atoms(made, points, rng.normal(size=60)), jnp.zeros(()), seen, done, 27, 8
    )


def by_onnx(policy, obs, folder):
    kqjax.save_policy(policy, folder / "p.onnx")
    onnx.checker.check_model(folder / "p.onnx", full_check=True)
    session = onnxruntime.InferenceSession(folder / "p.onnx")
    (one,), (batch,) = (session.run(["action"], {"observation": x}) for x in (obs[:1], obs))
    assert (one.shape, one.dtype) == ((1, batch.shape[1]), np.float32)
    return batch


def by_c(policy, obs, folder):
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    kqjax.save_policy(policy, folder / "p.c")
    strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror", "-O2"]
    subprocess.run(
        ["cc", *strict, "-shared", "-fPIC", "p.c", "-lm", "-o", "p.so"], cwd=folder, check=True
    )
    act = ctypes.CDLL(str(folder / "p.so")).kqjax_act
    actions = np.zeros((len(obs), policy.actions.domain.dimension), np.float32)
    for x, action in zip(obs, actions, strict=True):
        act(x.ctypes, action.ctypes)
    return actions


def assert_agree(policy, flat, run, folder):
    seen, done = policy.observations, policy.actions
    found = run(policy, np.array(flat + first_numbers(seen), "f", order="C"), folder)
    expected = done.flatten(policy(seen.unflatten(flat, np)), np) + first_numbers(done)
    assert len(np.unique(expected, axis=0)) > 1
    # On a flat top, rounding decides whether the last, tiny step of the ascent is taken.
    np.testing.assert_allclose(found, expected, atol=0.01)
    assert np.median(np.abs(found - expected)) < 1e-4


@pytest.mark.parametrize("run", [by_onnx, by_c])
@pytest.mark.parametrize("kind", SPACES)
@pytest.mark.parametrize("kernel", KERNELS)
def test_agreement_on_1000_states(kernel, kind, run, tmp_path):
    seen, done = read_spaces("test", *SPACES[kind], 1.0)
    uniform = np.random.default_rng(1).random((1000, seen.domain.dimension))
    flat = seen.domain.decode(np.asarray(seen.domain.from_uniform(uniform)))
    assert_agree(random_policy(kernel, seen, done), flat, run, tmp_path)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
@pytest.mark.parametrize("kernel", KERNELS)
def test_a_space_contains_every_action(kernel, dtype, x64, tmp_path):
    box = spaces.Box(np.array([-0.1], dtype), np.array([0.1], dtype), dtype=dtype)
    obs = np.random.default_rng(0).uniform(-1, 1, (200, 3)).astype("f")
    with jax.enable_x64(x64):
        policy = random_policy(kernel, *read_spaces("test", BOX, box, 1.0))
        found = [np.asarray(policy(obs)), np.asarray(jax.jit(policy.__call__)(obs))]
        if dtype != np.float16:  # exports give float32
            found += [run(policy, obs, tmp_path) for run in (by_onnx, by_c)]
    for actions in found:
        assert np.ptp(actions) > 0.199
        assert all(map(box.contains, actions))


@pytest.mark.parametrize("run", [by_onnx, by_c])
@pytest.mark.parametrize("version", [1, 2])
def test_trained_policies_with_any_names(version, run, tmp_path):
    policy = kqjax.load_policy(TESTS / f"fixtures/format-{version}/policy.npz")
    names = ("a */ int broken(", "θ [°]\n#error", "??/\\")
    angle, speed = np.random.default_rng(0).uniform(-3, 3, (2, 1000))
    named = policy.replace(observations=Numbers.unbounded((3,), names))
    assert_agree(named, np.c_[np.cos(angle), np.sin(angle), speed], run, tmp_path)
