"""Splitting the text of an expression into tokens."""

from __future__ import annotations

import re
from typing import Any, NoReturn

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._language.printing import IDENTIFIER

_NUMBER = r"(?:[0-9]++(?:_[0-9]++)*+\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?"
# A plain list of numbers is one token, so that data and big tables are read at the speed of C.
_TOKEN = re.compile(
    rf"""(?:\s++|\#[^\n]*+)*+(?:
        (?P<name>{IDENTIFIER.pattern})
      | (?P<number>{_NUMBER})
      | (?P<numbers>\[\s*+-?{_NUMBER}(?:\s*+,\s*+-?{_NUMBER})*+\s*+\])
      | (?P<text>'(?:[^'\\]++|\\.)*+'|"(?:[^"\\]++|\\.)*+")
      | (?P<symbol>\*\*|[<>=!]=|//|&&|\|\||.)
      | (?P<end>\Z)
    )""",
    re.VERBOSE | re.DOTALL,
)
_EQUALS = re.compile(r"(?:\s++|#[^\n]*+)*+=(?!=)")
# Few expressions need it, so it is left to be compiled when one does.
_ESCAPE = r"""\\(?:([\\'"nrt])|x([0-9a-fA-F]{2})|u([0-9a-fA-F]{4})|U(00(?:0[0-9a-fA-F]|10)[0-9a-fA-F]{4}))"""
_CONTEXT = 25


class Tokens:
    """A cursor. `kind` and `word` describe the current token; a symbol's kind is the symbol itself."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._end = 0
        self.kind = self.word = ""
        self.advance()

    def advance(self) -> str:
        """Move on, and return the word passed over."""
        passed = self.word
        match = _TOKEN.match(self._text, self._end)
        assert match, "the pattern takes any character, and the end"
        kind = match.lastgroup or "end"
        self.word, self._end = match[kind], match.end()
        self.kind = self.word if kind == "symbol" else kind
        return passed

    def accept(self, kind: str) -> bool:
        found = self.kind == kind
        if found:
            self.advance()
        return found

    def at_keyword(self) -> bool:
        return self.kind == "name" and _EQUALS.match(self._text, self._end) is not None

    def take_literal(self) -> Any:
        """The value of the current number, list of numbers or quoted text."""
        if self.kind == "text":
            return re.sub(_ESCAPE, _unescape, self.advance()[1:-1])
        if self.kind == "number":
            value: Any = float(self.word)
            finite = value < np.inf
        else:
            value = np.array([float(part.strip()) for part in self.word[1:-1].split(",")])
            finite = np.isfinite(value).all()
        if not finite:
            self.fail("a number is too large for a float. Use larger units")
        self.advance()
        return value

    def fail(self, problem: str) -> NoReturn:
        start = self._end - len(self.word)
        first, last = max(start - _CONTEXT, 0), start + _CONTEXT
        excerpt = ("..." if first else "") + self._text[first:last] + ("..." if last < len(self._text) else "")
        raise ModelError(f"syntax error at character {start + 1} of {excerpt!r}: {problem}.")


def _unescape(match: re.Match[str]) -> str:
    if match[1]:
        return {"n": "\n", "r": "\r", "t": "\t"}.get(match[1], match[1])
    return chr(int(match[2] or match[3] or match[4], 16))
