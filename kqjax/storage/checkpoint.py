"""The checkpoint: one safetensors file that holds a whole run. docs/formats.md describes it."""

import dataclasses
import io
import itertools
import json
import zlib
from functools import cached_property
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import safetensors
import safetensors.numpy

from kqjax.core.errors import InputError, first_line
from kqjax.envs.spaces import Space, from_description
from kqjax.policies.greedy_q import GreedyQ
from kqjax.policies.policy import Policy
from kqjax.rkhs.expansion import KernelExpansion
from kqjax.rkhs.kernels import Kernel
from kqjax.storage import migrations, policy_file
from kqjax.storage.files import check_format, write_atomically
from kqjax.storage.states import Arrays

FORMAT = 4
POLICY = "agent.policy."
_GROUPS = ("metrics", "latest", "state", "controllers")


@dataclasses.dataclass
class Record:
    """A run as plain data."""

    settings: dict[str, Any]
    spaces: dict[str, Any]  # and all else that a policy opens by, without its environment
    seeds: list[int]
    grid: dict[str, list[Any]]  # empty, unless the run is a sweep
    chosen: list[str] = dataclasses.field(default_factory=list)  # the settings that were named
    choice: str = ""  # why it has its rule, if it was given none or another
    retired: dict[str, Any] | None = None  # the settings that it had, until it goes on under these
    sample_time: float | None = None
    step: int = 0
    compile_seconds: float = 0.0
    train_seconds: float = 0.0
    evaluation_seconds: float = 0.0
    machine: dict[str, Any] = dataclasses.field(default_factory=dict)
    metrics: Arrays = dataclasses.field(default_factory=dict)  # [jobs, evaluations]
    latest: Arrays = dataclasses.field(default_factory=dict)  # the last report
    state: Arrays = dataclasses.field(default_factory=dict)  # empty before the first step
    # With track, once the last step is taken: each job's policy file, and what is said of it.
    controllers: Arrays = dataclasses.field(default_factory=dict)
    loops: list[dict[str, Any]] = dataclasses.field(default_factory=list)

    @cached_property
    def points(self) -> list[dict[str, Any]]:
        rows = itertools.product(*self.grid.values())
        return [dict(zip(self.grid, row, strict=True)) for row in rows]

    @cached_property
    def jobs(self) -> list[tuple[dict[str, Any], int]]:
        """(point, seed) in the order of the run's indices: seeds vary fastest."""
        return list(itertools.product(self.points, self.seeds))

    def space(self, name: str) -> Space:
        return from_description(self.spaces[name])

    def policy(self, job: int) -> Policy:
        if str(job) in self.controllers:
            return policy_file.parsed(io.BytesIO(self.controllers[str(job)].tobytes()), "a policy")
        arrays = {
            k.removeprefix(POLICY): x[job] for k, x in self.state.items() if k.startswith(POLICY)
        }

        def expand(kernel: Kernel) -> KernelExpansion:
            names = [x.name for x in dataclasses.fields(KernelExpansion) if x.name != "kernel"]
            parts = {name: arrays[f"expansion.{name}"] for name in names}
            typed = {
                k: jnp.asarray(x, float if x.dtype.kind == "f" else None) for k, x in parts.items()
            }
            return KernelExpansion(kernel=kernel, **typed)  # type: ignore[arg-type]

        policy = policy_file.assembled(self.spaces, arrays, expand)
        return policy.trimmed() if isinstance(policy, GreedyQ) else policy


def save(path: Path, record: Record) -> None:
    fields = {x.name: getattr(record, x.name) for x in dataclasses.fields(record)}
    arrays = {
        f"{group}/{name}": np.ascontiguousarray(x)
        for group in _GROUPS
        for name, x in fields.pop(group).items()
    }
    text = json.dumps(fields)
    header = {"format": str(FORMAT), "record": text, "crc32": _checksum(text, arrays)}
    write_atomically(path, safetensors.numpy.save(arrays, header))


def load(path: Path) -> Record:
    try:
        with safetensors.safe_open(path, "np") as file:
            header = file.metadata() or {}
            version = header.get("format", "")
            check_format(path, int(version) if version.isdecimal() else None, FORMAT)
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, OSError, TypeError) as error:
        raise InputError(f"{path} is damaged or unreadable: {first_line(error)}") from error
    if header.get("crc32") != _checksum(header.get("record", ""), arrays):
        raise InputError(f"{path} is damaged: its checksum does not match")
    fields = json.loads(header["record"])
    migrations.upgrade(int(version), fields, arrays)
    record = Record(**fields)
    for name, array in arrays.items():
        group, _, rest = name.partition("/")
        getattr(record, group)[rest] = array
    return record


def _checksum(text: str, arrays: Arrays) -> str:
    crc = zlib.crc32(text.encode())
    for name in sorted(arrays):
        crc = zlib.crc32(arrays[name].data, zlib.crc32(name.encode(), crc))
    return str(crc)
