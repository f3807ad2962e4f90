"""A callback that writes rows of metrics for TensorBoard."""

import math
import re
from pathlib import Path
from typing import Any

from kqjax.core.errors import optional
from kqjax.storage.folder import COLUMNS


class Board:
    """One TensorBoard run for each job, under ``folder``/tensorboard."""

    def __init__(self, folder: str) -> None:
        self._library = optional("tensorboardX", "tensorboard")
        self._folder = Path(folder).expanduser() / "tensorboard"
        self._writers: dict[str, Any] = {}

    def __call__(self, row: dict[str, Any]) -> None:
        job = ",".join(f"{name}={x}" for name, x in row.items() if name not in COLUMNS[1:])
        if job not in self._writers:
            # Points from here on are left over from a run that was overwritten or killed.
            place = str(self._folder / re.sub(r"[^\w.,=+-]", "", job))
            self._writers[job] = self._library.SummaryWriter(place, purge_step=row["step"])
        for name in COLUMNS[2:]:
            if math.isfinite(row[name]):
                self._writers[job].add_scalar(name, row[name], row["step"])
        self._writers[job].flush()

    def close(self) -> None:
        for writer in self._writers.values():
            writer.close()
