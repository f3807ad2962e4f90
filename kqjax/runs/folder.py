"""The run folder. The checkpoint is the run; the other files are written from it."""

import csv
import io
import json
import os
from pathlib import Path

import filelock
import tomli_w

from kqjax.configuration import read_toml
from kqjax.errors import InputError
from kqjax.runs import checkpoint, summary
from kqjax.runs.checkpoint import Record
from kqjax.runs.files import write_atomically

CHECKPOINT, CONFIG, METRICS, SUMMARY = FILES = (
    "checkpoint.safetensors",
    "config.toml",
    "metrics.csv",
    "summary.json",
)


class Folder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self._lock = filelock.FileLock(self.path / ".lock")

    def claim(self) -> None:
        """Become the only writer. The system frees the lock if this process dies."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock.acquire(blocking=False)
        except filelock.Timeout as error:
            raise InputError(f"another process is training in {self.path}") from error
        except OSError as error:
            raise InputError(f"cannot use {self.path} as a run folder: {error.strerror}") from error

    def release(self) -> None:
        self._lock.release()

    def refuse_if_taken(self) -> None:
        for name in FILES:
            if (self.path / name).exists():
                raise InputError(
                    f"{self.path} already holds {name}. Resume it, choose another folder, "
                    "or ask to overwrite"
                )

    def require_run(self) -> None:
        if not (self.path / CHECKPOINT).is_file():
            raise InputError(f"{self.path} is not a run folder: it has no {CHECKPOINT}")

    def load(self) -> Record:
        self.require_run()
        return checkpoint.load(self.path / CHECKPOINT)

    def refuse_if_edited(self, record: Record) -> None:
        """An edit of config.toml would be ignored and then overwritten, so it is an error."""
        if not (self.path / CONFIG).exists():
            return
        written = read_toml(self.path / CONFIG)
        for name in sorted(written.keys() | record.settings.keys()):
            # A run killed while it was being extended has the older total in config.toml.
            older = (
                name == "steps"
                and isinstance(written.get(name), int)
                and written[name] < record.settings[name]
            )
            if written.get(name) != record.settings.get(name) and not older:
                raise InputError(
                    f"{name} in {self.path / CONFIG} is not what the run was trained with. "
                    "Undo the edit, or train a new run from that file. "
                    "To extend this one, give resume the steps"
                )

    def clear_views(self) -> None:
        for name in (CONFIG, METRICS, SUMMARY):
            (self.path / name).unlink(missing_ok=True)

    def save(self, record: Record) -> None:
        checkpoint.save(self.path / CHECKPOINT, record)
        write_atomically(self.path / CONFIG, tomli_w.dumps(record.settings).encode())
        write_atomically(self.path / METRICS, _csv(record).encode())
        write_atomically(
            self.path / SUMMARY, json.dumps(summary.summarize(record), indent=1).encode() + b"\n"
        )


def _csv(record: Record) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*summary.COLUMNS, *record.grid])
    for job, (point, _) in enumerate(record.jobs.all if record.metrics else []):
        for row in zip(*(record.metrics[name][job] for name in summary.COLUMNS), strict=True):
            writer.writerow([*map(str, row), *point.values()])
    return text.getvalue()
