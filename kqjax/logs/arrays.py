"""Logs that are already arrays: in memory, in the D4RL layout, or in a Minari data set."""

import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kqjax.core.errors import InputError, first_line, optional
from kqjax.envs.read_spaces import read_spaces
from kqjax.envs.spaces import Numbers
from kqjax.logs.log import NAME, Log, from_rows, refuse_if_large

_NEEDED = ("observations", "actions", "rewards")
_OPTIONAL = ("next_observations", "terminals", "timeouts")


def from_transitions(
    observations: ArrayLike,
    actions: Any,
    rewards: Any,
    next_observations: Any,
    terminated: ArrayLike | None,
    action_space: Any,
) -> Log:
    """Arrays that a program has made, in which a missing value is a mistake."""
    given = (observations, actions, rewards, next_observations, terminated)
    names = (*_NEEDED, "next_observations", "terminals")
    arrays = {}
    for name, values in zip(names, given, strict=True):
        if values is not None or name != "terminals":
            label = name.replace("terminals", "terminated")
            arrays[name] = _numbers(label, values)
            if len(bad := np.argwhere(~np.isfinite(arrays[name]))):
                raise InputError(f"{label} holds NaN or infinity, first in row {bad[0, 0]}")
    return from_d4rl(arrays, action_space)


def from_d4rl(found: Mapping[str, Any], action_space: Any, name: Any = NAME) -> Log:
    for key in _NEEDED:
        if key not in found:
            raise InputError(f"{name} has no array '{key}'. It has: {', '.join(found)}")
    for other, ours in (("terminations", "terminals"), ("truncations", "timeouts")):
        if other in found and ours not in found:  # ignoring it would join unrelated episodes
            found = {**found, ours: found[other]}
    refuse_if_large(name, np.shape(found["rewards"])[0] if np.ndim(found["rewards"]) else 0)
    data = {key: _numbers(key, found[key]) for key in (*_NEEDED, *_OPTIONAL) if key in found}
    obs, next_obs, count = (
        data["observations"],
        data.get("next_observations"),
        len(data["observations"]),
    )
    flags = [data.get(key, np.zeros(count)) for key in ("terminals", "timeouts")]
    sizes = {len(data["actions"]), data["rewards"].size, *(flag.size for flag in flags)}
    if sizes != {count} or (next_obs is not None and next_obs.shape != obs.shape):
        shapes = ", ".join(f"{key} {x.shape}" for key, x in data.items())
        raise InputError(
            f"the arrays must have one row a transition, but their shapes are {shapes}"
        )
    if not np.isin(flags[0], (0, 1)).all() or not np.isin(flags[1], (0, 1)).all():
        raise InputError("terminal and timeout flags must hold only true and false")
    ends = flags[1].ravel() == 1
    if next_obs is not None:
        ends[:-1] |= (next_obs[:-1] != obs[1:]).reshape(count - 1, -1).any(1)
    elif not data.keys() & {"terminals", "timeouts"}:
        raise InputError(
            f"{name} has none of {', '.join(_OPTIONAL)}, so its episodes cannot be told apart. "
            "If it is one episode, add timeouts that are all false"
        )
    rows = (obs, data["actions"], data["rewards"].ravel(), flags[0].ravel())
    spaces = (Numbers.unbounded(obs.shape[1:]), action_space)
    return from_rows(*rows, {"episode ends": ends}, spaces, next_obs)


def read_npz(path: Path, action_space: Any) -> Log:
    try:
        with zipfile.ZipFile(path) as archive:
            refuse_if_large(path, size=sum(item.file_size for item in archive.infolist()))
        with np.load(path, allow_pickle=False) as file:
            names = (*_NEEDED, *_OPTIONAL, "terminations", "truncations")
            found = {key: file[key] if key in names else None for key in file}
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy each have their own
        raise InputError(f"cannot read {path} as a NumPy archive: {first_line(error)}") from error
    return from_d4rl(found, action_space, path)


def read_hdf5(path: Path, action_space: Any) -> Log:
    h5py = optional("h5py", "logs")
    try:
        with h5py.File(path, "r") as file:
            if "episode_0" in file:
                raise InputError(f"{path} is part of a Minari data set. Give its folder")
            found = {key: x for key, x in file.items() if isinstance(x, h5py.Dataset)}
            wanted = [x for key, x in found.items() if key in (*_NEEDED, *_OPTIONAL)]
            refuse_if_large(path, size=sum(math.prod(x.shape) * x.dtype.itemsize for x in wanted))
            return from_d4rl(found, action_space, path)
    except OSError as error:
        raise InputError(f"cannot read {path} as HDF5: {first_line(error)}") from error


def open_minari(source: str | Path) -> Any:
    """A data set on this machine, by its id or its folder. Nothing is downloaded."""
    minari = optional("minari", "logs")
    try:
        if isinstance(source, str):
            return minari.load_dataset(source, download=False)
        return minari.MinariDataset(source / "data" if (source / "data").is_dir() else source)
    except Exception as error:
        raise InputError(
            f"cannot open {source} as a Minari data set: {first_line(error)}"
        ) from error


def from_minari(dataset: Any) -> Log:
    """An episode has one more observation than actions."""
    refuse_if_large(NAME, dataset.total_steps)
    seen, done = read_spaces(NAME, dataset.observation_space, dataset.action_space, 1.0)
    parts = []
    for episode in dataset.iterate_episodes():
        obs, last = (
            seen.flatten(episode.observations, np),
            np.arange(len(episode)) == len(episode) - 1,
        )
        parts.append(
            (obs[:-1], episode.actions, episode.rewards, episode.terminations, last, obs[1:])
        )
    if not isinstance(done, Numbers) or not parts:
        raise InputError("a Minari data set needs episodes, and actions that are one array")
    obs, action, reward, terminal, ends, next_obs = map(np.concatenate, zip(*parts, strict=True))
    spaces = (seen, dataset.action_space)
    return from_rows(obs, action, reward, terminal, {"episode ends": ends}, spaces, next_obs)


def _numbers(name: str, values: Any) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"the rows of {name} differ in length") from error
    if array.dtype.kind not in "biuf" or array.ndim == 0 or len(array) < 2:
        raise InputError(f"{name} must be an array of numbers, with two or more rows")
    return array
