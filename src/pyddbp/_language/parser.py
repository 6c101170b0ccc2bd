"""From text to expressions, with Python's grammar for the operators. The text is never evaluated as code."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NoReturn

from pyddbp._errors import ModelError
from pyddbp._language.arguments import TOO_DEEP, as_argument
from pyddbp._language.expression import Node, Operation, negate, operate
from pyddbp._language.operators import AND, COMPARISON, OPERATORS, OR, UNARY
from pyddbp._language.printing import CONSTANTS, brief, spell
from pyddbp._language.tokens import Tokens
from pyddbp._language.typed_numbers import parse_checking_commas
from pyddbp._language.vocabulary import VOCABULARY, Vocabulary, call, look_up
from pyddbp._limits import MAX_DEPTH, MAX_TERMS, MAX_TEXT_LENGTH

_HINTS = {
    "^": "Write ** for a power",
    "=": "Write == to compare",
    "%": "Write a percentage as a fraction, and a remainder with floor",
    "//": "Write floor(a / b)",
    "if": "Write where(test, a, b)",
    ".": "Write functions with no prefix, and an odd name as node('a.b')",
    **dict.fromkeys(("and", "&&"), "Write (a) & (b)"),
    **dict.fromkeys(("or", "||"), "Write (a) | (b)"),
    **dict.fromkeys("'\"", "Close the quote"),
    **dict.fromkeys("\u2018\u2019\u201c\u201d", "Use straight quotes"),
    **dict.fromkeys("\u2013\u2212", "Use the plain minus sign, -"),
}


def parse(text: str, vocabulary: Vocabulary = VOCABULARY) -> Any:
    """An expression, or a plain argument such as a number."""
    if len(text) > MAX_TEXT_LENGTH:
        raise ModelError(f"the expression is longer than {MAX_TEXT_LENGTH:,} characters. Pass its data as arrays.")
    return parse_checking_commas(text, lambda each: _Parser(each, vocabulary).whole())


def parse_names(text: str) -> list[str]:
    """The nodes of a joint distribution, from "a, b, c", or from "['a', 'b, c']" if they have odd names."""
    if not text.startswith("["):
        return [name.strip() for name in text.split(",")]
    names = parse(text)
    if not isinstance(names, tuple) or not all(isinstance(name, str) for name in names):
        raise ModelError('write the names as "a, b, c", or as a list with each in quotes.')
    return list(names)


def spell_names(names: tuple[str, ...]) -> str:
    plain = all(name == name.strip() and "," not in name and not name.startswith("[") for name in names)
    return ", ".join(names) if plain else spell(names)


class _Parser:
    def __init__(self, text: str, vocabulary: Vocabulary) -> None:
        self._tokens = Tokens(text)
        self._vocabulary = vocabulary
        self._brackets = self._nesting = self._terms = 0

    def whole(self) -> Any:
        value = self._expression(COMPARISON)
        if self._tokens.kind != "end":
            self._unexpected("an operator or the end")
        return value

    def _expression(self, loosest: int) -> Any:
        """Read operands joined by operators that bind at least as tightly as `loosest`."""
        tokens = self._tokens
        # A level of an expression may take an operator and a bracket here. Signs and powers nest with no bracket.
        self._nesting += 1
        if self._nesting > 2 * MAX_DEPTH + 1:
            raise ModelError(TOO_DEEP)
        left, previous = self._operand(), None
        while (operator := OPERATORS.get(tokens.kind)) and operator.precedence >= loosest:
            # Python would read `a > 1 & b` as `a > (1 & b)`, which nobody means.
            if previous == COMPARISON or (operator.precedence == COMPARISON and previous in (AND, OR)):
                tokens.fail("put each comparison in brackets, and join them with & or |, as in (0 < x) & (x < 1)")
            symbol = tokens.advance()
            left, previous = operate(symbol, left, self._expression(operator.right_needs)), operator.precedence
        self._nesting -= 1
        return left

    def _operand(self) -> Any:
        tokens = self._tokens
        self._terms += 1
        if self._terms > 2 * MAX_TERMS:
            raise ModelError(f"the expression has more than {MAX_TERMS:,} terms. Split it among several nodes.")
        match tokens.kind:
            case "name":
                name = tokens.advance()
                if tokens.kind == "(":
                    return self._call(name)
                return CONSTANTS[name] if name in CONSTANTS else Node(name)
            case "number" | "numbers" | "text":
                return tokens.take_literal()
            case "-" | "+" | "~":
                sign, operand = tokens.advance(), self._expression(UNARY)
                return negate(operand) if sign == "-" else Operation("not", operand) if sign == "~" else operand
            case "(":
                items = [self._expression(COMPARISON) for _ in self._items(")")]
                return items[0] if len(items) == 1 else as_argument(items)
            case "[":
                return as_argument([self._expression(COMPARISON) for _ in self._items("]")])
            case "{":
                return self._mapping()
        self._unexpected("a number, a name or a bracket")

    def _call(self, name: str) -> Any:
        tokens, function = self._tokens, look_up(name, self._vocabulary)
        arguments: list[Any] = []
        keywords: dict[str, Any] = {}
        for _ in self._items(")"):
            if tokens.at_keyword():
                if tokens.word in keywords:
                    tokens.fail(f"{tokens.word} is given twice. Remove one")
                keyword = tokens.advance()
                tokens.advance()
                keywords[keyword] = self._expression(COMPARISON)
            elif keywords:
                tokens.fail("an argument with no name follows one with a name. Name it, or move it forward")
            else:
                arguments.append(self._expression(COMPARISON))
        return call(name, function, arguments, keywords)

    def _mapping(self) -> dict[Any, Any]:
        tokens = self._tokens
        mapping: dict[Any, Any] = {}
        for _ in self._items("}"):
            key = self._expression(COMPARISON)
            key = key.name if isinstance(key, Node) else key
            if not isinstance(key, str | float | bool) or key in mapping:
                tokens.fail(f"the key {brief(key)} must be a label or a number, and appear once")
            if not tokens.accept(":"):
                self._unexpected("':'")
            mapping[key] = self._expression(COMPARISON)
        return mapping

    def _items(self, closer: str) -> Iterator[None]:
        """Pass over brackets and commas, and pause for the caller to read each item."""
        tokens = self._tokens
        self._brackets += 1
        if self._brackets > MAX_DEPTH:
            raise ModelError(TOO_DEEP)
        tokens.advance()
        while not tokens.accept(closer):
            yield
            if not tokens.accept(",") and tokens.kind != closer:
                self._unexpected(f"',' or '{closer}'")
        self._brackets -= 1

    def _unexpected(self, wanted: str) -> NoReturn:
        tokens = self._tokens
        found = "the text ends" if tokens.kind == "end" else f"found {brief(tokens.word)}"
        hint = _HINTS.get(tokens.word)
        tokens.fail(f"expected {wanted}, but {found}" + (f". {hint}" if hint else ""))
