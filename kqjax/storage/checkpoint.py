"""The checkpoint: one safetensors file that holds a whole run. docs/formats.md describes it."""

import dataclasses
import itertools
import json
import zlib
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import safetensors
import safetensors.numpy

from kqjax.core.errors import InputError, first_line
from kqjax.envs.memory import Memory
from kqjax.envs.spaces import Space, from_description
from kqjax.policies.policy import Policy, trim
from kqjax.rkhs.expansion import KernelExpansion
from kqjax.rkhs.kernels import KERNELS
from kqjax.storage import migrations
from kqjax.storage.files import check_format, write_atomically
from kqjax.storage.states import Arrays

FORMAT = 3
POLICY = "agent.policy."
_GROUPS = ("metrics", "latest", "state")


@dataclasses.dataclass
class Record:
    """A run as plain data."""

    settings: dict[str, Any]
    spaces: dict[str, Any]  # so that a policy opens without its environment
    seeds: list[int]
    grid: dict[str, list[Any]]  # empty, unless the run is a sweep
    step: int = 0
    compile_seconds: float = 0.0
    train_seconds: float = 0.0
    evaluation_seconds: float = 0.0
    machine: dict[str, Any] = dataclasses.field(default_factory=dict)
    metrics: Arrays = dataclasses.field(default_factory=dict)  # [jobs, evaluations]
    latest: Arrays = dataclasses.field(default_factory=dict)  # the last report
    state: Arrays = dataclasses.field(default_factory=dict)  # empty before the first step

    @property
    def points(self) -> list[dict[str, Any]]:
        rows = itertools.product(*self.grid.values())
        return [dict(zip(self.grid, row, strict=True)) for row in rows]

    @property
    def jobs(self) -> list[tuple[dict[str, Any], int]]:
        """(point, seed) in the order of the run's indices: seeds vary fastest."""
        return list(itertools.product(self.points, self.seeds))

    def space(self, name: str) -> Space:
        return from_description(self.spaces[name])

    def policy(self, job: int) -> Policy:
        def arrays(prefix: str) -> dict[str, Any]:
            return {
                name.removeprefix(prefix): jnp.asarray(
                    x[job], float if x.dtype.kind == "f" else None
                )
                for name, x in self.state.items()
                if name.startswith(prefix) and "." not in name.removeprefix(prefix)
            }

        actions, fields = self.space("actions"), arrays(f"{POLICY}expansion.kernel.")
        kernel = KERNELS[self.settings["kernel"]].make(fields["bandwidth"], actions.domain)
        expansion = KernelExpansion(
            kernel=kernel.replace(**fields), **arrays(f"{POLICY}expansion.")
        )
        policy = Policy(
            expansion=expansion,
            prior=arrays(POLICY)["prior"],
            observations=self.space("observations"),
            actions=actions,
            starts=self.settings["action_starts"],
            ascent_steps=self.settings["ascent_steps"],
            memory=Memory.from_description(self.spaces.get("memory")),
        )
        return trim(policy)


def save(path: Path, record: Record) -> None:
    fields = dict(vars(record))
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
