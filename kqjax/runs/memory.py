"""How much memory a batch needs, worked out before any is allocated."""

import contextlib
from pathlib import Path
from typing import Any

import jax
import psutil

from kqjax.errors import InputError
from kqjax.runs import hosts
from kqjax.settings import LEAST_SQUARES, Config
from kqjax.training.evaluation import HELD_OUT_LENGTH, HELD_OUT_RUNS
from kqjax.training.state import fresh

GB = 1e9


def per_seed(config: Config, capacity: int) -> tuple[int, int]:
    """Bytes for one seed's state, and for its work while it is being trained or evaluated."""
    state = jax.eval_shape(
        fresh, config.replace(capacity=capacity), jax.ShapeDtypeStruct((2,), "uint32")
    )
    kept = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    # In vectors as long as the dictionary: a few copies of R, and the held-out transitions.
    vectors = 8 * capacity + 16 * HELD_OUT_RUNS * HELD_OUT_LENGTH + 16 * config.batch_size
    if config.rule == LEAST_SQUARES:
        vectors += 2 * (state.agent.buffer.size + 256) + 8 * config.fit_every
    return kept, kept + vectors * capacity * state.obs.dtype.itemsize


def free_bytes(devices: list[Any], limit_gb: float | None) -> float:
    """What each device may use. CPU devices share their host's memory."""
    local = [device for device in devices if device.process_index == jax.process_index()]
    sharers = max(len(local), 1) if devices[0].platform == "cpu" else 1
    stats = local[0].memory_stats() if local else None
    if limit_gb is not None:
        free = limit_gb * GB
    elif stats and "bytes_limit" in stats:
        free = 0.9 * (stats["bytes_limit"] - stats["bytes_in_use"])
    else:
        free = 0.8 * _host_bytes()
    return hosts.least(free / sharers)


def _host_bytes() -> int:
    free = psutil.virtual_memory().available
    with contextlib.suppress(OSError, ValueError):  # a container's limit, if there is one
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free


def largest_wave(config: Config, capacity: int, lanes: int, free: float) -> int:
    """How many of a device's ``lanes`` seeds can be worked on at once."""
    kept, work = per_seed(config, capacity)
    # Twice, since growing or saving holds a second copy.
    resting = 2 * kept * lanes
    if resting + work > free:
        raise InputError(
            f"{lanes} seed(s) a device at capacity {capacity} need {resting / GB:.3g} GB of state "
            f"and {work / GB:.3g} GB to work in, but {free / GB:.3g} GB a device is free. "
            "Use fewer seeds, or a smaller buffer_size or capacity"
        )
    return min(lanes, int((free - resting) // work))
