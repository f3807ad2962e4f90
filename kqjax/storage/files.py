"""Writing a file so that a crash or a full disk leaves the old one whole."""

import contextlib
import os
import time
from collections.abc import Sequence
from pathlib import Path

from kqjax.core.errors import InputError


def write_atomically(path: Path, content: bytes, waits: Sequence[float] = (0.1, 0.4, 1.5)) -> None:
    """Try again after each of ``waits`` seconds: on Windows, any reader blocks a rename."""
    partial = path.with_name(f".{path.name}.partial")
    for wait in (*waits, None):
        try:
            with open(partial, "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, path)
            break
        except OSError as error:
            with contextlib.suppress(OSError):
                partial.unlink()
            if wait is None or isinstance(error, FileNotFoundError):
                message = f"cannot write {path}: {error.strerror}. Any earlier version is intact"
                raise OSError(error.errno, message) from error
            time.sleep(wait)
    sync_folder(path.parent)


def make_folder(path: Path) -> None:
    """Make ``path`` and its parents, so that they outlast a power cut."""
    new = [folder for folder in (path, *path.parents) if not folder.exists()]
    path.mkdir(parents=True, exist_ok=True)
    for folder in new:
        sync_folder(folder.parent)


def sync_folder(path: Path) -> None:
    """A new name is not durable until its folder is. Windows and some file systems refuse."""
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def check_format(path: Path, found: object, newest: int) -> None:
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{path} is damaged: it has no format version")
    if found > newest:
        raise InputError(
            f"{path} has format {found}, and this kqjax reads up to {newest}. Upgrade kqjax"
        )
