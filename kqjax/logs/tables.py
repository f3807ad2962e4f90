"""A typed table, from a data frame or by one library call from a file."""

import csv
import dataclasses
import io
import itertools
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kqjax.core.errors import InputError, optional
from kqjax.core.text import read_text
from kqjax.logs import cells, log
from kqjax.logs.cells import find_column, folded, is_number, tidy
from kqjax.logs.log import refuse_if_large

WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_LONGEST_TITLE = 200  # rows
_TOTALS = ("total", "grand total", "subtotal", "sum", "summe", "mean", "average")


@dataclasses.dataclass(frozen=True)
class Table:
    name: object  # for messages
    frame: pd.DataFrame  # by row number. Where one is skipped, the file has an empty row
    unit: str = "row"
    decimal: str | None = None

    @property
    def header(self) -> list[str]:
        return list(self.frame.columns)

    def title(self, name: str) -> str:
        """The column's own spelling."""
        try:
            return self.header[find_column(name, self.header, self.name)]
        except InputError:
            tags = self.frame.select_dtypes(["object", "string"]).head(10_000).to_numpy().ravel()
            if not is_number(name) and folded(name) in map(folded, set(map(str, tags))):
                raise InputError(
                    f"{self.name} has '{name}' in its cells, so it has a row for each tag. It "
                    "needs a column for each: pivot it, or transpose it"
                ) from None
            raise

    def place(self, title: str) -> cells.Place:
        return lambda row: f"{self.name}, {self.unit} {row}, column '{tidy(title)}'"

    def numbers(self, title: str) -> np.ndarray:
        return cells.numbers(self.frame[title], self.decimal, self.place(title))

    def rows(self, chosen: Any) -> "Table":
        return dataclasses.replace(self, frame=self.frame.iloc[chosen])


def read(source: Any, names: Sequence[str], encoding: str | None, mark: str | None) -> list[Table]:
    """One for each run. ``names`` tell the header from a title."""
    if mark not in (None, ".", ","):
        raise InputError(f"decimal must be . or , and not {mark!r}")
    if isinstance(source, list):
        return [table for part in source for table in read(part, names, encoding, mark)]
    if not isinstance(source, Path):
        return [_of_frame(source, "the data frame", mark)]
    refuse_if_large(source, size=source.stat().st_size)
    with open(source, "rb") as file:
        start = file.read(6)
    if start.startswith(b"PAR1"):
        refuse_if_large(source, optional("pyarrow.parquet", "logs").read_metadata(source).num_rows)
        return [_of_frame(pd.read_parquet(source), source, mark)]
    if source.suffix.lower() == ".mat":
        return [_of_frame(_matlab(source), source, mark)]
    if start.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        return _workbook(source, names, mark)
    return [_csv(source, names, encoding, mark)]


def _of_frame(frame: Any, name: object, mark: str | None) -> Table:
    refuse_if_large(name, len(frame))
    frame = frame if isinstance(frame, pd.DataFrame) else frame.to_pandas()
    if frame.index.dtype.kind in "mM" and frame.index.name is None:
        frame = frame.rename_axis("index" if "time" in frame else "time")
    levels = [x for x in frame.index.names if x is not None and x not in frame]
    frame = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
    return Table(name, frame.set_axis(list(map(str, frame.columns)), axis=1), "row", mark)


def _matlab(path: Path) -> pd.DataFrame:
    """Its longest arrays, in structures too. The columns of a matrix x are x_1, x_2 and so on."""
    from scipy.io import loadmat

    found = pd.json_normalize(loadmat(path, simplify_cells=True)).iloc[0]
    arrays = {k: x for k, x in found.items() if np.ndim(x) in (1, 2) and not k.startswith("__")}
    length, columns = max(max(np.shape(x)) for x in arrays.values()), {}
    for name, x in arrays.items():
        if np.shape(x) == (length,):
            columns[name] = x
        elif length in np.shape(x):
            columns |= {f"{name}_{i}": y for i, y in enumerate(x.T if len(x) == length else x, 1)}
    return pd.DataFrame(columns)


def _workbook(path: Path, names: Sequence[str], mark: str | None) -> list[Table]:
    """The sheets that have the most of ``names``."""
    found = []
    for sheet, grid in pd.read_excel(path, None, header=None, engine="calamine").items():
        refuse_if_large(path, len(grid))
        count, above, header = _header(grid[:_LONGEST_TITLE].fillna("").to_numpy().tolist(), names)
        found.append((count, f"{path}, sheet '{sheet}'", grid[above:], header))
    most = max(x[0] for x in found)
    return [Table(x[1], _body(*x[1:]), "row", mark) for x in found if x[0] == most and len(x[2])]


