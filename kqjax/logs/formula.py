"""Formulas over a table's columns. Python's parser reads them, and they are never run as Python."""

import ast
import dataclasses
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from kqjax.core.errors import InputError
from kqjax.envs.goal import wrapped
from kqjax.logs.cells import RAISED, find_column, folded, is_number, tidy

LONGEST, DEEPEST = 1000, 32  # letters, and levels of nesting
# Each function's number of arguments, and its name in NumPy.
_FUNCTIONS = {name: (1, name) for name in ("abs", "sqrt", "exp", "log", "sin", "cos", "tanh")}
_FUNCTIONS |= {"min": (2, "minimum"), "max": (2, "maximum"), "clip": (3, "clip"), "wrap": (1, "")}
_COMPARISONS = {"Lt": "less", "Gt": "greater", "LtE": "less_equal", "GtE": "greater_equal"}
_OPERATORS = {"Add": "add", "Sub": "subtract", "Mult": "multiply", "Div": "divide", "Pow": "power"}
_OPERATORS |= {"USub": "negative", "UAdd": "positive", **_COMPARISONS}
_WORD = f"[^\\W{RAISED}]"

Step = tuple[Any, int]  # a number, or a column's name, and 0; or a function and its arguments


@dataclasses.dataclass(frozen=True)
class Formula:
    text: str
    program: tuple[Step, ...]  # in postfix order

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(x for x, n in self.program if isinstance(x, str) and not n))

    @property
    def is_smooth(self) -> bool:
        """Whether its gradient leads anywhere. That of a comparison does not."""
        return not any(count and x in _COMPARISONS.values() for x, count in self.program)

    def __call__(self, values: Mapping[str, Any], xp: Any) -> Any:
        """``xp`` is ``numpy`` or ``jax.numpy``."""
        stack: list[Any] = []
        for x, count in self.program:
            if count:
                stack[-count:] = [(getattr(xp, x) if x else wrapped)(*stack[-count:]) * 1.0]
            else:
                stack.append(values[x] if isinstance(x, str) else xp.asarray(x))
        return stack[0]


def parse(text: str, titles: Sequence[str]) -> Formula:
    """A column is named as in ``titles``: bare, or in quotes or backticks."""
    if len(text) > LONGEST:
        raise InputError(f"the formula has {len(text)} letters. The limit is {LONGEST}")
    if folded(text) != "pi" and not is_number(text) and folded(text) in map(folded, titles):
        return Formula(text, ((titles[find_column(text, titles, "the log")], 0),))
    plain = _pattern(titles).sub(lambda token: _spelled(titles, token), tidy(text))
    try:
        return Formula(text, tuple(_postfix(ast.parse(plain.strip(), mode="eval").body, 0)))
    except (RecursionError, MemoryError):
        raise InputError(f"the formula is nested too deeply. The limit is {DEEPEST}") from None
    except SyntaxError:
        raise InputError(
            f"the formula '{text}' is not arithmetic. Look for a missing operator, number or "
            "bracket, and for a decimal comma"
        ) from None


def _pattern(titles: Sequence[str]) -> re.Pattern[str]:
    # The longest first, so that "T (set)" is not read as T. A name that is a number needs quotes.
    bare = sorted((tidy(x) for x in titles if tidy(x) and not is_number(x)), key=len, reverse=True)
    names = "|".join(re.escape(x) + f"(?!{_WORD})" * x[-1].isalnum() for x in bare) or "(?!)"
    return re.compile(
        rf"(?P<quote>[`\"'])(?P<quoted>.*?)(?P=quote)|(?P<column>(?i:{names}))"
        rf"|(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?)|(?P<raised>[{RAISED}]+)"
        rf"|(?P<word>{_WORD}+)|(?P<other>[^-+*/(),<>= ])"
    )


def _spelled(titles: Sequence[str], token: re.Match[str]) -> str:
    """A token as Python spells it. A column becomes a string."""
    text, is_called = token[0], token.string[token.end() :].lstrip().startswith("(")
    if token["other"]:
        if text != "^":
            raise InputError(f"a formula cannot hold '{text}', but within a column's name")
        return "**"
    if token["raised"]:
        return f"**{text.translate(str.maketrans(RAISED, '0123456789-'))} "
    if is_called and text in _FUNCTIONS:
        return f" {text}"
    if is_called and token["word"]:
        raise InputError(f"a formula has no function '{text}'. It has: {', '.join(_FUNCTIONS)}")
    if token["column"] and _is_ambiguous(text, titles):
        raise InputError(
            f"'{text}' is a column's name, and can be read as arithmetic too. Put the column in "
            "backticks, or write the arithmetic in another way"
        )
    if token["number"] or text == "pi":
        return f" {math.pi if text == 'pi' else float(text)} "
    name = token["quoted"] if token["quote"] else text
    return f" ({titles[find_column(name, titles, 'the log')]!r}) "


def _is_ambiguous(name: str, titles: Sequence[str]) -> bool:
    """As a-b is, and abs(x), T² beside T, and pi. A unit in brackets is not."""
    pieces = [x.strip() for x in re.split(f"[-+*/^<>{RAISED}]", re.sub(r"[(\[].*[)\]]", "", name))]
    known = {folded(x) for x in titles if x.strip()}
    is_sum = len(pieces) > 1 and all(re.fullmatch(r"[\w.]+", x) for x in pieces)
    has_a_column = len(pieces) > 1 and any(folded(x) in known for x in pieces)
    is_call = "(" in name and name.partition("(")[0].strip() in _FUNCTIONS
    return name == "pi" or is_sum or has_a_column or is_call


def _postfix(node: ast.expr, depth: int) -> Iterator[Step]:
    if depth > DEEPEST:
        raise RecursionError
    match node:
        case ast.Constant(leaf):
            yield float(leaf) if isinstance(leaf, int) else leaf, 0
        case ast.UnaryOp(sign, operand):
            yield from _postfix(operand, depth + 1)
            yield _OPERATORS[type(sign).__name__], 1
        case ast.BinOp(left, sign, right) if type(sign).__name__ in _OPERATORS:
            yield from _postfix(left, depth)
            yield from _postfix(right, depth + 1)
            yield _OPERATORS[type(sign).__name__], 2
        case ast.Compare(left, [sign], [right]) if type(sign).__name__ in _OPERATORS:
            yield from _postfix(ast.BinOp(left, sign, right), depth + 1)  # type: ignore[arg-type]
        case ast.Call(ast.Name(name), arguments, []) if name in _FUNCTIONS:
            count, function = _FUNCTIONS[name]
            if len(arguments) != count:
                raise InputError(f"{name} takes {count} argument(s), not {len(arguments)}")
            for argument in arguments:
                yield from _postfix(argument, depth + 1)
            yield function, count
        case _:
            raise SyntaxError
