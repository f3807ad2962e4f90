"""Finding the header of a CSV file, and reading the columns that were asked for."""

import csv
import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kqjax.core.errors import InputError, suggest
from kqjax.core.text import read_text
from kqjax.logs.cells import tidy
from kqjax.logs.log import refuse_if_large

_SEPARATORS = ",;\t| "
_SUMMARY = re.compile(r"(grand |sub)?(total|sum|summe|mean|average):?", re.IGNORECASE)
_LONGEST_TITLE = 200  # lines


@dataclasses.dataclass(frozen=True)
class Cells:
    columns: list[str]  # one cell a line: far smaller than a list of strings
    lines: np.ndarray  # each row's line in the file
    after_blank: np.ndarray  # whether an empty row, or one of totals, came before it


def read_columns(path: Path, names: Sequence[str], encoding: str | None) -> Cells:
    text = read_text(path, encoding, ", or name its encoding, such as --encoding cp1252").rstrip(
        "\x1a\0"
    )
    refuse_if_large(path, text.count("\n") - _LONGEST_TITLE)
    try:
        reader, header = _find_header(path, text, names)
        wanted = [find_column(name, header, path) for name in names]
        used = max(i for i, name in enumerate(header) if name.strip()) + 1
        chunks, lines, blanks = [], [], []
        rows = _rows(reader, used, len(header), path)
        while chunk := list(itertools.islice(rows, 50_000)):
            chunks.append(
                ["\n".join(row[i].replace("\n", " ") for row, _, _ in chunk) for i in wanted]
            )
            lines += [line for _, line, _ in chunk]
            blanks += [blank for _, _, blank in chunk]
    except csv.Error as error:
        raise InputError(f"{path} is not valid CSV: {error}. Is a quote left open?") from error
    if not chunks:
        raise InputError(f"{path} has no rows below its header")
    columns = ["\n".join(parts) for parts in zip(*chunks, strict=True)]
    return Cells(columns, np.array(lines), np.array(blanks))


def find_column(name: str, header: Sequence[str], source: object) -> int:
    """As it was typed, or else in any letter case."""
    for spell in (tidy, _folded):
        found = [i for i, title in enumerate(header) if spell(title) == spell(name)]
        if len(found) > 1:
            raise InputError(f"{source} has {len(found)} columns called '{name}'. Rename one")
        if found:
            return found[0]
    titles = [tidy(title) for title in header if title.strip()]
    raise InputError(
        f"{source} has no column '{name}'.{suggest(name, titles)} "
        f"Its columns: {', '.join(titles[:40])}"
    )


def _folded(title: str) -> str:
    return tidy(title).casefold()


def _reader(text: str, separator: str) -> Any:
    lines = (found[0] for found in re.finditer(r".*\n|.+", text))
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_header(path: Path, text: str, names: Sequence[str]) -> tuple[Any, list[str]]:
    """A reader that stands below the row with the most of ``names``, and that row."""
    wanted, best = set(map(_folded, names)), (-1, 0, ",")
    top = "\n".join(text[:1_000_000].split("\n")[:_LONGEST_TITLE])
    for separator in _SEPARATORS:
        for number, row in enumerate(_reader(top, separator)):
            found = len(wanted & {_folded(x.lstrip("#")) for x in row})
            if found > best[0] and any(map(str.strip, row)):
                best = (found, number, separator)
    if best[0] < 0:
        raise InputError(f"{path} is empty")
    reader = _reader(text, best[2])
    header = next(itertools.islice(reader, best[1], None))
    if header[0].startswith("#") and _folded(header[0]) not in wanted:  # as numpy.savetxt writes it
        first = header[0].lstrip("#")
        header = [first, *header[1:]] if first or best[2] != " " else header[1:]
    return reader, header


def _rows(reader: Any, used: int, width: int, path: Path) -> Iterator[tuple[list[str], int, bool]]:
    blank, line = False, reader.line_num
    for row in reader:
        first, line = line + 1, reader.line_num
        label = next(filter(str.strip, row), "").strip()
        if not label or _SUMMARY.fullmatch(label):
            blank = True
            continue
        if "".join(row[width:]).strip():
            raise InputError(
                f"{path}, line {first}, has {len(row)} cells, but the header has {width}. If "
                "commas mark decimals, separate the cells with semicolons"
            )
        if line - first > 20:
            raise InputError(f"{path}, line {first}, opens a quote that runs on to line {line}")
        # A short row was cut off, or has lost a cell somewhere, so none of it can be trusted.
        yield (row if len(row) >= used else [""] * used), first, blank
        blank = False
