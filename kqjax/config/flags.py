"""Settings as people type them in a shell."""

import re
import tomllib
from typing import Any

from kqjax.core.errors import InputError

_TABLES = ("env_params", "train_env_params", "track")


def value(text: str) -> Any:
    """A TOML value; or numbers as people type them (.5, or 1,2,3); or else the text itself."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        pass
    try:
        numbers = [float(part) for part in text.strip("[]()").split(",")]
    except ValueError:
        return {"True": True, "False": False}.get(text, text)
    return numbers if "," in text else numbers[0]


def settings(items: list[str]) -> dict[str, Any]:
    """From KEY=VALUE, where a key such as env_params.g reaches into a table."""
    return nested({key: value(text) for key, text in _pairs(items)})


def nested(flat: dict[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, x in flat.items():
        table, dot, name = key.partition(".")
        if dot and table in _TABLES:
            found[table] = {**found.get(table, {}), name: x}
        else:
            found[key] = x
    return found


def grid(items: list[str]) -> dict[str, list[Any]]:
    """From KEY=A,B, where A and B may be lists in brackets."""
    return {
        key: [value(item) for item in re.findall(r"\[.*?\]|[^,\s]+", text)]
        for key, text in _pairs(items)
    }


def set_points(items: list[str]) -> dict[str, Any]:
    """From COLUMN=TEXT. The column's name may hold a = itself."""
    _pairs(items)
    return {name.strip(): text.strip() for name, _, text in (x.rpartition("=") for x in items)}


def ranges(items: list[str]) -> dict[Any, Any]:
    """From COLUMN=LOW,HIGH."""
    return {name: value(text) for name, text in set_points(items).items()}


def _pairs(items: list[str]) -> list[tuple[str, str]]:
    for item in items:
        if "=" not in item:
            raise InputError(f"'{item}' must have the form KEY=VALUE")
    return [(key.strip(), text.strip()) for key, _, text in (item.partition("=") for item in items)]
