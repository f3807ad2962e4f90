"""The jobs of a run: every point of a grid of settings, with every seed."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import jax

from kqjax.config import flags
from kqjax.config.config import Config, known_specs, specs
from kqjax.config.configure import assemble, configure, parse_all
from kqjax.core.errors import InputError
from kqjax.core.settings import COUNT_OR_ZERO, number
from kqjax.envs import device, lookup
from kqjax.envs.task import DeviceTask
from kqjax.learners import AUTO
from kqjax.storage.checkpoint import Record
from kqjax.storage.parts import Grid
from kqjax.training.plan import Plan

_PARAMS = "env_params."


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


def checked_grid(config: Config, grid: Mapping[str, Any]) -> tuple[Grid, list[str]]:
    """As plain data; and those of its settings that change the compiled program."""
    axes = {name: _axis(config, name, options) for name, options in grid.items()}
    return axes, [name for name, options in axes.items() if not _is_traced(config, name, options)]


def first_config(config: Config, grid: Grid) -> Config:
    """At the first point of a ``grid`` that takes one program."""
    point, varied = {name: x[0] for name, x in grid.items()}, [x for x in grid if len(grid[x]) > 1]
    if point.get("rule", config.rule) == AUTO:  # a sweep of one rule's setting is a sweep of it
        for rule in ("model-based", "actor-critic"):
            if (grid.keys() & specs(AUTO).keys()) - specs(rule).keys():
                point["rule"] = "actor-critic" if rule == "model-based" else "model-based"
    rule = parse_all({"rule": point.get("rule", config.rule)})["rule"]
    for name in known_specs(rule).keys() & (varied if "rule" in grid else grid):
        if name not in specs(rule):
            raise InputError(
                f"the {rule} rule does not use {name}, so sweeping it would show nothing"
            )
    return configure(config, **flags.nested(point))


def plans(config: Config, record: Record) -> list[Plan]:
    """One for each job. All have ``config``'s task, so that they share one program."""
    found, swept = [], [name for name, options in record.grid.items() if len(options) > 1]
    for point in record.points:
        own = {name: point[name] for name in swept if name in specs(config.rule)}
        varied = {x.removeprefix(_PARAMS): float(point[x]) for x in swept if x.startswith(_PARAMS)}
        found += [assemble(config, own)[0].plan.replace(varied=varied)] * len(record.seeds)
    return found


def _axis(config: Config, name: str, options: Any) -> list[Any]:
    if isinstance(options, str) or not isinstance(options, Iterable):
        raise InputError(f"the grid needs a list of values for {name}, not {options!r}")
    if not (listed := [x.tolist() if hasattr(x, "dtype") else x for x in options]):
        raise InputError(f"the grid needs one or more values for {name}")
    if name.partition(".")[0] in lookup.KEYS:
        return listed
    parsed = [parse_all({"rule": config.rule, name: option})[name] for option in listed]
    unset = known_specs(config.rule)[name].unset
    return [list(x) if isinstance(x, tuple) else unset if x is None else x for x in parsed]


def _is_traced(config: Config, name: str, options: list[Any]) -> bool:
    if spec := known_specs(config.rule).get(name):
        return spec.real and spec.unset not in options
    task, key = config.task, name.removeprefix(_PARAMS)
    if not (isinstance(task, DeviceTask) and all(type(x) in (int, float) for x in options)):
        return False
    if not isinstance(getattr(task.params, key, None), float) or key == name:
        return False
    for value in (min(options), max(options)):  # it may be a bound of a space
        other = assemble(config, {"env_params": {key: value}})[0].task
        if (other.actions, other.observations) != (task.actions, task.observations):
            return False

    def trace(value: jax.Array, random: jax.Array) -> Any:
        varied = task.varied({key: value})
        return device.reset(varied, varied.params, random)  # which traces a step too

    try:
        jax.eval_shape(trace, 0.0, jax.random.key(0))
    except jax.errors.JAXTypeError:  # the environment branches on it in Python
        return False
    return key not in inspect.signature(type(task.env)).parameters


def config_of(config: Config, record: Record, job: int) -> Config:
    """With the job's point of the grid."""
    point = {k: x for k, x in record.jobs[job][0].items() if len(record.grid[k]) > 1}
    return assemble(config, flags.nested({} if record.retired else point))[0]
