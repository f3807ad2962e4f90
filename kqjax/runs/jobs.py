"""The jobs of a run: every point of a grid of settings, with every seed."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from kqjax.config.config import Config, specs
from kqjax.config.configure import configure, parse_all
from kqjax.core.errors import InputError, TrainingWarning
from kqjax.core.settings import COUNT_OR_ZERO, number
from kqjax.learners import default_rule
from kqjax.learners.rehearsal.model_based import OF_FITS


def seed_list(seeds: int | Iterable[int], first: int) -> list[int]:
    first = number("seed", first, int, COUNT_OR_ZERO)
    if isinstance(seeds, Iterable) and not isinstance(seeds, str):
        listed = [number("seeds", seed, int, COUNT_OR_ZERO) for seed in seeds]
        if first or not listed or len(set(listed)) < len(listed):
            raise InputError(
                "a list of seeds must be non-empty and distinct, and goes without seed="
            )
    else:
        count = number("seeds", seeds, int, "[1, 1000000]")
        listed = list(
            range(first, number("the last seed", first + count - 1, int, COUNT_OR_ZERO) + 1)
        )
    return listed


def able_to_sweep(config: Config, grid: Mapping[str, Any]) -> Config:
    """``config``, under a rule that fits Q if the grid is over a setting that only those have."""
    foreign = [name for name in grid if name in (*OF_FITS, "bandwidth")]
    if config.rule != "model-based" or not foreign:
        return config
    rule = default_rule(config.task, dict.fromkeys(foreign, 1))
    message = f"the model-based rule does not use {foreign[0]}, so this sweep is of the {rule} rule"
    warnings.warn(message, TrainingWarning, stacklevel=4)
    return configure(config, rule=rule)


def checked_grid(config: Config, grid: Mapping[str, Any]) -> dict[str, list[Any]]:
    return {name: _axis(config, name, options) for name, options in grid.items()}


def _axis(config: Config, name: str, options: Any) -> list[Any]:
    if isinstance(options, str) or not isinstance(options, Iterable):
        raise InputError(f"the grid needs a list of values for {name}, not {options!r}")
    parsed = [parse_all({name: option})[name] for option in options]
    if not parsed or None in parsed:
        raise InputError(f"the grid needs one or more numbers for {name}")
    if not specs()[name].real:
        raise InputError(
            f"{name} changes the compiled program, so it cannot be swept. Train once for each value"
        )
    if name not in specs(config.rule):
        raise InputError(
            f"the {config.rule} rule does not use {name}, so sweeping it would show nothing"
        )
    return [list(option) if isinstance(option, tuple) else option for option in parsed]
