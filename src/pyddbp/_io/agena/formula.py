"""The parser of AgenaRisk's expressions."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import TypeAlias

from pyddbp._errors import ModelError, ResourceLimitError
from pyddbp._io.agena.fields import unconfirmed
from pyddbp._io.text import shown
from pyddbp._limits import MAX_FORMULA_DEPTH

_TOKEN = re.compile(r'(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[^\W\d]\w*|"[^"]*"|&&|\|\||[<>=!]=|\S')
_SPACED_NAME = re.compile(r"\A\s*([A-Za-z]+) ([A-Za-z]+)(?=\s*\()")
_LEVELS = (("||",), ("&&",), ("==", "<", ">", ">="), ("+", "-"), ("*", "/"))
_REWRITE = {"<=": "Write b >= a for a <= b.", "!=": "Use == and swap the branches.", "!": "Swap the branches.", "%": ""}


@dataclass(frozen=True)
class Name:
    text: str


@dataclass(frozen=True)
class FunctionCall:
    name: str
    arguments: tuple[Formula, ...]


@dataclass(frozen=True)
class OperatorChain:
    """Operators of one precedence, applied from left to right. A long sum is thus not a deep tree."""

    first: Formula
    rest: tuple[tuple[str, Formula], ...]


Formula: TypeAlias = float | str | Name | FunctionCall | OperatorChain
"""Text is a state's label."""


def parse_formula(text: str, where: str) -> FunctionCall:
    parser = _Parser(text, where)
    formula = parser.level(0, 0)
    parser.expect("")
    if not isinstance(formula, FunctionCall):
        raise ModelError(f"{where}: {shown(text)} is not one call. Wrap a plain formula in Arithmetic(...).")
    return formula


def names_in(formula: Formula) -> list[str]:
    """Each use of a name, without regard to case."""
    match formula:
        case Name(text):
            return [text.casefold()]
        case FunctionCall(_, parts):
            return [name for part in parts for name in names_in(part)]
        case OperatorChain(first, rest):
            return names_in(first) + [name for _, part in rest for name in names_in(part)]
    return []


class _Parser:
    def __init__(self, text: str, where: str) -> None:
        self._text, self._where = text, where
        self._tokens = ["", *reversed(_TOKEN.findall(_SPACED_NAME.sub(r"\1\2", text)))]

    def level(self, level: int, depth: int) -> Formula:
        if level == len(_LEVELS):
            return self._signed(depth)
        first, rest = self.level(level + 1, depth), []
        while self._tokens[-1] in _LEVELS[level]:
            rest.append((self._tokens.pop(), self.level(level + 1, depth)))
        if len(rest) > 1 and "==" in _LEVELS[level]:
            raise unconfirmed(self._where, f"the chain of comparisons in {shown(self._text)}", "Join them with &&.")
        return OperatorChain(first, tuple(rest)) if rest else first

    def expect(self, token: str) -> None:
        if self._tokens[-1] != token:
            raise self._unexpected()
        self._tokens.pop()

    def _signed(self, depth: int) -> Formula:
        negative = self._sign()
        value = self._primary(depth)
        if self._tokens[-1] == "^":
            self._tokens.pop()
            negative_power = self._sign()
            value = OperatorChain(value, (("^", _negated(self._primary(depth), negative_power)),))
            if negative or self._tokens[-1] == "^":
                what = f"the order of ^ and {'-' if negative else '^'} in {shown(self._text)}"
                raise unconfirmed(self._where, what, "Add brackets.")
        return _negated(value, negative)

    def _sign(self) -> bool:
        negative = False
        while self._tokens[-1] in ("+", "-"):
            negative ^= self._tokens.pop() == "-"
        return negative

    def _primary(self, depth: int) -> Formula:
        if depth > MAX_FORMULA_DEPTH:
            raise ResourceLimitError(
                f"{self._where}: the expression nests more than {MAX_FORMULA_DEPTH} deep. Split the node."
            )
        token = self._tokens[-1]
        if token == "(":
            self._tokens.pop()
            inner = self.level(0, depth + 1)
            self.expect(")")
            return inner
        if len(token) > 1 and token[0] == '"':
            return self._tokens.pop()[1:-1].strip()
        if re.match(r"\.?\d", token) and math.isfinite(float(token)):
            return float(self._tokens.pop())
        if not re.match(r"[^\W\d]", token):
            raise self._unexpected()
        self._tokens.pop()
        if self._tokens[-1] != "(":
            return Name(token)
        arguments: list[Formula] = []
        while not arguments or self._tokens[-1] == ",":
            self._tokens.pop()
            arguments.append(self.level(0, depth + 1))
        self.expect(")")
        return FunctionCall(token, tuple(arguments))

    def _unexpected(self) -> ModelError:
        token = self._tokens[-1]
        if token in _REWRITE:
            return unconfirmed(self._where, f"the operator {token} in {shown(self._text)}", _REWRITE[token])
        found = shown(token) if token else "end"
        return ModelError(f"{self._where}: unexpected {found} in the expression {shown(self._text)}. Correct it.")


def _negated(value: Formula, negative: bool) -> Formula:
    if not negative:
        return value
    return -value if isinstance(value, float) else OperatorChain(-1.0, (("*", value),))
