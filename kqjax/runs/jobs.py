"""The jobs of a run: every point of a grid of settings, with every seed."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

from kqjax.configuration import configure, parse_all
from kqjax.errors import InputError
from kqjax.settings import SPECS, Config, number

_SEEDS = f"[0, {2**31 - 1}]"


@dataclasses.dataclass(frozen=True)
class Jobs:
    seeds: list[int]
    grid: dict[str, list[Any]]  # empty, unless the run is a sweep

    @property
    def points(self) -> list[dict[str, Any]]:
        return [
            dict(zip(self.grid, row, strict=True)) for row in itertools.product(*self.grid.values())
        ]

    @property
    def all(self) -> list[tuple[dict[str, Any], int]]:
        """(point, seed) in the order of the run's indices: seeds vary fastest."""
        return list(itertools.product(self.points, self.seeds))

    def configs(self, config: Config) -> list[Config]:
        """A checked config for each job."""
        return [
            point for point in (configure(config, **p) for p in self.points) for _ in self.seeds
        ]


def make_jobs(
    config: Config, seeds: int | Iterable[int], first: int, grid: Mapping[str, Any]
) -> Jobs:
    first = number("seed", first, int, _SEEDS)
    if isinstance(seeds, Iterable) and not isinstance(seeds, str):
        listed = [number("seeds", seed, int, _SEEDS) for seed in seeds]
        if first or not listed or len(set(listed)) < len(listed):
            raise InputError(
                "a list of seeds must be non-empty and distinct, and goes without seed="
            )
    else:
        count = number("seeds", seeds, int, "[1, 1000000]")
        listed = list(range(first, number("the last seed", first + count - 1, int, _SEEDS) + 1))
    return Jobs(listed, {name: _axis(config, name, options) for name, options in grid.items()})


def _axis(config: Config, name: str, options: Any) -> list[Any]:
    if isinstance(options, str) or not isinstance(options, Iterable):
        raise InputError(f"the grid needs a list of values for {name}, not {options!r}")
    parsed = [parse_all({name: option})[name] for option in options]
    if not parsed or None in parsed:
        raise InputError(f"the grid needs one or more numbers for {name}")
    if not SPECS[name].traced:
        raise InputError(
            f"{name} changes the compiled program, so it cannot be swept. Train once for each value"
        )
    if config.rule not in SPECS[name].rules:
        raise InputError(
            f"the {config.rule} rule does not use {name}, so sweeping it would show nothing"
        )
    return [list(option) if isinstance(option, tuple) else option for option in parsed]
