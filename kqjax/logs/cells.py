"""Columns that a library has left as text: names, numbers with units or status words, and flags."""

import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from kqjax.core.errors import InputError, suggest
from kqjax.logs.screening import say

RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_MISSING = re.compile(r"-*|\?|na|n/a|nan|null|none|missing|<na>|nat|#\D.*")  # #DIV/0! too
_TRUE = {"1", "true", "t", "yes", "y", "x", "on", "wahr", "vrai", "verdadero", "ja", "oui"}
_FALSE = {"0", "false", "f", "no", "n", "off", "falsch", "faux", "falso", "nein", "non"}
_NUMBER = re.compile(r"([-+]?[.,]?\d(?:[\d.,'’]| (?=\d{3}))*(?:[eE][-+]?\d+)?) ?(.*)")

Place = Callable[[int], str]  # from a row's label to where its cell is, in words


def tidy(text: object) -> str:
    """Without what spreadsheets add: odd spaces and minus signs, and marks for literal text."""
    plain = re.sub(f"[^{RAISED}]+", lambda x: unicodedata.normalize("NFKC", x[0]), str(text))
    plain = " ".join(re.sub("[\u2212\u2013]", "-", re.sub("[\u200b\ufeff]", "", plain)).split())
    return re.sub(r'^="(.*)"$|^\'(?=[-+.\d])', lambda found: found[1] or "", plain)


def folded(text: object) -> str:
    return tidy(text).casefold()


def find_column(name: str, header: Sequence[str], source: object) -> int:
    """As it was typed, or else in any letter case."""
    for spell in (tidy, folded):
        found = [i for i, title in enumerate(header) if spell(title) == spell(name)]
        if len(found) > 1:
            raise InputError(f"{source} has {len(found)} columns called '{name}'. Rename one")
        if found:
            return found[0]
    titles = [tidy(title) for title in header if title.strip()]
    hint = f"{suggest(name, titles)} Its columns: {', '.join(titles[:40])}"
    if titles == [str(i + 1) for i in range(len(titles))]:
        hint = f" It has no header, so name its columns by their numbers, from 1 to {len(titles)}"
    raise InputError(f"{source} has no column '{name}'.{hint}")


def is_number(cell: object) -> bool:
    """Under either decimal mark."""
    return bool((found := _NUMBER.fullmatch(tidy(cell))) and not found[2])


def distinct(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """A code for each row, and each code's tidy text. That of a missing cell is empty."""
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    texts = map(tidy, cells)
    return codes, ["" if _MISSING.fullmatch(x.casefold()) else x for x in texts]


def decimal_mark(text: str, edges: str = "") -> str | None:
    """The mark that some number shows to be decimal. Cells end at ``edges``, quotes and spaces."""
    edge = re.escape(edges) + r'\s"'
    for mark, other in (r"\.", ","), (",", r"\."):
        # It cannot be setting thousands apart: those come in threes, and follow no lone 0.
        sure = rf"\d*{mark}(\d{{1,2}}|\d{{4,}}|\d+[eE][-+]?\d+)|(0?|\d{{4,}}){mark}\d+"
        sure += rf"|\d+({other}\d{{3}})+{mark}\d+"
        if mark[-1] in text and re.search(rf"(?<![^{edge}])[-+−]?({sure})(?![^{edge}%°])", text):
            return mark[-1]
    return None


def numbers(column: pd.Series, mark: str | None, place: Place) -> np.ndarray:
    """NaN where a cell is empty, or holds a status word. One unit may follow all the numbers."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    if column.dtype.kind in "mM":
        raise InputError(f"{place(column.index[0])} holds times, not numbers")
    codes, texts = distinct(column)
    if {x.casefold() for x in texts} & (_TRUE | _FALSE) and not any(map(is_number, texts)):
        return flags(column, place)
    # In a workbook's mixed column, some cells are numbers already.
    typed = [isinstance(x, float) for x in pd.factorize(column, False, False)[1]]
    found = [_NUMBER.fullmatch(x) for x in texts]
    written = (x[1] for x, is_typed in zip(found, typed, strict=True) if x and not is_typed)
    mark = mark or decimal_mark("\n".join(written))
    values, unit = np.full(len(texts), np.nan), next((x[2] for x in found if x), None)
    for code, parts in enumerate(found):
        if not parts:
            continue
        try:
            values[code] = _number(parts[1], "." if typed[code] else mark)
            if parts[2] != unit or re.search(r"^[-+:/]|^\d", parts[2]):
                raise ValueError("is not a number, or not in the unit of the cells above it")
        except ValueError as error:
            row = column.index[np.argmax(codes == code)]
            raise InputError(f"{place(row)}: '{texts[code]}' {error}") from None
    words = [code for code, parts in enumerate(found) if texts[code] and not parts]
    if words:
        rows = column.index[np.isin(codes, words)]
        if unit is None:
            raise InputError(f"{place(rows[0])}: '{texts[words[0]]}' is not a number")
        say(
            f"{place(rows[0])}: '{texts[words[0]]}' is taken for a status word. {len(rows)} such "
            "reading(s) are left out"
        )
    return values[codes]


def _number(text: str, mark: str | None) -> float:
    if "," in text and mark is None:
        raise ValueError(
            "has a comma that may mark decimals or thousands. Say which mark is decimal: "
            "--decimal , or --decimal ."
        )
    mark, other = (",", ".") if mark == "," else (".", ",")
    groups = rf"[-+]?[1-9]\d{{0,2}}([{other} '’]\d{{3}})+(\{mark}\d*)?"
    text = re.sub(f"[{other} '’]", "", text) if re.fullmatch(groups, text) else text
    if other in text:
        raise ValueError("does not match the other numbers: the table has both decimal marks")
    try:
        return float(text.replace(mark, "."))
    except ValueError:
        raise ValueError("is not a number") from None


def flags(column: pd.Series, place: Place) -> np.ndarray:
    """1, 0 or NaN. If no cell says false, an empty one does."""
    codes, texts = distinct(column)
    words = [re.sub(r"[.,]0*$", "", x.casefold()) for x in texts]
    false = _FALSE if _FALSE & set(words) else {""}
    for code, word in enumerate(words):
        if word and word not in _TRUE | false:
            row = column.index[np.argmax(codes == code)]
            raise InputError(f"{place(row)}: '{texts[code]}' is neither true nor false")
    return np.array([1 if x in _TRUE else 0 if x in false else np.nan for x in words], float)[codes]


def labels(column: pd.Series) -> np.ndarray:
    """A number for each label, in the order of their first rows, and −1 where there is none."""
    if column.dtype.kind in "biuf":
        return pd.factorize(column)[0]
    codes, texts = distinct(column)
    spelled = np.array([x.casefold().removesuffix(".0") or None for x in texts])
    return pd.factorize(spelled)[0][codes]
