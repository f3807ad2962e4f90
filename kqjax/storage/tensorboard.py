"""A callback that writes rows of metrics for TensorBoard.

tensorboardX's writers hold files open and queue their events, so a kill would lose the newest. Here
it only encodes them, and each row is appended to its file at once.
"""

import hashlib
import math
import re
import struct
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
        self._checksum = optional("tensorboardX.record_writer", "tensorboard").masked_crc32c
        self._folder = Path(folder).expanduser() / BOARD
        self._file = f"events.out.tfevents.{time.time_ns()}"  # TensorBoard reads them in order

    def __call__(self, row: dict[str, Any]) -> None:
        path, events = self._folder / _job_name(row) / self._file, []
        stamp = {"wall_time": time.time(), "step": row["step"]}
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            # A start drops the points from its step on, which a killed run may have left.
            start = self._events.SessionLog(status=self._events.SessionLog.START)
            events = [{"file_version": "brain.Event:2"}, {"session_log": start}]
        scalars = [{"tag": name, "simple_value": row[name]} for name in COLUMNS[2:]]
        events.append(
            {"summary": {"value": [x for x in scalars if math.isfinite(x["simple_value"])]}}
        )
        with open(path, "ab") as file:
            file.write(b"".join(self._record(self._events.Event(**stamp, **x)) for x in events))

    def _record(self, event: Any) -> bytes:
        """TFRecord's frame: the length and the content, each followed by its checksum."""
        content = event.SerializeToString()
        parts = (struct.pack("<Q", len(content)), content)
        return b"".join(part + struct.pack("<I", self._checksum(part)) for part in parts)


def _job_name(row: dict[str, Any]) -> str:
    whole = ",".join(f"{name}={x}" for name, x in row.items() if name not in COLUMNS[1:])
    name = re.sub(r"[^\w.,=+-]", "", whole)
    if len(name) <= _LONGEST_NAME:
        return name
    return f"{name[: _LONGEST_NAME - 9]}-{hashlib.sha256(whole.encode()).hexdigest()[:8]}"
