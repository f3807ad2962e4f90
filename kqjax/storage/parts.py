"""A sweep that takes several compiled programs. Each is a run, with a folder of its own."""

import dataclasses
import itertools
import json
from functools import cached_property
from typing import Any

import numpy as np

from kqjax.core.errors import InputError
from kqjax.core.text import read_text
from kqjax.storage.checkpoint import FORMAT, Record
from kqjax.storage.files import check_format, write_atomically
from kqjax.storage.folder import SWEEP, Folder

Grid = dict[str, list[Any]]


def split(grid: Grid, static: list[str]) -> list[Grid]:
    """A grid for each program, in which the ``static`` settings have one value."""
    choices = itertools.product(*(grid[name] for name in static))
    return [grid | {k: [x] for k, x in zip(static, row, strict=True)} for row in choices]


@dataclasses.dataclass(frozen=True)
class Parts:
    records: list[Record]  # one for each grid of ``split``
    grid: Grid
    static: list[str]

    @classmethod
    def of(cls, record: Record) -> "Parts":
        return cls([record], record.grid, [])

    @classmethod
    def load(cls, folder: Folder) -> "Parts":
        if not (path := folder.path / SWEEP).is_file():
            return cls.of(folder.load())
        try:
            index = json.loads(read_text(path))
            check_format(path, index["format"], FORMAT)
            empty = cls([], index["grid"], index["static"])
            return dataclasses.replace(empty, records=[x.load() for x in empty.folders(folder)])
        except (json.JSONDecodeError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged: {error}") from error

    def save_index(self, folder: Folder) -> None:
        index = {"format": FORMAT, "grid": self.grid, "static": self.static}
        write_atomically(folder.path / SWEEP, json.dumps(index, indent=1).encode())

    def folders(self, folder: Folder) -> list[Folder]:
        count = len(split(self.grid, self.static))
        return (
            [Folder(folder.path / f"program-{i}") for i in range(count)]
            if self.static
            else [folder]
        )

    @cached_property
    def jobs(self) -> list[tuple[Record, int]]:
        """Each job's record and its number there, in the order of the whole grid."""
        names, places = list(self.grid), [(x, i) for x in self.records for i in range(len(x.jobs))]
        by_part = [*self.static, *(name for name in names if name not in self.static)]
        numbers = np.arange(len(places)).reshape(*(len(self.grid[x]) for x in by_part), -1)
        return [places[i] for i in numbers.transpose(*map(by_part.index, names), -1).ravel()]