def _csv(path: Path, names: Sequence[str], encoding: str | None, mark: str | None) -> Table:
    text = read_text(path, encoding, ", or name its encoding, such as --encoding cp1252")
    if not (text := text.rstrip("\x1a\0")) or text.isspace():
        raise InputError(f"{path} is empty")
    head = text[: 10**6]
    if len(text) * head.count("\n") / len(head) > log.MOST_ROWS / 2:  # it may be too long
        refuse_if_large(path, text.count("\n") - _LONGEST_TITLE)

    def records(text: str, separator: str) -> Any:
        return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)

    # The separator under which the most names show, and then the most rows are numbers.
    tops = {x: list(itertools.islice(records(text[:100_000], x), _LONGEST_TITLE)) for x in ";\t|, "}
    separator = max(tops, key=lambda x: (_header(tops[x], names)[0], sum(map(_is_data, tops[x]))))
    _, above, header = _header(tops[separator], names)
    if mark is None and "," in text and (separator != "," or '"' in text):
        mark = cells.decimal_mark(text, separator.strip(","))
    is_unchanged = text.isascii() and len(text) == path.stat().st_size  # then a copy is spared
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        grid = pd.read_csv(
            path if is_unchanged else io.BytesIO(text.encode()),
            compression=None,
            sep=r"\s+" if separator == " " else separator,
            names=range(max(map(len, tops[separator])) + 1),
            skiprows=above,
            decimal=mark or ".",
            skipinitialspace=True,
            skip_blank_lines=False,
        )
    grid.index += above
    if (beyond := grid.iloc[:, len(header) :].notna()).any(axis=None):
        extra = beyond.sum(axis=1)
        raise InputError(
            f"{path}, line {extra.idxmax() + 1}, has {len(header) + extra.max()} cells, but the "
            f"header has {len(header)}. If commas mark decimals, separate the cells with semicolons"
        )
    frame, used = _body(path, grid, header), len(_trimmed(header))
    if frame.iloc[:, used - 1].isna().any():
        # A short row was cut off, or has lost a cell somewhere, so none of it can be trusted.
        widths = np.fromiter(map(len, records(text, separator)), int)[frame.index - 1]
        frame = frame.mask(np.broadcast_to(widths[:, None] < used, frame.shape))
    return Table(path, frame, "line", mark)


def _header(rows: list[list[Any]], names: Sequence[str]) -> tuple[int, int, list[str]]:
    """How many of ``names`` it has, the number of rows above the data, and the header.

    Without any of them, it is the text above the numbers, or else the columns' numbers from 1.
    """
    wanted, rows = set(map(folded, names)), [list(map(str, row)) for row in rows]
    first = next((i for i, row in enumerate(rows) if _is_data(row)), len(rows))
    counts = [len(wanted & {folded(x.lstrip("#")) for x in row}) for row in rows[:first]]
    width = len(_trimmed(rows[min(first, len(rows) - 1)])) if rows else 0
    titled = [i for i in range(first) if len(_trimmed(rows[i])) >= width]
    count = max(counts, default=0)
    if count < 2 and titled:  # one name alone may be a tag, or a word of the title
        number = titled[0]
    elif count:
        number = counts.index(count)
    else:
        return 0, first, [str(i + 1) for i in range(width)]
    header = rows[number]
    if header and header[0].startswith("#") and folded(header[0]) not in wanted:  # numpy.savetxt's
        is_apart = header[0] == "#" and len(header) > width
        header = header[1:] if is_apart else [header[0].lstrip("#"), *header[1:]]
    return count, number + 1, header


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((i + 1 for i, x in enumerate(row) if x.strip()), default=0)]


def _is_data(row: list[str]) -> bool:
    """Several numbers, and not just the columns' own, as pandas writes them for a header."""
    found = [x.strip() for x in row if x.strip()]
    counting = any(found == [str(i + k) for i in range(len(found))] for k in (0, 1))
    count = sum(map(is_number, found)) if len(found) > 1 else 0
    return count > 1 and 2 * count > len(found) and not (counting and len(found) > 2)


def _body(name: object, grid: pd.DataFrame, header: list[str]) -> pd.DataFrame:
    """Numbered from 1, and without empty rows and rows of totals."""
    frame = grid.iloc[:, : len(header)].set_axis(grid.index + 1)
    texts = frame.select_dtypes(["object", "string"]).iloc[:, :2]
    totals = [f(x) + end for x in _TOTALS for f in (str, str.capitalize, str.upper) for end in " :"]
    kept = frame.notna().any(axis=1) & ~texts.isin([x.strip() for x in totals]).any(axis=1)
    if not kept.any():
        raise InputError(f"{name} has no rows below its header")
    return (frame if kept.all() else frame[kept]).infer_objects().set_axis(header, axis=1)
