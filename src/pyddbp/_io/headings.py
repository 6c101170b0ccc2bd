"""Headings that pass for observations: a row of units, of column numbers or of years."""

from __future__ import annotations

import re
from typing import NamedTuple

from pyddbp._io.amounts import CURRENCY, bare, is_currency
from pyddbp._io.numerals import is_number
from pyddbp._io.table import tidy
from pyddbp._io.text import as_western

_SCALE = (
    r"(?:x ?1[,.' ]?|['\u2019])?000(?:[,.' ]?000)*'?s?|k|m|mn|bn|[Mm]io\.?|[Tt]sd\.?|(?:[Tt]housand|[MmBb]illion)s?"
)
_UNITS = re.compile(rf"[(\[]?(?:[Ii]n )?(?:({CURRENCY})? ?(?:{_SCALE}) ?({CURRENCY})?|[TMkm]?({CURRENCY}))[)\]]?")
_COLUMN_NUMBER = re.compile(r"[(\[](\d\d?)[)\]](?: ?=.*)?")
_YEAR_WORD = re.compile(r"\W*(?:\w+ )?(?:year|period|jahr|année|año|anno|jaar|[afu]y|as at)\W*", re.IGNORECASE)
#: Years that head columns. 2000 is left out where it stands alone, since it is a likelier amount than heading.
_YEARS = range(1970, 2051)
#: Columns are numbered in ones, and periods of development are also counted in months.
_STEPS = (1, 3, 6, 12)


class Heading(NamedTuple):
    kind: str
    is_certain: bool


def as_heading(above: list[str] | None, rows: list[list[str]], index: int) -> Heading | None:
    """What the first of `rows` is, if it seems to be no observation. `above` is the row of headings, if any."""
    first, below = rows[0], [cells for cells in rows[1:] if len(cells) == len(rows[0])]
    if index >= len(first) or not below:
        return None
    text = tidy(as_western(first[index][:80]))
    units, is_padded = _UNITS.fullmatch(text), any(cells[index].strip().startswith("00") for cells in below)
    if units and all(map(is_currency, units.groups(""))) and not is_padded:
        return Heading("a row of units", True)
    numbered = [int(match[1]) for cell in first if (match := _COLUMN_NUMBER.fullmatch(cell.strip()))]
    if _COLUMN_NUMBER.fullmatch(text) and _counts(numbered):
        return Heading("a row of column numbers", True)
    is_unlike = _is_unlike(first, below, index)
    # A spreadsheet takes (1) for -1.
    negated = [_whole(bare(cell)[0][1:]) for cell in first if bare(cell)[0].startswith("-")]
    if negated == list(range(1, len(negated) + 1)) and (len(negated) > 2 or is_unlike) and bare(text)[0][0] == "-":
        return Heading("a row of column numbers", False)
    value = _whole(text)
    if value is None:
        return None
    column = [_whole(cells[index]) for cells in below]
    numbers = [number for number in map(_whole, first) if number is not None]
    # A merged heading leaves blanks to its right.
    is_shared = above is not None and not "".join(above[index + 1 : index + 2]).strip() and len(first) > index + 1
    if value in _YEARS and 2 * sum(each in _YEARS for each in column) <= len(column):
        years = sorted({number for number in numbers if number in _YEARS})
        is_row = _counts(years) and sum(_whole(cell) in _YEARS for cell in below[0]) == 0
        if is_row or is_unlike or any(map(_YEAR_WORD.fullmatch, first)) or (above is None and value != 2000):
            return Heading("a row of years", False)
    if value in (1000, 1000000) and is_unlike:
        return Heading("a row of units", False)
    if _counts(numbers) and numbers[0] <= _STEPS[-1] and not _goes_on(first, below[0]):
        stands_out = 2 * sum(each is None or abs(each) > 3 * value for each in column) > len(column)
        if is_unlike or ((is_shared or above is None or len(numbers) > 2) and stands_out):
            return Heading("a row of column numbers", False)
    return Heading("a heading", False) if above is None and value == 0 and is_unlike else None


def _whole(cell: str) -> int | None:
    digits = bare(cell)[0].removesuffix(".0")
    digits = re.sub(r"(?<=^1)[,.' ]000$", "000", digits)
    return int(digits) if digits.isascii() and digits.isdigit() and len(digits) < 16 else None


def _counts(numbers: list[int]) -> bool:
    return len(numbers) > 1 and any(numbers == list(range(numbers[0], numbers[-1] + 1, step)) for step in _STEPS)


def _goes_on(first: list[str], second: list[str]) -> bool:
    """Whether the first column numbers the rows."""
    start = _whole(first[0])
    return start is not None and _whole(second[0]) == start + 1


def _is_unlike(first: list[str], below: list[list[str]], index: int) -> bool:
    """Whether the row lacks a label, or in some column has another kind of cell than all the others have."""
    if index > 0 and not first[0].strip() and below[0][0].strip():
        return True
    return any(
        all(cells[column].strip() and _kind(cells[column]) != _kind(cell) for cells in below)
        for column, cell in enumerate(first)
        if column != index
    )


def _kind(cell: str) -> str:
    return "number" if is_number(cell) else "text" if cell.strip() else "blank"
