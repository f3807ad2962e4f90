"""Logs that are already arrays: in memory, in the D4RL layout, or in a Minari data set."""

import itertools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kqjax.core.errors import InputError, optional
from kqjax.envs.read_spaces import read_spaces
from kqjax.envs.spaces import Numbers
from kqjax.logs import screening
from kqjax.logs.log import NAME, Log, from_rows, refuse_if_large

MINARI, HDF5 = "minari:", (".h5", ".hdf5", ".hdf")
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


def read(source: Any, action_space: Any) -> Log:
    if isinstance(source, Mapping):
        return _d4rl(source, action_space, NAME)
    if isinstance(source, str):  # nothing is downloaded
        source = optional("minari", "logs").load_dataset(source.removeprefix(MINARI), False)
    elif isinstance(source, Path) and source.is_dir():
        folder = source / "data" if (source / "data").is_dir() else source
        source = optional("minari", "logs").MinariDataset(folder)
    if hasattr(source, "iterate_episodes"):
        return _minari(source, action_space)
    if not isinstance(source, Path):
        raise InputError(f"a {type(source).__name__} is not a log: give a path, a frame or a dict")
    if source.suffix.lower() in HDF5:
        with optional("h5py", "logs").File(source, "r") as file:
            if "episode_0" in file:
                raise InputError(f"{source} is part of a Minari data set. Give its folder")
            found = {key: x for key, x in file.items() if hasattr(x, "nbytes")}
            return _d4rl(found, action_space, source)
    with open(source, "rb") as stream, np.lib.npyio.NpzFile(stream) as file:
        assert file.zip is not None
        refuse_if_large(source, size=sum(item.file_size for item in file.zip.infolist()))
        return _d4rl(file, action_space, source)


def _d4rl(found: Mapping[str, Any], action_space: Any, name: Any) -> Log:
    """``found`` may read an array only when it is asked for."""
    if "observations_0" in found:
        found = _joined_episodes(found, name)
    roles = _roles([str(key) for key in found], name)
    for key in _NEEDED:
        if key not in roles:
            raise InputError(f"{name} has no array '{key}'. It has: {', '.join(map(str, found))}")
    wanted = [found[key] for key in roles.values()]
    refuse_if_large(name, np.size(wanted[2]), sum(getattr(x, "nbytes", 0) for x in wanted))
    data = {role: _numbers(key, x) for (role, key), x in zip(roles.items(), wanted, strict=True)}
    count = len(data["observations"])
    for role in ("episodes", "starts"):
        if role in data and data[role].size != count:
            screening.say(f"'{roles[role]}' has no value for each row, so it is not used")
            del data[role]
    obs, sizes = data["observations"], {data["rewards"].size, *map(len, data.values())}
    if sizes != {count} or data.get("next_observations", obs).shape != obs.shape:
        shapes = ", ".join(f"{key} {x.shape}" for key, x in data.items())
        raise InputError(f"the arrays must have one row a transition, not the shapes {shapes}")
    if not data.keys() - set(_NEEDED):
        raise InputError(
            f"{name} has none of {', '.join(_OPTIONAL)}, so its episodes cannot be told apart. "
            "If it is one episode, add timeouts that are all false"
        )
    count -= screening.padding(list(data.values()))
    return _transitions({role: x[:count] for role, x in data.items()}, roles, action_space)


def _transitions(data: dict[str, np.ndarray], roles: dict[str, str], action_space: Any) -> Log:
    zeros, obs = np.zeros(len(data["rewards"])), data["observations"]
    terminal, timeouts = (data.get(x, zeros).ravel() for x in ("terminals", "timeouts"))
    if not np.isin([terminal, timeouts], (0, 1)).all():
        raise InputError("terminal and timeout flags must hold only true and false")
    # A replay buffer's flag is also set at the time limit, where the task would have gone on.
    key, lengths = roles.get("terminals"), np.diff(np.flatnonzero(terminal), prepend=-1)
    if timeouts.sum() > 1 and terminal[timeouts == 1].all():
        screening.say(f"'{key}' is set at every timeout, so there it is taken for the time limit")
        terminal = np.where(timeouts, 0, terminal)
    elif "timeouts" not in data and len(lengths) > 2 and lengths.min() == lengths.max() > 1:
        screening.say(
            f"'{key}' is set every {lengths[0]} rows, and is taken to mean that nothing follows. "
            "If it marks a time limit, call it timeouts"
        )
    episodes, starts = (data.get(x, zeros).ravel() for x in ("episodes", "starts"))
    ends = (timeouts == 1) | (np.roll(episodes, -1) != episodes) | (np.roll(starts, -1) != 0)
    if "next_observations" in data:
        ends[:-1] |= (data["next_observations"][:-1] != obs[1:]).reshape(len(obs) - 1, -1).any(1)

    obs, action, next_obs = (
        screening.screened_table(data.get(x), x, x != "actions")
        for x in ("observations", "actions", "next_observations")
    )
    rewards = screening.screened_rewards(data["rewards"].ravel(), "rewards", terminal)
    spaces = (Numbers.unbounded(obs.shape[1:]), action_space)
    return from_rows(obs, action, rewards, terminal, {"episode ends": ends}, spaces, next_obs)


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


def _minari(dataset: Any, action_space: Any) -> Log:
    """An episode has one more observation than actions."""
    refuse_if_large(NAME, dataset.total_steps)
    seen, done = read_spaces(NAME, dataset.observation_space, dataset.action_space, 1.0)
    parts, given = [], dataset.action_space if action_space is None else action_space
    if read_spaces(NAME, given, given, 1.0)[1].domain != done.domain:
        raise InputError(f"action_space is {given}, but the data set has {dataset.action_space}")
    for episode in dataset.iterate_episodes():
        obs, count = seen.flatten(episode.observations, np), len(episode.rewards)
        if len(obs) not in (count, count + 1):
            raise InputError(f"episode {episode.id} has {len(obs)} observations, {count} actions")
        # Without its last observation, the last step is a row with a missing value.
        after = np.vstack([obs[1:], np.full((count + 1 - len(obs), obs.shape[1]), np.nan)])
        after[-1] = obs[-1] if episode.terminations[-1] else after[-1]
        last = np.arange(count) == count - 1
        own = (episode.actions, episode.rewards, episode.terminations)
        parts.append((obs[:count], *own, last, after))
    if not isinstance(done, Numbers) or not parts:
        raise InputError("a Minari data set needs episodes, and actions that are one array")
    obs, action, reward, terminal, ends, next_obs = map(np.concatenate, zip(*parts, strict=True))
    spaces = (seen, dataset.action_space)
    return from_rows(obs, action, reward, terminal, {"episode ends": ends}, spaces, next_obs)


def _numbers(name: str, values: Any) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or array.ndim == 0 or len(array) < 2:
        raise InputError(f"{name} must be an array of numbers, with two or more rows")
    return array
