"""Reading a text file, however it was saved."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

from kqjax.core.errors import InputError


def read_text(path: Path, encoding: str | None = None, or_else: str = "") -> str:
    """UTF-8, UTF-16 and UTF-32 are told apart. A code page cannot be, so it must be named."""
    try:
        raw = path.expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    try:
        text = raw.decode(encoding or _encoding(raw))
    except LookupError as error:
        raise InputError(f"there is no encoding called '{encoding}'") from error
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        tried = encoding or "UTF-8 or UTF-16"
        raise InputError(
            f"{path}, line {line}, is not {tried}. Save it as UTF-8{or_else}"
        ) from error
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in raw[:2]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8"


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error
