"""How much memory a batch needs, worked out before any is allocated."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import psutil

from kqjax.core.errors import InputError
from kqjax.engines import hosts
from kqjax.storage.states import shape_of
from kqjax.training.plan import Plan

GB = 1e9
# For each kind of control group: the files of its limit and its use, and its droppable cache.
_CGROUPS = {
    "cgroup2": ("memory.max", "memory.current", "inactive_file"),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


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
    return 0.8 * min([psutil.virtual_memory().available, *cgroup_room(Path("/"))])


def cgroup_room(root: Path) -> list[int]:
    """The bytes left under each memory limit of this process's control groups and their parents."""
    room = []
    for kind, mount, group in _memory_groups(root):
        limit, usage, cache = _CGROUPS[kind]
        for folder in (mount / part for part in (group, *group.parents)):
            with contextlib.suppress(OSError, ValueError):  # no such group here, or "max"
                left = int((folder / limit).read_text()) - int((folder / usage).read_text())
                room.append(max(left + _statistic(folder / "memory.stat", cache), 0))
    return room


def _memory_groups(root: Path) -> Iterator[tuple[str, Path, Path]]:
    """Each hierarchy that counts memory: its kind, where it is mounted, and our place in it."""
    try:
        groups, mounts = (_lines(root / "proc/self" / name) for name in ("cgroup", "mountinfo"))
    except OSError:  # not Linux
        return
    for _, controllers, path in (line.split(":", 2) for line in groups):
        wanted = "cgroup" if controllers else "cgroup2"
        for fields in (line.split(" ") for line in mounts):
            (top, place), kind, options = map(_unescaped, fields[3:5]), fields[-3], fields[-1]
            counts = all("memory" in x.split(",") for x in (controllers, options))
            if kind == wanted and (counts or not controllers):
                inside = Path(path).is_relative_to(top)  # in a container, it may not be
                yield kind, root / place[1:], Path(path).relative_to(top) if inside else Path()


def _lines(path: Path) -> list[str]:
    """Of a file that holds paths, which are any bytes."""
    return [os.fsdecode(line) for line in path.read_bytes().split(b"\n") if line]


def _unescaped(path: str) -> str:
    """The kernel writes a space in a mount point as an octal number."""
    return re.sub(r"\\([0-7]{3})", lambda found: chr(int(found[1], 8)), path)


def _statistic(path: Path, name: str) -> int:
    with contextlib.suppress(OSError):
        return int(dict(map(str.split, path.read_text().splitlines())).get(name, 0))
    return 0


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
