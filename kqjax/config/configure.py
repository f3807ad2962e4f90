"""The one way into a ``Config``, for Python, TOML files and flags."""

import os
import tomllib
import warnings
import weakref
from pathlib import Path
from typing import Any

from kqjax.config import presets, unused
from kqjax.config.config import Config, plain_values, specs
from kqjax.core import settings
from kqjax.core.errors import InputError, TrainingWarning, suggest
from kqjax.core.text import read_toml
from kqjax.envs import lookup
from kqjax.envs.task import Task
from kqjax.learners import RULES, default_rule

# The configs that were made here, and not by `Config.replace`.
_CHECKED: weakref.WeakValueDictionary[int, Config] = weakref.WeakValueDictionary()


def configure(source: Any, **overrides: Any) -> Config:
    """Settings for ``source``, with ``overrides`` on top. Everything is checked here.

    Args:
        source: a preset, the path of a TOML file, an environment's id, ``"module:Name"``, an
            environment of gymnax, Gymnasium, Brax or MuJoCo Playground, a class or function that
            makes one, gymnax's (environment, params) pair, or another config.
        overrides: settings by name, such as ``steps=5000``.

    Returns:
        A ``Config``, with defaults for all that was not given.

    Raises:
        InputError: for an unknown or bad setting, or an environment that cannot be used.

    Warns:
        TrainingWarning: for a setting that would have no effect.

    >>> configure("pendulum", steps=2_000).steps
    2000
    """
    config, given = assemble(source, overrides)
    if id(source) in _CHECKED:
        given = {}  # its own settings have been told of
    # A run's config.toml holds every setting, so there only those count that were changed.
    unused.warn(config, dict.fromkeys([*unused.not_default(config, given), *overrides]))
    if (given or overrides) and (cause := config.plan.rule.lost_steps(config.task, config.steps)):
        warnings.warn(cause, TrainingWarning, stacklevel=2)
    return config


def assemble(source: Any, overrides: dict[str, Any]) -> tuple[Config, dict[str, Any]]:
    """``configure`` without its warnings. Also gives the settings that ``source`` holds."""
    given = _read_source(source)
    own = parse_all({k: x for k, x in given.items() if k not in (*lookup.KEYS, *overrides)})
    if isinstance(source, Config):
        leaves = RULES[source.rule].needs_a_stand_in(overrides)
        if leaves or overrides.get("rule", source.rule) != source.rule:
            given = _for_another_rule(source, given, own)
    for name, value in overrides.items():
        both_tables = isinstance(value, dict) and isinstance(given.get(name), dict)
        given[name] = {**given[name], **value} if both_tables else value
    if "env" not in given:
        raise InputError(f'{source} names no environment. Add a line such as env = "Pendulum-v1"')
    same_task = isinstance(source, Config) and not overrides.keys() & lookup.KEYS
    return from_settings(given, source.task if same_task else None), own


def _for_another_rule(config: Config, given: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Those of ``config``'s settings that another rule takes over."""
    if config.rule != "model-based":  # the rules that fit Q have much the same defaults
        return given | {"rule": "learned-metric"}
    chosen = {*lookup.KEYS, "steps", *unused.not_default(config, own)} - {"rule"}
    usual = RULES[config.rule].defaults(config.task, {"steps": config.steps})
    if config.max_capacity == usual["max_capacity"]:  # which is there for a successor
        chosen.discard("max_capacity")
    return {name: value for name, value in given.items() if name in chosen}


def from_settings(given: dict[str, Any], task: Task | None = None) -> Config:
    """Check ``given``, and fill in the defaults that depend on the task and the rule."""
    parsed = parse_all({name: value for name, value in given.items() if name not in lookup.KEYS})
    task = task or lookup.make_task(**{name: given[name] for name in lookup.KEYS if name in given})
    rule = RULES[parsed.setdefault("rule", default_rule(task, parsed))]
    parsed.setdefault("steps", rule.default_steps)
    config = Config(task, **rule.defaults(task, parsed) | parsed)
    config.plan.rule.check(task, config.steps)
    _CHECKED[id(config)] = config
    return config


def _read_source(source: Any) -> dict[str, Any]:
    if isinstance(source, Config):
        given = plain_values(source)
        return given if source.task.given is None else {**given, "env": source.task.given}
    if not isinstance(source, str | os.PathLike):
        return {"env": source}
    name = os.fspath(source)
    if name in presets.descriptions():
        return tomllib.loads(presets.text(name))
    if isinstance(source, os.PathLike) or name.lower().endswith(".toml") or os.path.isfile(name):
        return read_toml(Path(name))
    if ":" in name or name in lookup.known_ids():
        return {"env": name}
    hint = suggest(name, [*presets.descriptions(), *lookup.known_ids()])
    raise InputError(f"'{name}' is not a preset, a TOML file or an environment.{hint}")


def parse_all(given: dict[str, Any]) -> dict[str, Any]:
    known = specs()
    for name in given:
        if name not in known:
            raise InputError(f"unknown setting '{name}'.{suggest(name, [*known, *lookup.KEYS])}")
    return {name: settings.parse(name, known[name], value) for name, value in given.items()}
