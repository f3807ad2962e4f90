"""The one way into a ``Config``, for Python, TOML files and flags."""

import os
import tomllib
import warnings
import weakref
from pathlib import Path
from typing import Any

from kqjax.config import presets, retired, unused
from kqjax.config.config import Config, known_specs, plain_values, specs
from kqjax.core import settings
from kqjax.core.errors import InputError, TrainingWarning, suggest
from kqjax.core.text import read_toml
from kqjax.envs import lookup
from kqjax.envs.task import Task
from kqjax.learners import AUTO, RULES
from kqjax.learners.rounds import InRounds

# The configs that were made here, and not by `Config.replace`.
_CHECKED: weakref.WeakValueDictionary[int, Config] = weakref.WeakValueDictionary()


def configure(source: Any, **overrides: Any) -> Config:
    """Settings for ``source``, with ``overrides`` on top. Everything is checked here.

    Args:
        source: a preset, the path of a TOML file, an environment's id, ``"module:Name"``, an
            environment of gymnax, Gymnasium, Brax or MuJoCo Playground, a class or function that
            makes one, gymnax's (environment, params) pair, or another config.
        overrides: settings by name, such as ``steps=5000``. ``rule`` and ``kernel`` may be
            classes of your own, or ``"module:Name"``.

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
    # A run's config.toml holds all of a rule's settings, so there only the changed ones count.
    unused.warn(config, dict.fromkeys([*unused.not_default(config, given), *overrides]))
    if (given or overrides) and (cause := config.plan.rule.lost_steps(config.task, config.steps)):
        warnings.warn(cause, TrainingWarning, stacklevel=2)
    return config


def assemble(source: Any, overrides: dict[str, Any]) -> tuple[Config, dict[str, Any]]:
    """``configure`` without its warnings. Also gives the settings that ``source`` holds."""
    given, task = _read_source(source), None
    chosen = {*given, *overrides}
    if isinstance(source, Config):
        chosen = {*source.chosen, *overrides}
        task = None if source.varied or overrides.keys() & lookup.KEYS else source.task
        if (rule := rule_of(given | overrides)) != source.rule:  # which has defaults of its own
            kept = {*lookup.KEYS, "steps", *source.chosen & known_specs(rule).keys()}
            given = {name: x for name, x in given.items() if name in kept}
        if "warmup_steps" not in chosen and overrides.get("steps", 0) in range(
            1, source.warmup_steps
        ):
            given.pop("warmup_steps", None)  # a default, for a longer run
    for name, value in overrides.items():
        both_tables = isinstance(value, dict) and isinstance(given.get(name), dict)
        both_tables &= name != "track"
        given[name] = {**given[name], **value} if both_tables else value
    if "env" not in given:
        raise InputError(f'{source} names no environment. Add a line such as env = "Pendulum-v1"')
    config = from_settings(given, task, chosen)
    return config, {x: getattr(config, x) for x in given if x not in (*lookup.KEYS, *overrides)}


def from_settings(given: dict[str, Any], task: Task | None = None, chosen: Any = ()) -> Config:
    """Check ``given``, and fill in the defaults that depend on the task and the rule."""
    parsed = parse_all({name: value for name, value in given.items() if name not in lookup.KEYS})
    task = task or lookup.make_task(**{name: given[name] for name in lookup.KEYS if name in given})
    rule = parsed.setdefault("rule", AUTO)
    parsed.setdefault("steps", RULES.find(rule).default_steps)
    config = Config(task, chosen, **unused.defaults(task, parsed) | parsed)
    if rule == AUTO:
        refuse_others(parsed, specs(AUTO))
    if task.tracked and not isinstance(config.plan.rule, InRounds):
        raise InputError(f"track needs a rule that keeps its steps, which {rule} does not")
    config.plan.rule.check(task, config.steps)
    _CHECKED[id(config)] = config
    return config


def refuse_others(given: dict[str, Any], own: Any) -> None:
    """With no rule named, a setting of another rule would be ignored."""
    for name in sorted(given.keys() - own):
        owner = next(x for x in RULES if name in specs(x))
        raise InputError(
            f'{name} is no setting of the default rule. Add rule = "{owner}", or drop it'
        )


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
        stored = read_toml(Path(name))
        found = retired.upgraded(stored)
        if stored.get("rule") in retired.RULES:
            message = (
                f"{name} names the {stored['rule']} rule, which has been replaced. It gets the "
                f"{retired.SUCCESSOR} rule, without the settings that were tuned for the other"
            )
            warnings.warn(message, TrainingWarning, stacklevel=4)
        elif "rule" not in stored and (idle := ", ".join(stored.keys() - found.keys())):
            message = f"{name} sets {idle}, which the default rule lacks, so that has no effect"
            warnings.warn(message, TrainingWarning, stacklevel=4)
        return found
    if ":" in name or name in lookup.known_ids():
        return {"env": name}
    hint = suggest(name, [*presets.descriptions(), *lookup.known_ids()])
    raise InputError(f"'{name}' is not a preset, a TOML file or an environment.{hint}")


def rule_of(given: dict[str, Any]) -> str:
    retired.refuse(given)
    return settings.parse("rule", specs(AUTO)["rule"], given.get("rule", AUTO))


def parse_all(given: dict[str, Any]) -> dict[str, Any]:
    known = known_specs(rule_of(given))
    for name in given:
        if name not in known:
            raise InputError(f"unknown setting '{name}'.{suggest(name, [*known, *lookup.KEYS])}")
    return {name: settings.parse(name, known[name], value) for name, value in given.items()}
