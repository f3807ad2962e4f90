"""The speed of ``kqjax.train`` on the paper's last row, with all seeds in one batch."""

from typing import Any
from unittest import mock

import jax
import numpy as np

import kqjax
from benchmarks.support.common import FRESH_SEED
from kqjax.engines import memory

_SOLVED = 90
_REPORTS = 10
_BANDWIDTHS = {"H100": 3.35e12, "H200": 4.8e12, "A100": 2.0e12}  # bytes a second, of SXM boards


def trained(seeds: int, steps: int, episodes: int) -> dict[str, Any]:
    config = kqjax.configure("paper-16", steps=steps, eval_every=steps // _REPORTS)
    config = config.replace(eval_episodes=episodes)
    run = kqjax.train(config, seeds, seed=FRESH_SEED, batching="vmap")
    summary, device = run.summary, jax.devices()[0]
    rate = seeds * steps / summary["train_seconds"]
    slots = summary["results"][0]["chosen"]["capacity"]
    peak = next((x for name, x in _BANDWIDTHS.items() if name in device.device_kind), None)
    kept, work = memory.per_seed(config.plan, slots, config.held_out_steps)
    read = 4 * np.mean(run.metrics["model_order"] ** 2.0)  # bytes of R, without its free slots
    returns = run.metrics["eval_return"][:, -1]
    return {
        **{name: round(summary[name], 2) for name in ("compile_seconds", "train_seconds")},
        "steps": steps,
        "seed_steps_a_second": round(rate),
        "solved_share": float(np.mean(returns >= _SOLVED)) if episodes else None,
        "stopped": int(sum(x["stopped_at"] is not None for x in summary["results"])),
        "model_order": float(np.median(run.metrics["model_order"][:, -1])),
        "capacity": slots,
        "share_of_bandwidth": peak and round(rate * read / peak, 4),
        "estimated_bytes": seeds * (2 * kept + work),
        "peak_bytes": (device.memory_stats() or {}).get("peak_bytes_in_use"),
        "returns": returns.astype(float).round(1).tolist() if episodes else None,
    }


def by_xla_alone(*args: int) -> dict[str, Any]:
    """``trained``, without the Pallas kernels."""
    jax.clear_caches()
    with mock.patch("kqjax.rkhs.gpu.program.is_at_hand", lambda: False):
        return trained(*args)
