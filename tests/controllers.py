"""Policies of every kind with random atoms, and ways to run their exports."""

import ctypes
import dataclasses
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import onnx
import onnxruntime
import pytest
from gymnasium import spaces

import kqjax
from kqjax.envs.memory import Memory
from kqjax.envs.read_spaces import read_spaces
from kqjax.envs.spaces import first_numbers
from kqjax.policies.actor import Actor
from kqjax.policies.greedy_q import GreedyQ
from kqjax.policies.guards import Guard
from kqjax.policies.integral import Loops
from kqjax.rkhs.additive import Additive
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
KINDS = ["gaussian", "matern", "actor", "squashed actor"]
MEMORIES = {
    "angles": {"angles": (1,), "turns": (2.0,)},
    "history": {"changes": 2, "past_actions": 2},
    "held": {"changes": 1, "past_actions": 1, "angles": (0, 2), "turns": (6.3, 3.0), "hold": 3},
    "held alone": {"hold": 2},
}


def random_policy(kind, seen, done, atoms=60, memory=None):
    rng, memory = np.random.default_rng(0), memory and Memory(seen, done, **memory)
    states = seen.domain.from_uniform(rng.random((atoms, seen.domain.dimension)))
    if memory:
        seen = memory.space
        states = rng.uniform(-1, 1, (atoms, seen.domain.width))
    actions = done.domain.from_uniform(rng.random((atoms, done.domain.dimension)))
    size, least = seen.domain.width, np.float32(done.domain.least)
    zero = np.clip(0 * least, least, np.float32(done.domain.greatest))
    shared = {"observations": seen, "actions": done, "memory": memory}
    shared |= {"seen": jnp.outer(jnp.array([-12.0, 12]), jnp.ones(size))}
    shared |= {"guard": Guard(fallback=tuple(done.domain.encode(zero).tolist()))}
    if kind.endswith("actor"):
        is_squashed, width = kind != "actor", done.domain.width
        shape = (4, 2, atoms // 4) if is_squashed else (1, size, atoms)
        f = Additive.random(jax.random.key(0), size, width, shape)
        f = f.replace(weights=30 * f.weights, slopes=rng.normal(size=(width, size)))
        f = f.replace(origin=jnp.full(size, 0.1), profile="cauchy" if is_squashed else "matern")
        own = {"critic": f.outputs(jnp.ones((width, 1))), "curvature": jnp.ones(width)}
        return Actor(**shared, **own, network=f, visited=states, is_squashed=is_squashed)
    width = 0.6 * max(size / 6, 1)
    widths = jnp.array([width] * size + list(0.47 * done.domain.extent))
    made = KERNELS[kind].make(widths, done.domain)
    if kind != "gaussian":
        transform = jnp.array(rng.normal(size=(size, size))) / max(size / 3, 1)
        made = made.with_metric(transform, jnp.array(rng.normal(size=size)))
    f = from_atoms(made, np.hstack([states, actions]), rng.normal(size=atoms))
    return GreedyQ(**shared, expansion=f, prior=jnp.zeros(()), starts=27, ascent_steps=8)


def of_spaces(kind, name, **more):
    return of_boxes(kind, *SPACES[name], **more)


def with_a_loop(policy):
    """Reading 0 follows reading 2."""
    return policy.replace(loops=Loops((0,), (2,), *jnp.array([[-0.5, 0.7, 0.2, 0.3, 0.4]]).T))


def readings(policy, count):
    """Flat, as an export takes them."""
    domain = policy.readings.domain
    codes = domain.from_uniform(np.random.default_rng(1).random((count, domain.dimension)))
    return np.float32(domain.decode(np.asarray(codes)) + first_numbers(policy.readings))


def by_python(policy, flat, present=None):
    """The actions for ``flat`` readings in order, and the faults."""
    seen, done = policy.readings, policy.actions
    flat = flat - first_numbers(seen).astype("f")
    policy.reset(present)
    if hasattr(seen, "shape"):  # unflatten would clip them to their space
        given = [flat] if policy.memory is None else list(flat)
    else:
        given = [seen.unflatten(flat, np)]
    actions = np.vstack([done.flatten(policy(x), np) for x in given]) + first_numbers(done)
    return actions, np.hstack([policy.is_fault(x) for x in given])


def onnx_runner(policy, folder):
    kqjax.save_policy(policy, folder / "p.onnx")
    onnx.checker.check_model(folder / "p.onnx", full_check=True)
    session = onnxruntime.InferenceSession(folder / "p.onnx")

    def run(flat, present=None):
        if len(session.get_inputs()) == 1:
            actions, faults = session.run(["action", "fault"], {"observation": flat})
            return actions, faults[:, 0]
        memory, rows = np.zeros((1, session.get_inputs()[1].shape[1]), "f"), []
        if present:
            size = policy.observations.domain.width
            memory[0, size : size + len(present) + 1] = [*present, -1]
        for x in flat:
            names = ["action", "fault", "next_memory"]
            *row, memory = session.run(names, {"observation": x[None], "memory": memory})
            rows.append(row)
        return np.vstack([row[0] for row in rows]), np.hstack([row[1][0] for row in rows])

    return run


def c_runner(policy, folder, *flags):
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    kqjax.save_policy(policy, folder / "p.c")
    strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror", "-O2"]
    name = f"p{len(list(folder.iterdir()))}.so"  # a library that is loaded stays loaded
    command = ["cc", *strict, *flags, "-shared", "-fPIC", "p.c", "-lm", "-o", name]
    subprocess.run(command, cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / name))

    def run(flat, present=None):
        actions, memory = np.zeros((len(flat), policy.actions.domain.dimension), "f"), []
        if hasattr(library, "kqjax_reset"):
            memory = [np.full(256, 7, "f").ctypes]
            library.kqjax_reset(*memory)
        if present:
            library.kqjax_take_over(*memory, np.float32(present).ctypes)
        pairs = zip(np.ascontiguousarray(flat), actions, strict=True)
        faults = [library.kqjax_control(*memory, x.ctypes, out.ctypes) for x, out in pairs]
        return actions, np.array(faults, bool)

    return run


def assert_agree(found, expected):
    np.testing.assert_array_equal(found[1], expected[1])
    assert len(np.unique(expected[0], axis=0)) > 1
    # On a flat top, rounding decides whether the last, tiny step of the ascent is taken.
    np.testing.assert_allclose(found[0], expected[0], atol=0.01)
    assert np.median(np.abs(found[0] - expected[0])) < 1e-4


def of_boxes(kind, seen, done, **more):
    return random_policy(kind, *read_spaces("test", seen, done, 1.0), **more)


def named(policy, observations, actions=()):
    """As if it came from a log with these columns."""
    pairs = {"observations": observations, "actions": actions}
    return policy.replace(
        **{k: dataclasses.replace(getattr(policy, k), names=x) for k, x in pairs.items()}
    )


def without_a_fallback(policy):
    return policy.replace(guard=Guard())
