"""Formulas over a table's columns. They are parsed here, and never run as Python.

comparison = sum [("<" | ">" | "<=" | ">=") sum]
sum        = product {("+" | "-") product}
product    = signed {("*" | "/") signed}
signed     = ("+" | "-") signed | atom [("^" | "**") signed]
atom       = number | "pi" | column | function "(" arguments ")" | "(" comparison ")"
"""

import dataclasses
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from kqjax.core.errors import InputError, suggest
from kqjax.logs.cells import folded, tidy

LONGEST, DEEPEST = 1000, 32  # letters, and levels of nesting
# Each function's number of arguments, and its name in NumPy.
_FUNCTIONS = {name: (1, name) for name in ("abs", "sqrt", "exp", "log", "sin", "cos", "tanh")}
_FUNCTIONS |= {"min": (2, "minimum"), "max": (2, "maximum"), "clip": (3, "clip"), "wrap": (1, "")}
_COMPARISONS = {"<": operator.lt, ">": operator.gt, "<=": operator.le, ">=": operator.ge}
_SUMS, _PRODUCTS = (
    {"+": operator.add, "-": operator.sub},
    {"*": operator.mul, "/": operator.truediv},
)
_OPERATORS = _COMPARISONS | _SUMS | _PRODUCTS
_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_OTHER = re.compile(r"""`([^`]*)`|"([^"]*)"|'([^']*)'|(\*\*|<=|>=|[-+*/^(),<>])|(\w+)""")

Token = tuple[str, Any]  # "number", "column", "function" or "sign", and which


@dataclasses.dataclass(frozen=True)
class Formula:
    text: str
    program: tuple[Token, ...]  # in postfix order

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for kind, name in self.program if kind == "column"))

    @property
    def is_smooth(self) -> bool:
        """Whether its gradient leads anywhere. That of a comparison does not."""
        return not any(kind == "sign" and name in _COMPARISONS for kind, name in self.program)

    def __call__(self, values: Mapping[str, Any], xp: Any) -> Any:
        """``xp`` is ``numpy`` or ``jax.numpy``."""
        stack: list[Any] = []
        for kind, name in self.program:
            if kind in ("number", "column"):
                stack.append(values[name] if kind == "column" else xp.asarray(name))
                continue
            count = _FUNCTIONS[name][0] if kind == "function" else 1 if name == "negative" else 2
            stack[-count:] = [_function(name, xp)(*stack[-count:]) * 1.0]
        return stack[0]


def wrapped(angle: Any, turn: Any = 2 * math.pi) -> Any:
    """The same angle, within half a turn of 0."""
    return (angle + turn / 2) % turn - turn / 2


def _function(name: str, xp: Any) -> Callable[..., Any]:
    if name == "wrap" or name in _OPERATORS:
        return _OPERATORS.get(name, wrapped)
    return getattr(xp, _FUNCTIONS[name][1] if name in _FUNCTIONS else name)


def refuse_if_long(text: str) -> None:
    if len(text) > LONGEST:
        raise InputError(f"the formula has {len(text)} letters. The limit is {LONGEST}")


def parse(text: str, titles: Sequence[str]) -> Formula:
    """A column is named as in ``titles``: bare, or in quotes or backticks."""
    refuse_if_long(text)
    parser = _Parser(text, list(_tokens(tidy(text), titles)))
    parser.comparison(0)
    if parser.tokens:
        parser.fail("an operator")
    return Formula(text, tuple(parser.program))


def _tokens(text: str, titles: Sequence[str]) -> Iterator[Token]:
    # The longest first, so that "T (set)" is not read as T. A name that is a number needs quotes.
    bare = [x for x in titles if tidy(x) and not _NUMBER.fullmatch(tidy(x))]
    bare.sort(key=lambda x: -len(tidy(x)))
    while text := text.lstrip():
        found = [x for x in bare if _starts_with(text, tidy(x))]
        call = re.match(r"(\w+) ?\(", text)
        if call and call[1] in _FUNCTIONS and not (found and len(tidy(found[0])) > len(call[1])):
            yield "function", call[1]
            length = len(call[1])
        elif found:
            length = len(tidy(found[0]))
            yield "column", _title(text[:length], titles)
        elif number := _NUMBER.match(text):
            yield "number", float(number[0])
            length = number.end()
        elif other := _OTHER.match(text):
            name, length = other[other.lastindex or 0], other.end()
            if call:
                raise InputError(
                    f"a formula has no function '{name}'. It has: {', '.join(_FUNCTIONS)}"
                )
            if other[4] or other[5] == "pi":
                yield ("sign", name) if other[4] else ("number", math.pi)
            else:
                yield "column", _title(name, titles)
        else:
            raise InputError(f"a formula cannot hold '{text[0]}', but within a column's name")
        text = text[length:]


def _starts_with(text: str, name: str) -> bool:
    goes_on = re.fullmatch(r"\w\w", text[len(name) - 1 : len(name) + 1])
    return folded(text[: len(name)]) == folded(name) and not goes_on


def _title(name: str, titles: Sequence[str]) -> str:
    for spell in (tidy, folded):
        if found := [x for x in titles if spell(x) == spell(name)]:
            return found[0]
    known = [tidy(x) for x in titles if x.strip()]
    raise InputError(
        f"the log has no column '{name}'.{suggest(name, known)} "
        f"Its columns: {', '.join(known[:40])}"
    )


@dataclasses.dataclass
class _Parser:
    text: str
    tokens: list[Token]
    program: list[Token] = dataclasses.field(default_factory=list)

    def take(self, signs: Any) -> str | None:
        is_next = self.tokens and self.tokens[0][0] == "sign" and self.tokens[0][1] in signs
        return self.tokens.pop(0)[1] if is_next else None

    def need(self, sign: str) -> None:
        if not self.take([sign]):
            self.fail(f"'{sign}'")

    def fail(self, wanted: str) -> None:
        found = f"'{self.tokens[0][1]}'" if self.tokens else "its end"
        raise InputError(f"the formula '{self.text}' needs {wanted} before {found}")

    def comparison(self, depth: int) -> None:
        self.chain(depth, _SUMS)
        if sign := self.take(_COMPARISONS):
            self.chain(depth, _SUMS)
            self.program.append(("sign", sign))

    def chain(self, depth: int, signs: Mapping[str, Any]) -> None:
        def operand() -> None:
            return self.chain(depth, _PRODUCTS) if signs is _SUMS else self.signed(depth)

        operand()
        while sign := self.take(signs):
            operand()
            self.program.append(("sign", sign))

    def signed(self, depth: int) -> None:
        if depth > DEEPEST:
            raise InputError(f"the formula is nested too deeply. The limit is {DEEPEST} levels")
        if sign := self.take(_SUMS):
            self.signed(depth + 1)
            self.program += [("sign", "negative")] * (sign == "-")
            return
        self.atom(depth)
        if self.take(["^", "**"]):
            self.signed(depth + 1)
            self.program.append(("sign", "power"))

    def atom(self, depth: int) -> None:
        if self.take(["("]):
            self.comparison(depth + 1)
            return self.need(")")
        if not self.tokens or self.tokens[0][0] == "sign":
            self.fail("a number or a column")
        kind, name = self.tokens.pop(0)
        if kind == "function":
            for sign in "(" + "," * (_FUNCTIONS[name][0] - 1):
                self.need(sign)
                self.comparison(depth + 1)
            self.need(")")
        self.program.append((kind, name))
