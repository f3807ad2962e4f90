"""The one way in for logs of every kind."""

import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from kqjax.core.errors import InputError, reading, told
from kqjax.logs import arrays, screening, tables, transitions
from kqjax.logs.log import NAME, Log

# In a folder, the later kinds may be notes.
_TABLES = ((".csv", ".tsv", ".parquet"), (*tables.WORKBOOKS, ".mat"), (".txt", ".dat", ".log"))


def read_log(
    source: Any,
    *,
    observations: Sequence[str] | None = None,
    actions: Sequence[str] | None = None,
    reward: str | None = None,
    track: Mapping[str, float | str] | None = None,
    effort: float = 0.0,
    moves: float | None = None,
    episode: str | None = None,
    time: str | Literal[False] | None = None,
    terminal: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    action_space: Any = None,
) -> Log:
    """Transitions for ``fit`` and ``estimate``. Print the result to see what was left out.

    Args:
        source: a table, whose columns must be named: a data frame, a CSV, Parquet or MATLAB file,
            a workbook, or a list or folder of those, with a run in each. Or arrays in the D4RL
            layout (``.npz``, HDF5 or a dict), or a Minari data set, its folder, or ``"minari:ID"``.
        observations, actions: the columns of sₜ, and of the action then taken.
        reward: the column of that action's reward, or a formula over the columns.
        track: for each column that is to follow a set point, that value or its column. Each set
            point becomes an observation, after the others.
        effort, moves: weights on the squares of the actions, and of their changes. ``moves`` is
            0.01 with ``track``, and else 0.
        episode: a column that changes with each episode.
        time: the column that orders the rows, and shows their gaps and their rate. By default, one
            that plainly holds the time. False uses none.
        terminal: a column that is true where the row's action ended the episode for good.
        encoding, decimal: for a file that leaves them unclear, such as ``"cp1252"`` and ``","``.
        action_space: a Gymnasium space. By default, the smallest one that holds the actions.

    Raises:
        InputError: if the log cannot be read, or could be read in two ways.

    Returns:
        A log with the arrays ``observations``, ``actions``, ``rewards``, ``next_observations`` and
        ``terminated``, the counts ``left_out``, and the ``sample_time``.

    >>> import pandas as pd
    >>> frame = pd.DataFrame({"x": [1.0, 0.5, 0.75], "u": [-0.5, 0.25, 0.0]})
    >>> read_log(frame, observations=["x"], actions=["u"], reward="-abs(x)").rewards
    array([-1. , -0.5])
    """
    marks = [x if x is None or x is False else str(x) for x in (episode, time, terminal)]
    columns = (_names(observations), _names(actions), reward, track or {})
    source = located(source)
    with told() as said, reading(source if isinstance(source, str | Path) else NAME):
        if is_a_table(source):
            names = [*columns[0], *columns[1], *(x for x in marks if x)]
            found = tables.read(source, names, encoding, decimal)
            log = transitions.read(found, *columns, effort, moves, marks, action_space)
        elif any(columns) or any(marks) or effort or moves:
            raise InputError("this kind of log names its own arrays, so it takes no column names")
        else:
            log = arrays.read(source, action_space)
        if sum(log.left_out.values()) > len(log):
            screening.say(f"most rows were left out: {log}")
    return dataclasses.replace(log, warnings=tuple(said))


def located(source: Any) -> Any:
    """``source``, with a path checked, and a folder of runs listed."""
    if isinstance(source, list | tuple):
        found = [x for y in map(located, source) for x in (y if isinstance(y, list) else [y])]
        if not found or (len(found) > 1 and not all(map(is_a_table, found))):
            raise InputError("several logs can be joined only if they are one or more tables")
        return found if len(found) > 1 else found[0]
    if not isinstance(source, str | os.PathLike) or str(source).startswith(arrays.MINARI):
        return source
    if not (path := Path(source).expanduser()).exists():
        raise InputError(f"cannot read {path}: there is no such file")
    files = [x for x in path.glob("*") if x.is_file() and not x.name.startswith((".", "~$"))]
    for suffixes in _TABLES:
        if runs := [x for x in files if x.suffix.lower() in suffixes]:
            return sorted(runs, key=lambda x: re.sub(r"\d+", lambda n: n[0].zfill(20), x.name))
    return path


def is_a_table(source: Any) -> bool:
    if isinstance(source, Path):
        return source.is_file() and source.suffix.lower() not in (".npz", *arrays.HDF5)
    return isinstance(source, list) or hasattr(source, "columns")


def _names(names: Any) -> list[str]:
    listed = [] if names is None else [names] if isinstance(names, str | int) else names
    return list(map(str, listed))
