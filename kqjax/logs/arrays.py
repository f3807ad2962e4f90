"""Logs that are already arrays: in memory, in the D4RL layout, or in a Minari data set."""

import itertools
import math
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kqjax.core.errors import InputError, first_line, optional
from kqjax.envs.read_spaces import read_spaces
from kqjax.envs.spaces import Numbers
from kqjax.logs import screening
from kqjax.logs.log import NAME, Log, from_rows, refuse_if_large

_NEEDED = ("observations", "actions", "rewards")
_OPTIONAL = ("next_observations", "terminals", "timeouts")
# Other libraries' names for them, without case and punctuation.
_NAMES = {
    "observations": re.compile(r"obs|observations?|states?"),
    "actions": re.compile(r"acts?|actions?"),
    "rewards": re.compile(r"rews?|rewards?"),
    "next_observations": re.compile(r"(next|new)(obs|observations?|states?)|(obs|state)(next|2)"),
    "terminals": screening.TERMINAL,
    "timeouts": screening.TIMEOUT,
    "episodes": screening.EPISODE,
    "starts": re.compile(r"episodestarts?|(is)?first"),
}
_SUSPECT = re.compile(r"next|done|termin|trunc|timeout|episode|mask|discount|reset")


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
    return _from_arrays(arrays, action_space, NAME)


def from_d4rl(found: Mapping[str, Any], action_space: Any, name: Any = NAME) -> Log:
    """``found`` may read an array only when it is asked for."""
    if "observations_0" in found:
        found = _joined_episodes(found, name)
    roles = _roles([str(key) for key in found], name)
    for key in _NEEDED:
        if key not in roles:
            raise InputError(f"{name} has no array '{key}'. It has: {', '.join(map(str, found))}")
    rewards = found[roles["rewards"]]
    refuse_if_large(name, np.shape(rewards)[0] if np.ndim(rewards) else 0)
    data = {role: _numbers(key, found[key]) for role, key in roles.items()}
    count = len(data["observations"])
    ends = [data.pop("timeouts").ravel()] if "timeouts" in data else []
    for role in data.keys() & {"episodes", "starts"}:
        marks = data.pop(role).ravel()
        if len(marks) != count:
            screening.say(f"'{roles[role]}' has no value for each row, so it is not used")
        else:
            ends.append(np.roll(marks, -1) != (marks if role == "episodes" else 0))
    if ends:
        data["timeouts"] = ends[0] if len(ends[0]) != count else np.max(ends, axis=0)
    if "terminals" in data and data["terminals"].size == count:
        flags = data["terminals"].ravel()
        data |= _without_time_limits(roles["terminals"], flags, data.get("timeouts"), roles)
    if "next_observations" not in data and data["observations"].ndim == 2:
        labels = [f"observations[{i}]" for i in range(data["observations"].shape[1])]
        data["observations"] = screening.without_error_codes(data["observations"], labels)
    return _from_arrays(data, action_space, name)


def _roles(keys: list[str], name: Any) -> dict[str, str]:
    """The key that holds each part of a log. Of several, the usual name or the most exact wins."""
    roles = {}
    for role, pattern in _NAMES.items():
        found = [key for key in keys if pattern.fullmatch(screening.key(key))]
        if found:
            roles[role] = min(found, key=lambda key: (key != role, "done" in key.lower()))
    for key in keys:
        if key not in roles.values() and _SUSPECT.search(screening.key(key)):
            screening.say(
                f"{name} has '{key}', which may mark episodes or next states, and is not used. If "
                f"it does, call it one of {', '.join(_OPTIONAL)}"
            )
    return roles


def _without_time_limits(
    key: str, flags: np.ndarray, timeouts: np.ndarray | None, roles: dict[str, str]
) -> dict[str, np.ndarray]:
    """A replay buffer's flag is also set at the time limit, where the task would have gone on."""
    if timeouts is None or "timeouts" not in roles:
        lengths = np.diff(np.flatnonzero(flags), prepend=-1)
        if len(lengths) > 2 and np.ptp(lengths) == 0 and lengths[0] > 1:
            screening.say(
                f"'{key}' is set every {lengths[0]} rows, and is taken to mean that "
                "nothing follows. If it marks a time limit, call it timeouts"
            )
        return {}
    if (
        len(timeouts) != len(flags)
        or np.sum(timeouts == 1) < 2
        or not np.all(flags[timeouts == 1] == 1)
    ):
        return {}
    screening.say(f"'{key}' is set at every timeout, so there it is taken for the time limit")
    return {"terminals": np.where(timeouts == 1, 0, flags)}


def _joined_episodes(found: Mapping[str, Any], name: Any) -> dict[str, np.ndarray]:
    """From d3rlpy's layout, with arrays of their own for each episode."""
    parts = []
    for i in itertools.takewhile(lambda i: f"observations_{i}" in found, itertools.count()):
        if missing := [key for key in _NEEDED if f"{key}_{i}" not in found]:
            raise InputError(f"episode {i} of {name} has no {missing[0]}")
        part = {key: np.asarray(found[f"{key}_{i}"]) for key in _NEEDED}
        last = np.arange(len(part["rewards"])) == len(part["rewards"]) - 1
        ended = bool(np.asarray(found.get(f"terminated_{i}", False)))
        parts.append(part | {"terminals": last & ended, "timeouts": last & (not ended)})
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def _from_arrays(data: dict[str, np.ndarray], action_space: Any, name: Any) -> Log:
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
            return from_d4rl(file, action_space, path)
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy each have their own
        raise InputError(f"cannot read {path} as a NumPy archive: {first_line(error)}") from error


def read_hdf5(path: Path, action_space: Any) -> Log:
    h5py = optional("h5py", "logs")
    try:
        with h5py.File(path, "r") as file:
            if "episode_0" in file:
                raise InputError(f"{path} is part of a Minari data set. Give its folder")
            found = {key: x for key, x in file.items() if isinstance(x, h5py.Dataset)}
            wanted = [x for key, x in found.items() if any(y.match(key) for y in _NAMES.values())]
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
        obs, count = seen.flatten(episode.observations, np), len(episode.rewards)
        if len(obs) not in (count, count + 1):
            raise InputError(
                f"episode {episode.id} has {len(obs)} observations for {count} actions"
            )
        # Without its last observation, the last step is a row with a missing value.
        after = np.vstack([obs[1:], np.full((count + 1 - len(obs), obs.shape[1]), np.nan)])
        after[-1] = obs[-1] if episode.terminations[-1] else after[-1]
        last = np.arange(count) == count - 1
        parts.append(
            (obs[:count], episode.actions, episode.rewards, episode.terminations, last, after)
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
