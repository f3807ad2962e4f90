"""A callback that writes rows of metrics for TensorBoard.

tensorboardX's writers hold files open and queue their events, so a kill would lose the newest. So
each row gets a small file of its own, which is closed at once.
"""

import contextlib
import hashlib
import math
import re
import time
from pathlib import Path
from typing import Any

from kqjax.core.errors import optional
from kqjax.storage.folder import BOARD, COLUMNS

_LONGEST_NAME = 100  # file systems allow 255 bytes, and Windows 260 letters for a whole path


class Board:
    """One TensorBoard run for each job, under ``folder``/tensorboard."""

    def __init__(self, folder: str) -> None:
        self._events = optional("tensorboardX.proto.event_pb2", "tensorboard")
        self._writer = optional("tensorboardX.record_writer", "tensorboard").RecordWriter
        self._folder = Path(folder).expanduser() / BOARD
        self._started: set[Path] = set()

    def __call__(self, row: dict[str, Any]) -> None:
        folder = self._folder / _job_name(row)
        events: list[dict[str, Any]] = [{"file_version": "brain.Event:2"}]
        stamp = {"wall_time": time.time(), "step": row["step"]}
        if folder not in self._started:
            self._started.add(folder)
            folder.mkdir(parents=True, exist_ok=True)
            # A start drops the points from its step on, which a killed run may have left.
            start = self._events.SessionLog(status=self._events.SessionLog.START)
            events.append({"session_log": start})
        scalars = [{"tag": name, "simple_value": row[name]} for name in COLUMNS[2:]]
        events.append(
            {"summary": {"value": [x for x in scalars if math.isfinite(x["simple_value"])]}}
        )
        path = folder / f"events.out.tfevents.{time.time_ns()}"  # TensorBoard reads them in order
        with contextlib.closing(self._writer(str(path))) as file:
            for event in events:
                file.write(self._events.Event(**stamp, **event).SerializeToString())


def _job_name(row: dict[str, Any]) -> str:
    whole = ",".join(f"{name}={x}" for name, x in row.items() if name not in COLUMNS[1:])
    name = re.sub(r"[^\w.,=+-]", "", whole)
    if len(name) <= _LONGEST_NAME:
        return name
    return f"{name[: _LONGEST_NAME - 9]}-{hashlib.sha256(whole.encode()).hexdigest()[:8]}"
