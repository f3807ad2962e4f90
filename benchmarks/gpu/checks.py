"""The default device's results against float64 on the CPU."""

import tempfile
from typing import Any

import jax
import numpy as np

import kqjax
from benchmarks.support.common import FRESH_SEED

_ONLINE = {"bandwidth": [1, 1, 4, 2], "capacity": 128, "parsimony": 8, "refresh_every": 100}
RULES: dict[str, dict[str, Any]] = {
    "kq": _ONLINE | {"replay": "uniform"},
    "hybrid": _ONLINE | {"replay": "prioritized"},
    "semi-gradient": _ONLINE | {"capacity": 300, "parsimony": 0.1},  # for several warps a seed
    "least-squares": {"bandwidth": [1, 1, 4, 2], "capacity": 128, "fit_every": 100, "sweeps": 5},
    "actor-critic": {"warmup_steps": 100, "heads": 2, "updates": 10},
    "model-based": {"warmup_steps": 200, "fit_every": 100, "sweeps": 1, "capacity": 32},
}
_STATES = np.array([[1.0, 0, 0], [0, 1, 2], [-1, 0, -1]])


def _verdict(found: Any, expected: Any, tolerance: float) -> dict[str, Any]:
    error = float(np.abs(np.asarray(found, float) - expected).max() / np.abs(expected).max())
    return {"error": error, "tolerance": tolerance, "passed": error <= tolerance}


def _reference(function: Any, *args: Any) -> Any:
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        return jax.device_get(function(*args))


def _expansion(points: Any, weights: Any) -> kqjax.KernelExpansion:
    return kqjax.KernelExpansion.empty([0.5] * 3, 64).append(points, weights)


def _atoms() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(FRESH_SEED)
    return rng.uniform(-1.5, 1.5, (16, 48, 3)), rng.normal(size=(16, 48))


def kernel_values() -> dict[str, Any]:
    """In float32. Products in TF32 would be a hundred times further off than is allowed."""
    queries = np.random.default_rng(0).uniform(-1.5, 1.5, (256, 3))
    values = jax.vmap(lambda *atoms: _expansion(*atoms)(queries))
    return _verdict(values(*_atoms()), _reference(values, *_atoms()), 1e-5)


def komps_choices() -> dict[str, Any]:
    """In float32."""
    kept = jax.vmap(lambda *atoms: kqjax.komp(_expansion(*atoms), 1.0).live)
    found, expected = np.asarray(kept(*_atoms())), _reference(kept, *_atoms())
    wrong = int(np.sum(found != expected))
    return {"kept": int(expected.sum()), "wrong": wrong, "passed": not wrong}


def short_run(rule: str) -> dict[str, Any]:
    """The batched loop beside the CPU's own. Both in float64, or rounding would part them."""
    config = kqjax.configure("Pendulum-v1", rule=rule, steps=300, **RULES[rule])

    def values(seed: Any, loop: str) -> jax.Array:
        own = config.replace(loop=loop)
        state = kqjax.advance(own, kqjax.init(own, jax.random.key(seed)), own.steps)[0]
        return state.policy.value(_STATES)

    seeds = FRESH_SEED + np.arange(2, dtype=np.uint32)
    with jax.enable_x64(True):
        found = np.asarray(jax.vmap(lambda seed: values(seed, "blocks"))(seeds))
    return _verdict(found, np.array([_reference(values, x, "stepwise") for x in seeds]), 1e-4)


def save_and_resume() -> dict[str, Any]:
    """In float32, beside a run that was never stopped."""
    config = kqjax.configure("paper-16", steps=2000, eval_every=1000, eval_episodes=2)
    seeds, way = range(FRESH_SEED, FRESH_SEED + 4), {"batching": "vmap"}
    with tempfile.TemporaryDirectory() as folder:
        kqjax.train(config, seeds, folder, callback=lambda _: True, **way)
        runs = kqjax.resume(folder, **way), kqjax.train(config, seeds, **way)
    return _verdict(*(run.metrics["bellman_error"] for run in runs), 1e-6)
