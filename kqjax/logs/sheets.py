"""A table as a header and cells of text: from a CSV file, a Parquet file or a data frame."""

import csv
import dataclasses
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kqjax.core.errors import InputError, first_line, optional, suggest
from kqjax.core.text import read_text
from kqjax.logs.cells import folded, is_number, tidy
from kqjax.logs.log import refuse_if_large

_SEPARATORS = ",;\t| "
_SUMMARY = re.compile(r"(grand |sub)?(total|sum|summe|mean|average):?", re.IGNORECASE)
_LONGEST_TITLE = 200  # lines


@dataclasses.dataclass(frozen=True)
class Cells:
    columns: list[str]  # one cell a line: far smaller than a list of strings
    lines: np.ndarray  # each row's line in the file
    after_blank: np.ndarray  # whether an empty row, or one of totals, came before it


@dataclasses.dataclass(frozen=True)
class Sheet:
    name: object  # for messages
    unit: str  # what to call a row in them
    header: list[str]  # where a file has none, the columns' numbers from 1
    cells: Callable[[Sequence[str]], Cells]  # of the columns with these names


def of_frame(frame: Any, name: object = "the data frame") -> Sheet:
    """By way of text, so that a frame and a file are read by the same rules."""
    refuse_if_large(name, len(frame))
    titles = list(frame.columns)
    header = [str(title) for title in titles]

    def cells(names: Sequence[str]) -> Cells:
        columns = (frame[titles[find_column(x, header, name)]] for x in names)
        texts = ["\n".join(str(x).replace("\n", " ") for x in column) for column in columns]
        return Cells(texts, np.arange(len(frame)), np.zeros(len(frame), bool))

    return Sheet(name, "row", header, cells)


def of_parquet(path: Path) -> Sheet:
    parquet = optional("pyarrow.parquet", "logs")
    try:
        rows = parquet.read_metadata(path).num_rows
        refuse_if_large(path, rows)
        frame = parquet.read_table(path).to_pandas()
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"cannot read {path} as Parquet: {first_line(error)}") from error
    return of_frame(frame.reset_index() if any(frame.index.names) else frame, path)


def of_csv(path: Path, names: Sequence[str], encoding: str | None) -> Sheet:
    """``names`` tell the header from a title. Without any, it is the text above the numbers."""
    text = read_text(path, encoding, ", or name its encoding, such as --encoding cp1252").rstrip(
        "\x1a\0"
    )
    refuse_if_large(path, text.count("\n") - _LONGEST_TITLE)
    try:
        separator, above, header = _find_header(path, text, names)
    except csv.Error as error:
        raise InputError(f"{path} is not valid CSV: {error}. Is a quote left open?") from error

    def cells(wanted: Sequence[str]) -> Cells:
        reader = _reader(text, separator)
        list(itertools.islice(reader, above))
        return _cells(path, reader, header, [find_column(name, header, path) for name in wanted])

    return Sheet(path, "line", header, cells)


def _cells(path: Path, reader: Any, header: list[str], wanted: list[int]) -> Cells:
    try:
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
    for spell in (tidy, folded):
        found = [i for i, title in enumerate(header) if spell(title) == spell(name)]
        if len(found) > 1:
            raise InputError(f"{source} has {len(found)} columns called '{name}'. Rename one")
        if found:
            return found[0]
    titles = [tidy(title) for title in header if title.strip()]
    if titles == [str(i + 1) for i in range(len(titles))]:
        raise InputError(
            f"{source} has no column '{name}'. It has no header, so name its columns by their "
            f"numbers, from 1 to {len(titles)}"
        )
    raise InputError(
        f"{source} has no column '{name}'.{suggest(name, titles)} "
        f"Its columns: {', '.join(titles[:40])}"
    )


def _reader(text: str, separator: str) -> Any:
    lines = (found[0] for found in re.finditer(r".*\n|.+", text))
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_header(path: Path, text: str, names: Sequence[str]) -> tuple[str, int, list[str]]:
    """The separator, the number of rows above the data, and the row with the most of ``names``."""
    top = "\n".join(text[:1_000_000].split("\n")[:_LONGEST_TITLE])
    tables = {separator: list(_reader(top, separator)) for separator in _SEPARATORS}
    if not top.strip():
        raise InputError(f"{path} is empty")
    wanted, best = set(map(folded, names)), (0, 0, ",")
    for separator, rows in tables.items():
        for number, row in enumerate(rows):
            found = len(wanted & {folded(x.lstrip("#")) for x in row})
            if found > best[0] and not _is_data(row):
                best = (found, number, separator)
    _, number, separator = best
    if not best[0]:
        # The separator that gives the last rows the most numbers; a comma may be a decimal mark.
        separator = max(_SEPARATORS[1:-1] + ", ", key=lambda x: _score(tables[x], x))
        rows = tables[separator]
        first = next((i for i, row in enumerate(rows) if _is_data(row)), len(rows))
        width = len(_trimmed(rows[min(first, len(rows) - 1)]))
        titled = [i for i in range(first) if len(_trimmed(rows[i])) >= width]
        if not titled:
            return separator, first, [str(i + 1) for i in range(width)]
        number = titled[0]
    header = tables[separator][number]
    if header[0].startswith("#") and folded(header[0]) not in wanted:  # as numpy.savetxt writes it
        first_title = header[0].lstrip("#")
        header = [first_title, *header[1:]] if first_title or separator != " " else header[1:]
    return separator, number + 1, header


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((i + 1 for i, x in enumerate(row) if x.strip()), default=0)]


def _is_data(row: list[str]) -> bool:
    """Mostly numbers, and not just the columns' own, as pandas writes them for a header."""
    cells = [tidy(x) for x in _trimmed(row)]
    counting = any(cells == [str(i + k) for i in range(len(cells))] for k in (0, 1))
    return 2 * sum(map(is_number, cells)) > len(cells) and not (counting and len(cells) > 2)


def _score(rows: list[list[str]], separator: str) -> float:
    last = [row for row in rows if any(map(str.strip, row))][-5:]
    count = sum(is_number(tidy(x)) for row in last for x in row)
    return np.inf if separator in ";\t|" and count > len(last) else count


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
