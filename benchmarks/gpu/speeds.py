"""The speed of ``kqjax.train`` on the paper's last row, with all seeds in one batch."""

from typing import Any

import jax
import numpy as np

import kqjax
from benchmarks.support.common import FRESH_SEED
from kqjax.engines import memory

_SOLVED = 90
_PASSES = 3  # over the factor of the Gram matrix, which is the least that a step must read
_BANDWIDTHS = {"H100": 3.35e12, "H200": 4.8e12, "A100": 2.0e12}  # bytes a second, of SXM boards


def trained(seeds: int, steps: int, episodes: int) -> dict[str, Any]:
    config = kqjax.configure("paper-16", steps=steps, eval_every=steps, eval_episodes=episodes)
    run = kqjax.train(config, seeds, seed=FRESH_SEED, batching="vmap")
    summary, device = run.summary, jax.devices()[0]
    rate = seeds * steps / summary["train_seconds"]
    slots = summary["results"][0]["chosen"]["capacity"]
    peak = next((x for name, x in _BANDWIDTHS.items() if name in device.device_kind), None)
    kept, work = memory.per_seed(config.plan, slots, config.held_out_steps)
    returns = run.metrics["eval_return"][:, -1]
    return {
        **{name: round(summary[name], 2) for name in ("compile_seconds", "train_seconds")},
        "steps": steps,
        "seed_steps_a_second": round(rate),
        "solved_share": float(np.mean(returns >= _SOLVED)) if episodes else None,
        "capacity": slots,
        "share_of_bandwidth": peak and round(rate * _PASSES * 4 * slots**2 / peak, 4),
        "estimated_bytes": seeds * (2 * kept + work),
        "peak_bytes": (device.memory_stats() or {}).get("peak_bytes_in_use"),
    }
