"""Reading a text file, however it was saved."""

import io
import json
import tomllib
from pathlib import Path
from typing import Any

from kqjax.core.errors import InputError


def read_text(path: Path, encoding: str | None = None, or_else: str = "") -> str:
    """UTF-8, UTF-16 and UTF-32 are told apart. A code page cannot be, so it must be named."""
    try:
        raw = path.expanduser().read_bytes()
        text = raw.decode(encoding or json.detect_encoding(raw))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except LookupError as error:
        raise InputError(f"there is no encoding called '{encoding}'") from error
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        tried = encoding or "UTF-8 or UTF-16"
        raise InputError(
            f"{path}, line {line}, is not {tried}. Save it as UTF-8{or_else}"
        ) from error
    return io.IncrementalNewlineDecoder(None, True).decode(text.removeprefix("\ufeff"), True)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error
