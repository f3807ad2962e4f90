"""The checkpoint: one safetensors file that holds a whole run. docs/formats.md describes it."""

import dataclasses
import json
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from kqjax.errors import InputError, first_line
from kqjax.runs.engine import Arrays
from kqjax.runs.files import check_format, write_atomically
from kqjax.runs.jobs import Jobs

FORMAT = 1
_GROUPS = ("metrics", "latest", "state")


@dataclasses.dataclass
class Record:
    """A run as plain data."""

    settings: dict[str, Any]
    spaces: dict[str, Any]
    seeds: list[int]
    grid: dict[str, list[Any]]
    step: int = 0
    compile_seconds: float = 0.0
    train_seconds: float = 0.0
    machine: dict[str, Any] = dataclasses.field(default_factory=dict)
    metrics: Arrays = dataclasses.field(default_factory=dict)  # [jobs, evaluations]
    latest: Arrays = dataclasses.field(default_factory=dict)  # the last report
    state: Arrays = dataclasses.field(default_factory=dict)  # empty before the first step

    @property
    def jobs(self) -> Jobs:
        return Jobs(self.seeds, self.grid)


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
    record = Record(**json.loads(header["record"]))
    for name, array in arrays.items():
        group, _, rest = name.partition("/")
        getattr(record, group)[rest] = array
    return record


def _checksum(text: str, arrays: Arrays) -> str:
    crc = zlib.crc32(text.encode())
    for name in sorted(arrays):
        crc = zlib.crc32(arrays[name].data, zlib.crc32(name.encode(), crc))
    return str(crc)
