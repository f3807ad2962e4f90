"""From the text of a table's cells to numbers, flags and times, however they were spelled."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable

import numpy as np

from kqjax.core.errors import InputError

_MISSING = {"", "-", "--", "?", "na", "n/a", "nan", "null", "none", "missing", "<na>", "nat"}
_TRUE = {"1", "true", "t", "yes", "y", "x", "on", "wahr", "vrai", "verdadero", "ja", "oui"}
_FALSE = {"0", "false", "f", "no", "n", "off", "falsch", "faux", "falso", "nein", "non"}

Place = Callable[[int], str]  # from a row's number to where it is, in words


def tidy(text: str) -> str:
    """Without what spreadsheets add: odd spaces and minus signs, and marks for literal text."""
    text = unicodedata.normalize("NFKC", text).replace("\u200b", "").replace("\ufeff", "")
    text = " ".join(text.replace("\u2212", "-").replace("\u2013", "-").split())
    return re.sub(r'^="(.*)"$|^\'(?=[-+.\d])', lambda found: found[1] or "", text)


def folded(text: str) -> str:
    return tidy(text).casefold()


def is_number(text: str) -> bool:
    """Under either decimal mark."""
    values = (_number(text, mark, other) for mark, other in ((".", ","), (",", ".")))
    return any(value is not None and np.isfinite(value) for value in values)


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING or text.startswith("#")  # #N/A, #DIV/0! and their like


def decimal_mark(columns: Iterable[str], name: object) -> str:
    """The mark that the numbers show to be decimal. Each of ``columns`` holds a cell a line."""
    shown: dict[str, str] = {}
    unclear = None
    for text in columns:
        for mark in {".", ","} - shown.keys():
            # It cannot be setting thousands apart: those come in threes, and follow no lone 0.
            m = re.escape(mark)
            sure = (
                rf"{m}(\d{{1,2}}(?!\d)|\d{{4,}}|\d+[eE])|(?<![\d.,])(0?|\d{{4,}}){m}\d+"
                rf"|(?!{m})[.,]\d{{3}}{m}\d+"
            )
            if mark in text and (found := re.search(sure, text)):
                shown[mark] = text[text.rfind("\n", 0, found.start()) + 1 :].partition("\n")[0]
        unclear = unclear or ("," in text and re.search(r"\d+,\d+", text))
    if len(shown) == 2:
        raise InputError(
            f"{name} has numbers with both decimal marks: {' and '.join(shown.values())}"
        )
    if unclear and not shown:
        raise InputError(
            f"in {name}, the comma of {unclear[0]} may mark decimals or thousands. Say which mark "
            "is decimal: --decimal , or --decimal ."
        )
    return next(iter(shown), ".")


def numbers(cells: list[str], mark: str) -> tuple[np.ndarray, np.ndarray]:
    """The values, with NaN where there is none, and which cells hold other text."""
    other = "," if mark == "." else "."
    joined = "\n".join(cells)
    try:
        if other not in joined and "_" not in joined:
            return np.array(joined.replace(mark, ".").split("\n"), float), np.zeros(
                len(cells), bool
            )
    except ValueError:
        pass
    values = [_number(tidy(cell), mark, other) for cell in cells]
    return np.array(values, float), np.array([value is None for value in values])


def _number(text: str, mark: str, other: str) -> float | None:
    if is_missing(text):
        return np.nan
    if grouped := re.fullmatch(
        rf"([-+]?[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+)(\{mark}\d*)?", text
    ):
        text = re.sub(r"[^-+\d]", "", grouped[1]) + (grouped[2] or "")
    try:
        return None if other in text or "_" in text else float(text.replace(mark, "."))
    except ValueError:
        return None


def flags(cells: list[str], place: Place) -> np.ndarray:
    """1, 0 or NaN. If no cell says false, an empty one does."""
    words = {cell: re.sub(r"[.,]0*$", "", tidy(cell).casefold()) for cell in set(cells)}
    false = _FALSE if _FALSE & set(words.values()) else {""}
    meanings = {}
    for cell, word in words.items():
        if word not in _TRUE | false and not is_missing(word):
            raise InputError(f"{place(cells.index(cell))}: '{cell}' is neither true nor false")
        meanings[cell] = 1 if word in _TRUE else 0 if word in false else np.nan
    return np.array([meanings[cell] for cell in cells], float)


def times(cells: list[str], place: Place) -> list[np.ndarray]:
    """Each way to read dates or clock times, as seconds: the day may come first or second."""
    import pandas as pd
    from pandas.tseries.api import guess_datetime_format

    tidied = (re.sub(r"(?<=:\d\d),", ".", tidy(cell)) for cell in cells)
    texts = pd.Series([None if is_missing(text) else text for text in tidied], dtype=object)
    if texts.isna().all():
        return [np.full(len(cells), np.nan)]
    if re.match(r"-?\d+ days?\b|-?P\d*D?T", first := texts.dropna().iloc[0]):  # pandas' durations
        readings = [pd.to_timedelta(texts, errors="coerce")]
    elif re.fullmatch(r"\d+:\d\d(:\d\d)?(\.\d*)?", first):
        hours = "" if first.count(":") == 2 else "0:"
        readings = [pd.to_timedelta(hours + texts, errors="coerce")]
    else:
        with warnings.catch_warnings(action="ignore"):
            guesses = [guess_datetime_format(first, dayfirst=day) for day in (False, True)]
        layouts = ["ISO8601"] if re.match(r"\d{4}-", first) else filter(None, guesses)
        dates = (pd.to_datetime(texts, format=x, errors="coerce", utc=True) for x in layouts)
        readings = [x - x.min() for x in dates]
    failures = [np.flatnonzero(x.isna() & texts.notna()) for x in readings]
    whole = [x for x, failed in zip(readings, failures, strict=True) if not len(failed)]
    if not whole:
        row = max((failed[0] for failed in failures), default=texts.first_valid_index())
        raise InputError(
            f"{place(row)}: cannot read '{cells[row]}' as a time. Use seconds or ISO 8601"
        )
    return [x.dt.total_seconds().to_numpy() for x in whole]
