"""Writing a file so that a crash or a full disk leaves the old one whole."""

import contextlib
import os
from pathlib import Path

from kqjax.errors import InputError


def write_atomically(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    try:
        with open(partial, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise OSError(
            error.errno, f"cannot write {path}: {error.strerror}. Any earlier version is intact"
        ) from error


def check_format(path: Path, found: object, newest: int) -> None:
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{path} is damaged: it has no format version")
    if found > newest:
        raise InputError(
            f"{path} has format {found}, and this kqjax reads up to {newest}. Upgrade kqjax"
        )
