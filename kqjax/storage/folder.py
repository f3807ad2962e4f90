"""The run folder. The checkpoint is the run; the other files are written from it."""

import contextlib
import csv
import io
import json
import os
import warnings
from pathlib import Path
from typing import Any

import filelock
import tomli_w

from kqjax.config import retired
from kqjax.config.config import specs
from kqjax.core.errors import InputError, TrainingWarning
from kqjax.core.text import read_toml
from kqjax.storage import checkpoint
from kqjax.storage.checkpoint import Record
from kqjax.storage.files import make_folder, write_atomically

COLUMNS = (
    "seed",
    "step",
    "train_return",
    "eval_return",
    "bellman_error",
    "model_order",
    "normalized_bellman_error",
    "train_loss",
    "overflows",
)
CHECKPOINT, CONFIG, METRICS, SUMMARY = FILES = (
    "checkpoint.safetensors",
    "config.toml",
    "metrics.csv",
    "summary.json",
)
BOARD = "tensorboard"
FIT = "fit.json"  # marks the folder of a fit, which is no run
SWEEP = "sweep.json"  # marks that of a sweep with a run folder in it for each program


class Folder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self._lock = filelock.FileLock(self.path / ".lock")
        self._stale: set[str] = set()

    def claim(self) -> None:
        """Become the only writer. The system frees the lock if this process dies."""
        try:
            make_folder(self.path)
            self._lock.acquire(blocking=False)
        except filelock.Timeout as error:
            raise InputError(f"another process is training in {self.path}") from error
        except OSError as error:
            raise InputError(f"cannot use {self.path} as a run folder: {error.strerror}") from error

    def release(self) -> None:
        self._lock.release()

    def refuse_if_taken(self) -> None:
        for name in (*FILES, FIT, SWEEP):
            if (self.path / name).exists():
                raise InputError(
                    f"{self.path} already holds {name}. Resume it, choose another folder, "
                    "or ask to overwrite"
                )

    def require_run(self) -> None:
        if not (self.path / CHECKPOINT).is_file():
            hint = ". It holds a fit, which load_policy opens" if (self.path / FIT).exists() else ""
            raise InputError(f"{self.path} is not a run folder: it has no {CHECKPOINT}{hint}")

    def load(self) -> Record:
        self.require_run()
        return checkpoint.load(self.path / CHECKPOINT)

    def refuse_if_edited(self, record: Record) -> None:
        """An edit of config.toml would be ignored and then overwritten, so it is an error."""
        if not (self.path / CONFIG).exists():
            return
        written = read_toml(self.path / CONFIG)
        if written.get("rule") == "auto" and record.choice:  # it was left behind by the choice
            written = {name: x for name, x in written.items() if name in record.chosen}
            written.pop("rule", None)
        elif not record.retired:
            written = retired.upgraded(written)
        settings = _without_none(record.retired or record.settings)
        # A file from an earlier release lacks the newer settings.
        for name in written:
            # A run killed while it was being extended has the older total in config.toml.
            older = (
                name == "steps"
                and isinstance(written[name], int)
                and written[name] < settings[name]
            )
            is_idle = name not in settings and name not in specs(record.settings["rule"])
            if written[name] != settings.get(name) and not (older or is_idle):
                raise InputError(
                    f"{name} in {self.path / CONFIG} is not what the run was trained with. "
                    "Undo the edit, or train a new run from that file. "
                    "To extend this one, give resume the steps"
                )

    def clear_views(self) -> None:
        for name in (CONFIG, METRICS, SUMMARY, FIT, SWEEP):
            with contextlib.suppress(OSError):  # `save` will say so
                (self.path / name).unlink(missing_ok=True)
        for events in self.path.glob(f"{BOARD}/seed=*/events.out.tfevents.*"):
            with contextlib.suppress(OSError):
                events.unlink()
                events.parent.rmdir()  # once it is empty

    def save(self, record: Record, summary: dict[str, Any]) -> None:
        """Only the checkpoint is worth stopping for. The next save tries the others again."""
        checkpoint.save(self.path / CHECKPOINT, record)
        views = {CONFIG: tomli_w.dumps(_without_none(record.settings)), METRICS: _csv(record)}
        self.write_views(views | {SUMMARY: json.dumps(summary, indent=1) + "\n"})

    def write_views(self, views: dict[str, str]) -> None:
        for name, text in views.items():
            try:
                write_atomically(self.path / name, text.encode(), waits=())
                self._stale.discard(name)
            except OSError as error:
                if name not in self._stale:
                    message = (
                        f"{error.strerror}, and training goes on. If another program has it open, "
                        "close it: the next save, or a resume, brings it up to date"
                    )
                    warnings.warn(message, TrainingWarning, stacklevel=2)
                self._stale.add(name)


def _without_none(table: dict[str, Any]) -> dict[str, Any]:
    """TOML has no word for None, which an environment's argument may be."""
    return {
        name: _without_none(value) if isinstance(value, dict) else value
        for name, value in table.items()
        if value is not None
    }


def _csv(record: Record) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*COLUMNS, *record.grid])
    for job, (point, _) in enumerate(record.jobs if record.metrics else []):
        for row in zip(*(record.metrics[name][job] for name in COLUMNS), strict=True):
            writer.writerow([*map(str, row), *point.values()])
    return text.getvalue()
