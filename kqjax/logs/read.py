"""The one way in for logs of every kind."""

import dataclasses
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from kqjax.core.errors import InputError, TrainingWarning, told
from kqjax.core.settings import number
from kqjax.logs import arrays, sheets, table
from kqjax.logs.formula import refuse_if_long
from kqjax.logs.log import Log, refuse_if_large
from kqjax.logs.samples import Marks

_MINARI = "minari:"
_TABLES = ((".csv", ".tsv", ".parquet"), (".txt", ".dat", ".log"))  # the second may be notes
_NOT_TEXT = {
    b"PK": "a workbook or an archive",
    b"\xd0\xcf": "a workbook",
    b"\x1f\x8b": "compressed",
}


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
    time: str | None = None,
    terminal: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    action_space: Any = None,
) -> Log:
    """Transitions for ``fit`` and ``estimate``. Print the result to see what was left out.

    Args:
        source: a table, whose columns must be named: a data frame, a CSV or Parquet file, or a list
            or a folder of those, with a run in each. Or arrays: a ``.npz`` file, an HDF5 file or a
            dict in the D4RL layout, a Minari data set, its folder, or ``"minari:ID"``.
        observations, actions: the columns of sₜ, and of the action then taken.
        reward: the column of that action's reward, or a formula over the columns.
        track: for each column that is to follow a set point, that value or its column. Each set
            point becomes an observation, after the others.
        effort, moves: weights on the squares of the actions, and of their changes. ``moves`` is
            0.01 with ``track``, and else 0.
        episode, time: columns that tell where the next row does not follow from this one.
        terminal: a column that is true where the row's action ended the episode for good.
        encoding, decimal: for a file that leaves them unclear, such as ``"cp1252"`` and ``","``.
        action_space: a Gymnasium space. By default, the smallest one that holds the actions.

    Raises:
        InputError: if the log cannot be read, or could be read in two ways.

    Returns:
        A log with the arrays ``observations``, ``actions``, ``rewards``, ``next_observations`` and
        ``terminated``, and the counts ``left_out``.

    >>> import pandas as pd
    >>> frame = pd.DataFrame({"x": [1.0, 0.5, 0.75], "u": [-0.5, 0.25, 0.0]})
    >>> read_log(frame, observations=["x"], actions=["u"], reward="-abs(x)").rewards
    array([-1. , -0.5])
    """
    with told() as said:
        source, marks = located(source), Marks(episode, time, terminal)
        if reader := array_reader(source):
            if (
                any(x is not None for x in (observations, actions, reward, track, moves, *marks))
                or effort
            ):
                raise InputError(
                    "this kind of log names its own arrays, so it takes no column names"
                )
            log = reader(source, action_space)
        else:
            if not (observations and actions):
                raise InputError(
                    "name the table's columns: observations, actions, and a reward or a goal"
                )
            if reward is None and not track:
                raise InputError(
                    "say what the controller is for: name a reward column, give the reward "
                    "as a formula over the columns, or track a set point"
                )
            if track is not None and not isinstance(track, Mapping):
                raise InputError('track maps columns to set points, such as {"T": 45}')
            if decimal not in (None, ".", ","):
                raise InputError(f"decimal must be . or , and not {decimal!r}")
            refuse_if_long(str(reward))
            request = table.Request(
                _names(observations),
                _names(actions),
                None if reward is None else str(reward),
                {str(name): x for name, x in (track or {}).items()},
                number("effort", effort, float, "[0, inf)"),
                None if moves is None else number("moves", moves, float, "[0, inf)"),
                marks,
            )
            if both := {*request.observations, *request.track} & set(request.actions):
                raise InputError(f"'{both.pop()}' cannot be both an observation and an action")
            log = table.read(
                sheets_of(source, request.names, encoding), request, decimal, action_space
            )
        if sum(log.left_out.values()) > len(log):
            warnings.warn(f"most rows were left out: {log}", TrainingWarning, stacklevel=2)
    return dataclasses.replace(log, warnings=tuple(said))


def located(source: Any) -> Any:
    """``source``, with a path checked, a Minari data set opened, and a folder of runs listed."""
    if isinstance(source, list | tuple):
        found = [
            x for part in map(located, source) for x in (part if isinstance(part, list) else [part])
        ]
        if not found or (len(found) > 1 and any(map(array_reader, found))):
            raise InputError("several logs can be joined only if they are one or more tables")
        return found if len(found) > 1 else found[0]
    if isinstance(source, str) and source.startswith(_MINARI):
        return arrays.open_minari(source.removeprefix(_MINARI))
    if not isinstance(source, str | os.PathLike):
        return source
    path = Path(source).expanduser()
    if not path.exists():
        raise InputError(f"cannot read {path}: there is no such file")
    if not path.is_dir():
        return path
    files = [x for x in path.iterdir() if x.is_file() and not x.name.startswith((".", "~$"))]
    for suffixes in _TABLES:
        if runs := [x for x in files if x.suffix.lower() in suffixes]:
            return sorted(runs, key=lambda x: re.sub(r"\d+", lambda n: n[0].zfill(20), x.name))
    return arrays.open_minari(path)


def sheets_of(source: Any, names: Sequence[str], encoding: str | None) -> list[sheets.Sheet]:
    def one(part: Any) -> sheets.Sheet:
        if not isinstance(part, Path):
            return sheets.of_frame(part)
        refuse_if_large(part, size=part.stat().st_size)
        with open(part, "rb") as file:
            start = file.read(4)
        if start == b"PAR1":
            return sheets.of_parquet(part)
        if start[:2] in _NOT_TEXT and not start.decode("latin-1").isprintable():
            raise InputError(f"{part} is {_NOT_TEXT[start[:2]]}. Save it as CSV")
        return sheets.of_csv(part, names, encoding)

    return list(map(one, source if isinstance(source, list) else [source]))


def _names(names: Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(map(str, names))


def array_reader(source: Any) -> Any:
    """None for a table."""
    if hasattr(source, "iterate_episodes"):
        return lambda dataset, _: arrays.from_minari(dataset)
    if hasattr(source, "columns") or isinstance(source, list):
        return None
    if isinstance(source, Mapping):
        return arrays.from_d4rl
    if not isinstance(source, Path):
        raise InputError(f"a {type(source).__name__} is not a log: give a path or a data frame")
    if source.suffix.lower() == ".npz":
        return arrays.read_npz
    if source.suffix.lower() in (".h5", ".hdf5", ".hdf"):
        return arrays.read_hdf5

    return None
