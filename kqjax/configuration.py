"""From a source and overrides to a checked ``Config``."""

import codecs
import os
import tomllib
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from kqjax.envs import lookup
from kqjax.envs.task import Task
from kqjax.errors import InputError, suggest
from kqjax.learners import LEARNERS
from kqjax.settings import LEAST_SQUARES, SPECS, Config, parse, values

_PRESETS = resources.files("kqjax") / "presets"


def configure(source: Any, **overrides: Any) -> Config:
    """Settings for ``source``, with ``overrides`` on top. Everything is checked here.

    ``source`` is a preset, the path of a TOML file, an environment's id, ``"module:Name"``, a
    gymnax or Gymnasium environment, gymnax's (environment, params) pair, or another config.

    >>> configure("pendulum", steps=2_000).steps
    2000
    """
    given = _read_source(source)
    for name, value in overrides.items():
        both_tables = isinstance(value, dict) and isinstance(given.get(name), dict)
        given[name] = {**given[name], **value} if both_tables else value
    if "env" not in given:
        raise InputError(f'{source} names no environment. Add a line such as env = "Pendulum-v1"')
    same_task = isinstance(source, Config) and not overrides.keys() & lookup.KEYS
    return from_settings(given, source.task if same_task else None)


def from_settings(given: dict[str, Any], task: Task | None = None) -> Config:
    """Check ``given``, and fill in the defaults that depend on the task and the rule."""
    settings = parse_all({name: value for name, value in given.items() if name not in lookup.KEYS})
    task = task or lookup.make_task(**{name: given[name] for name in lookup.KEYS if name in given})
    config = Config(task, **{**_defaults(task, settings), **settings})
    _check(config)
    return config


def presets() -> dict[str, str]:
    """Each preset's name, and the comment on its first line."""
    files = (file.name for file in _PRESETS.iterdir())
    names = [file.removesuffix(".toml") for file in files if file.endswith(".toml")]
    names.sort(key=lambda name: (name.startswith("paper"), len(name), name))
    return {name: _preset_text(name).splitlines()[0].removeprefix("# ") for name in names}


def _preset_text(name: str) -> str:
    return (_PRESETS / f"{name}.toml").read_text(encoding="utf-8")


def _read_source(source: Any) -> dict[str, Any]:
    if isinstance(source, Config):
        given = values(source)
        nameless = given["env"].startswith(lookup.OBJECT)
        return {**given, "env": source.task.env} if nameless else given
    if not isinstance(source, str | os.PathLike):
        return {"env": source}
    name = os.fspath(source)
    if name in presets():
        return tomllib.loads(_preset_text(name))
    if isinstance(source, os.PathLike) or name.lower().endswith(".toml") or os.path.isfile(name):
        return read_toml(Path(name))
    if ":" in name or name in lookup.known_ids():
        return {"env": name}
    hint = suggest(name, [*presets(), *lookup.known_ids()])
    raise InputError(f"'{name}' is not a preset, a TOML file or an environment.{hint}")


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file in UTF-8, UTF-16 or UTF-32, with any line ends."""
    try:
        raw = path.expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return tomllib.loads(raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path}, line {line}, is not UTF-8 or UTF-16. Save it as UTF-8"
        ) from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error


def parse_all(given: dict[str, Any]) -> dict[str, Any]:
    for name in given:
        if name not in SPECS:
            raise InputError(f"unknown setting '{name}'.{suggest(name, [*SPECS, *lookup.KEYS])}")
    return {name: parse(name, value) for name, value in given.items()}


def _defaults(task: Task, given: dict[str, Any]) -> dict[str, Any]:
    fitted = given.get("rule", LEAST_SQUARES) == LEAST_SQUARES
    steps = given.get("steps", 15_000 if fitted else 100_000)
    dimension = task.actions.dimension
    defaults: dict[str, Any] = {
        "steps": steps,
        "action_starts": {1: 17, 2: 81, 3: 125}.get(dimension, 256),
        "ascent_steps": 2 if dimension == 1 else 12,
    }
    if given.get("bandwidth") is None:
        defaults["warmup_steps"] = min(max(steps // 10, 10), 1500, steps)
    if fitted:
        fit_every = given.get("fit_every", min(max(steps // 20, 1), 1000))
        capacity = given.get(
            "capacity", given.get("max_capacity", 384 if task.obs_size <= 3 else 640)
        )
        return defaults | {
            "fit_every": fit_every,
            "eval_every": fit_every * max(steps // (10 * fit_every), 1),
            "regularizer": 0.2,
            "novelty": 0.01 if task.obs_size <= 2 else 0.003,
            "capacity": capacity,
            "max_capacity": capacity,
            # An unbounded space never runs out of unknown, so hope beyond the best would never end.
            "optimism": 0.5 if np.isfinite([task.obs_low, task.obs_high]).all() else 0.0,
            "optimism_steps": steps * 8 // 10,
            "explore_start": given.get("explore_end", 0.3),
            "explore_end": 0.3,
            "explore_hold": 6,
        }
    room = 8 * given.get("batch_size", 1)
    return defaults | {
        "eval_every": max(steps // 20, 1),
        "capacity": min(max(256, room), given.get("max_capacity", 32768)),
        "max_capacity": max(2048, room, given.get("capacity", 0)),
    }


def _check(config: Config) -> None:
    task, fitted = config.task, config.rule == LEAST_SQUARES
    needed = task.obs_size + task.actions.dimension
    if config.bandwidth is not None and len(config.bandwidth) != needed:
        raise InputError(
            f"bandwidth has {len(config.bandwidth)} numbers, but {task.name} needs {needed}: "
            f"{task.obs_size} for the observation, then {task.actions.dimension} for the action"
        )
    if config.bandwidth is None and config.warmup_steps < 2:
        raise InputError("automatic bandwidths need warmup_steps (and steps) of 2 or more")
    if config.warmup_steps > config.steps:
        raise InputError(f"steps ({config.steps}) ends within warmup_steps ({config.warmup_steps})")
    if config.capacity > config.max_capacity:
        raise InputError(
            f"capacity ({config.capacity}) exceeds max_capacity ({config.max_capacity})"
        )
    low, high = config.value_min, config.value_max
    if low is not None and high is not None and low >= high:
        raise InputError(f"value_min ({low}) must be below value_max ({high})")
    if fitted:
        if config.regularizer == 0:
            raise InputError("the least-squares rule needs a regularizer above 0")
        if config.steps < config.fit_every and not config.warmup_steps:
            raise InputError(
                f"steps ({config.steps}) ends before the first fit (fit_every = {config.fit_every})"
            )
        return
    if config.batch_size > 1 and config.replay == "none":
        raise InputError('a batch_size above 1 needs replay = "uniform" or "prioritized"')
    if config.step_size * config.regularizer >= 1:
        raise InputError("step_size × regularizer must be below 1")
    headroom = LEARNERS[config.rule].headroom(config)
    if config.capacity <= headroom:
        raise InputError(
            f"capacity ({config.capacity}) must exceed the {headroom} atoms of one update"
        )
