"""Commas that were typed inside a number, as in min(x, 1,500), where the grammar takes them to divide arguments."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

from pyddbp._errors import ModelError, warn_of_data

_TIGHT_COMMA = re.compile(r",(?<=\d,)\d")
_PART = re.compile(
    r"""'(?:[^'\\]++|\\.)*+'|"(?:[^"\\]++|\\.)*+"|\#.*+|(?P<opener>[(\[{])|(?P<closer>[)\]}])"""
    r"|(?P<spaced>,[ \t]++(?=[^\s#]))|(?P<run>(?<![\w.])\d++(?:,\d++)++(?:\.\d*+)?)|[\w.]++"
)
_GROUPED = re.compile(r"(?<!\d)[1-9](?:\d{0,2}(?:,\d{3}(?!\d)){1,5}|\d?(?:,\d\d){1,5},\d{3}(?!\d))")
_PADDED_GROUP = re.compile(r"(?<!\d)[1-9]\d{0,2}(?:,\d\d\d?){0,5},0\d\d(?:,\d{3}){0,5}(?!\d)")
_PAIRS = re.compile(r"(?:[1-9]\d?,\d{3}(?:,|$)){2,}")
#: Each costs another parse.
_MOST_TRIED = 8


class _Suspect(NamedTuple):
    start: int
    typed: str
    meant: str


@dataclass
class _Brackets:
    is_list: bool
    has_spaced_comma: bool = False
    runs: list[re.Match[str]] = field(default_factory=list)


def parse_checking_commas(text: str, parse: Callable[[str], Any]) -> Any:
    """Parse the text. If it also makes sense with a comma taken as part of a number, say so."""
    if not _TIGHT_COMMA.search(text):
        return parse(text)
    suspects = list(islice(_suspects(text), _MOST_TRIED))

    def parses(joined: list[_Suspect]) -> bool:
        other = text
        for start, typed, meant in sorted(joined, reverse=True):
            other = other[:start] + meant + other[start + len(typed) :]
        try:
            parse(other)
        except ModelError:
            return False
        return True

    try:
        value = parse(text)
    except ModelError as error:
        if not suspects or not (parses(suspects[:1]) or parses(suspects)):
            raise
        raise ModelError(f"{error} If {suspects[0].typed} is one number, write {suspects[0].meant}.") from None
    for suspect in suspects:
        if _PADDED_GROUP.fullmatch(suspect.typed):
            raise ModelError(f"a comma divides arguments, so {suspect.typed} is not one number. Write {suspect.meant}.")
    if doubtful := next((suspect for suspect in suspects if parses([suspect])), None):
        start, typed, meant = doubtful
        excerpt = text[max(start - 30, 0) : start + len(typed) + 30]
        warn_of_data(
            f"In {excerpt!r}, {typed} is read as {typed.replace(',', ' and ')}. If it is one number, write {meant}; "
            "if not, put a space after the comma."
        )
    return value


def _suspects(text: str) -> Iterator[_Suspect]:
    stack = [_Brackets(is_list=False)]
    for part in _PART.finditer(text):
        if part["opener"]:
            stack.append(_Brackets(is_list=part["opener"] != "("))
        elif part["spaced"]:
            stack[-1].has_spaced_comma = True
        elif part["run"]:
            stack[-1].runs.append(part)
        elif part["closer"] and len(stack) > 1:
            yield from _suspects_within(stack.pop())
    for brackets in stack:
        yield from _suspects_within(brackets)


def _suspects_within(brackets: _Brackets) -> Iterator[_Suspect]:
    for run in brackets.runs:
        digits = run[0].partition(".")[0]
        # A list with no space after any comma was typed that way throughout, as in [100,200,300].
        if brackets.is_list and not brackets.has_spaced_comma and not _PAIRS.fullmatch(digits):
            groups = list(_PADDED_GROUP.finditer(digits))
        else:
            groups = list(_GROUPED.finditer(digits))
        for group in groups:
            yield _Suspect(run.start() + group.start(), group[0], group[0].replace(",", ""))
        if not groups and brackets.has_spaced_comma and run[0] == digits and digits.count(",") == 1:
            yield _Suspect(run.start(), digits, digits.replace(",", "."))
