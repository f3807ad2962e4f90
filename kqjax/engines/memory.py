"""How much memory a batch needs, worked out before any is allocated."""

from typing import Any

import jax
import psutil

from kqjax.core.errors import InputError
from kqjax.engines import hosts
from kqjax.storage.states import shape_of
from kqjax.training.plan import Plan

GB = 1e9


def per_seed(plan: Plan, capacity: int, held_out: int = 0) -> tuple[int, int]:
    """Bytes for one seed's state, and for its work while it is being trained or evaluated."""
    state = shape_of(plan, capacity)
    kept = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    return kept, kept + plan.rule.workspace(capacity, held_out) * state.obs.dtype.itemsize


def free_bytes(devices: list[Any], limit_gb: float | None) -> float:
    """What each device may use. CPU devices share their host's memory."""
    local = [device for device in devices if device.process_index == jax.process_index()]
    sharers = max(len(local), 1) if devices[0].platform == "cpu" else 1
    stats = local[0].memory_stats() if local else None
    if limit_gb is None and stats and "bytes_limit" in stats:
        return hosts.least(0.9 * (stats["bytes_limit"] - stats["bytes_in_use"]))
    return hosts.least(on_the_host(limit_gb) / sharers)


def on_the_host(limit_gb: float | None) -> float:
    if limit_gb is not None:
        return limit_gb * GB
    return 0.8 * psutil.virtual_memory().available


def largest_wave(plan: Plan, capacity: int, lanes: int, free: float, held_out: int = 0) -> int:
    """How many of a device's ``lanes`` seeds can be worked on at once."""
    kept, work = per_seed(plan, capacity, held_out)
    # Twice, since growing or saving holds a second copy.
    resting = 2 * kept * lanes
    if resting + work > free:
        raise InputError(
            f"{lanes} seed(s) a device at capacity {capacity} need {resting / GB:.3g} GB of state "
            f"and {work / GB:.3g} GB to work in, but {free / GB:.3g} GB a device is free. "
            "Use fewer seeds, or a smaller buffer_size or capacity"
        )
    return min(lanes, int((free - resting) // work))
