"""The one way in for logs of every kind."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from kqjax.core.errors import InputError, TrainingWarning
from kqjax.logs import arrays, table
from kqjax.logs.log import Log, refuse_if_large

_MINARI = "minari:"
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
    episode: str | None = None,
    time: str | None = None,
    terminal: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    action_space: Any = None,
) -> Log:
    """Transitions for ``fit`` and ``estimate``. Print the result to see what was left out.

    ``source`` is a CSV file or a data frame, whose columns must be named; a ``.npz`` file, an HDF5
    file or a dict in the D4RL layout; or a Minari data set, its folder, or ``"minari:ID"``.

    Args:
        observations, actions, reward: the columns of sₜ, of the action then taken, and its reward.
        episode, time: columns that tell where the next row does not follow from this one.
        terminal: a column that is true where the row's action ended the episode for good.
        encoding, decimal: for a file that leaves them unclear, such as ``"cp1252"`` and ``","``.
        action_space: a Gymnasium space. By default, the smallest one that holds the actions.
    """
    named = (observations, actions, reward, episode, time, terminal)
    if isinstance(source, str) and source.startswith(_MINARI):
        source = arrays.open_minari(source.removeprefix(_MINARI))
    elif isinstance(source, str | os.PathLike):
        source = Path(source).expanduser()
        if not source.exists():
            raise InputError(f"cannot read {source}: there is no such file")
        source = arrays.open_minari(source) if source.is_dir() else source
    if reader := _array_reader(source):
        if any(name is not None for name in named):
            raise InputError("this kind of log names its own arrays, so it takes no column names")
        log = reader(source, action_space)
    else:
        if not (observations and actions and reward is not None):
            raise InputError("name the table's columns: observations, actions and reward")
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal must be . or , and not {decimal!r}")
        columns = table.Columns(
            _names(observations), _names(actions), reward, episode, time, terminal
        )
        if both := set(columns.observations) & set(columns.actions):
            raise InputError(f"'{both.pop()}' cannot be both an observation and an action")
        if isinstance(source, Path):
            log = table.read_csv(source, columns, encoding, decimal, action_space)
        else:
            log = table.from_frame(source, columns, decimal, action_space)
    if sum(log.left_out.values()) > len(log):
        warnings.warn(f"most rows were left out: {log}", TrainingWarning, stacklevel=2)
    return log


def _names(names: Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(map(str, names))


def _array_reader(source: Any) -> Any:
    """None for a table."""
    if hasattr(source, "iterate_episodes"):
        return lambda dataset, _: arrays.from_minari(dataset)
    if hasattr(source, "columns"):
        return None
    if isinstance(source, Mapping):
        return arrays.from_d4rl
    if not isinstance(source, Path):
        raise InputError(f"a {type(source).__name__} is not a log: give a path or a data frame")
    if source.suffix.lower() == ".npz":
        return arrays.read_npz
    if source.suffix.lower() in (".h5", ".hdf5", ".hdf"):
        return arrays.read_hdf5
    refuse_if_large(source, size=source.stat().st_size)
    with open(source, "rb") as file:
        start = file.read(4)
    if start[:2] in _NOT_TEXT and not start.decode("latin-1").isprintable():
        raise InputError(f"{source} is {_NOT_TEXT[start[:2]]}. Save it as CSV")
    return None
