"""Cells that are read together, since they share a decimal mark, a thousands mark and a currency."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np

from pyddbp._errors import ModelError, warn_of_data
from pyddbp._io.amounts import bare, is_written_with_point
from pyddbp._io.table import ONE_COLUMN, DataTable
from pyddbp._io.text import shown
from pyddbp._io.workbook import FormulaResult, StoredNumber, UncalculatedFormula
from pyddbp._types import Array

_UNDECORATED = re.compile(r"[-+0-9.,eE \n]*")
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_OTHER_MARK = {".": ",", ",": "."}


def _pattern(decimal: str) -> str:
    """A number with this decimal mark, and with its digits grouped in threes, in the Indian way, or not at all."""
    separator = f"[{_OTHER_MARK[decimal]} ']"
    grouped = rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})++|[1-9]\d?(?:,\d\d(?=,))++,\d{{3}}"
    if decimal == ",":
        grouped = grouped.partition("|")[0]
    return rf" *+[-+]?(?:(?:{grouped}|\d++)(?:[{decimal}]\d*+)?|[{decimal}]\d++){_EXPONENT} *+$"


# These search many cells at once, each on a line of its own, which is far quicker than a loop over cells.
_MISFIT = {mark: re.compile(rf"^(?!{_pattern(mark)})", re.MULTILINE) for mark in ".,"}
_PROOF = {mark: re.compile(rf"^(?={_pattern(mark)})(?!{_pattern(_OTHER_MARK[mark])})", re.MULTILINE) for mark in ".,"}
_MARKED = re.compile(r"^[^.,\n]*+[.,].*", re.MULTILINE)
_WHOLE = re.compile(r"^ *[-+]?\d+ *$", re.MULTILINE)
_LONG_WHOLE = re.compile(r"\d{4}")
_TRAILING_ZERO = re.compile(r"\.\d\d0")
_NO_FACTOR = re.compile(r"(?:[2-9]|\d\d)\.")


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    text = bare(cell)[0]
    return isinstance(cell, StoredNumber) or not (_MISFIT["."].match(text) and _MISFIT[","].match(text))


def parse_numbers(
    cells: Sequence[str], table: DataTable, where: Callable[[int], str], decimal: str | None, remedy: str
) -> Array:
    """Read cells that share one decimal mark. `where` names a cell's place; `remedy` is for one that is no number."""
    if decimal not in (None, ".", ","):
        raise ModelError(f"{table.source}: decimal={decimal!r} is not valid. Give '.' or ','.")
    values = np.empty(len(cells))
    typed: Sequence[int] = range(len(cells))
    if table.delimiter is None:
        typed = [index for index in typed if not isinstance(cells[index], StoredNumber)]
        values[:] = [float(cell) if isinstance(cell, StoredNumber) else 0.0 for cell in cells]
        _check_formulas(cells, where)
    if len(typed) == len(cells) > 0:
        values = _parse_typed(cells, table, where, decimal, remedy)
    elif typed:
        values[typed] = _parse_typed([cells[i] for i in typed], table, lambda i: where(typed[i]), decimal, remedy)
    if not np.isfinite(values).all():
        index = int(np.argmin(np.isfinite(values)))
        raise ModelError(f"{where(index)}: {shown(cells[index])} is too large to be a number. {remedy}")
    return values


def _check_formulas(cells: Sequence[str], where: Callable[[int], str]) -> None:
    remedy = "Open the workbook in Excel, calculate it and save it."
    for index, cell in enumerate(cells):
        if isinstance(cell, UncalculatedFormula):
            raise ModelError(f"{where(index)}: {shown(cell)} is a formula with no saved result. {remedy}")
    for index, cell in enumerate(cells):
        if isinstance(cell, FormulaResult) and cell.doubt:
            warn_of_data(f"{where(index)}: {shown(cell.formula)} is read as {cell}, but {cell.doubt}. {remedy}")
            return


def _parse_typed(
    cells: Sequence[str], table: DataTable, where: Callable[[int], str], decimal: str | None, remedy: str
) -> Array:
    text, currency = _without_common_currency("\n".join(cells), cells[0])
    has_loose_minus = "-" in text and ("- " in text or "-\n" in text or text.endswith("-"))
    if text.count("\n") >= len(cells) or has_loose_minus or not _UNDECORATED.fullmatch(text):
        text, currency = _undecorate(cells, where)

    def place(match: re.Match[str]) -> str:
        index = text.count("\n", 0, match.start())
        return f"{where(index)}: {shown(cells[index])}"

    mark = decimal or _proven_mark(text) or _proven_mark(_neighbours(table), unanimous=True)
    if mark is None and currency and "." not in text and (is_written_with_point(currency) or table.delimiter == ","):
        mark = "."  # Money has no three decimals, so $1,250 is whole.
    if mark is None and "," not in text and _is_doubtful(text, table, currency) and (marked := _MARKED.search(text)):
        whole = marked[0].replace(".", "").strip()
        warn_of_data(
            f"{place(marked)} is read as a number with three decimals, but its point may mark thousands. Give "
            f"decimal=',' if it means {whole}, or decimal='.' if it does not."
        )
    if (mark or ".") == "." and "," not in text and (mark or not _may_group_thousands(text, table)):
        try:
            return np.array(text.split("\n"), dtype=float)
        except ValueError:
            pass  # There are spaces between thousands, or a cell is no number.
    if misfit := _MISFIT[mark or "."].search(text):
        cell = cells[text.count("\n", 0, misfit.start())]
        if not is_number(cell):
            raise ModelError(f"{place(misfit)} is {'not a number' if cell.strip() else 'blank'}. {remedy}")
        reason = f"decimal={mark!r}" if decimal else f"the decimal mark {mark!r} of the other numbers"
        raise ModelError(f"{place(misfit)} does not fit {reason}. Write all numbers with the same decimal mark.")
    if mark is None and (marked := _MARKED.search(text)) and ("," in text or _may_group_thousands(text, table)):
        as_whole, as_fraction = re.sub("[.,]", "", marked[0]).strip(), marked[0].replace(",", ".").strip()
        raise ModelError(
            f"{place(marked)} is ambiguous: it may mean {as_whole} or {as_fraction}, and no other number settles "
            f"it. Give decimal='.' or decimal=',', or write it as {as_whole} or {marked[0].strip()}0."
        )
    plain = text.replace(_OTHER_MARK[mark or "."], "").replace(" ", "").replace("'", "").replace(",", ".")
    return np.array(plain.split("\n"), dtype=float)


def _without_common_currency(text: str, first: str) -> tuple[str, str]:
    """Clear the usual case, in which each cell is dressed like the first, with no loop over cells."""
    if not text.isascii():
        text = text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{NARROW NO-BREAK SPACE}", " ")
    if currency := bare(first)[1]:
        plain = f"\n{text}\n".replace(f"\n{currency}", "\n").replace(f"{currency}\n", "\n")[1:-1]
        return plain if _UNDECORATED.fullmatch(plain) else text, currency
    return text, ""


def _undecorate(cells: Sequence[str], where: Callable[[int], str]) -> tuple[str, str]:
    parts = [bare(cell) for cell in cells]
    first = next((currency for _, currency in parts if currency), "")
    for index, (_, currency) in enumerate(parts):
        if currency and currency != first:
            raise ModelError(
                f"{where(index)}: {shown(cells[index])} is in another currency than the {first} above it. "
                "Convert all amounts to one currency."
            )
    return "\n".join(text for text, _ in parts), first


def _proven_mark(text: str, unanimous: bool = False) -> str | None:
    """The decimal mark of the first number that can be read in only one way."""
    head = text.find("\n", 20_000) + 1 or len(text)  # Proof usually comes early, and a full search is slow.
    proofs = {mark: _PROOF[mark].search(text, 0, head) for mark in ".,"}
    if not any(proofs.values()) and ("." in text or "," in text):
        proofs = {mark: _PROOF[mark].search(text) for mark in ".,"}
    found = sorted((proof.start(), mark) for mark, proof in proofs.items() if proof)
    return found[0][1] if found and not (unanimous and len(found) > 1) else None


def _neighbours(table: DataTable) -> str:
    """Cells in any column that show a decimal mark, and cannot be a date such as 03.1980 or a code such as 3.1."""
    telling = r"^-?0[.,]|,.*\.|\..*," + (r"|,\d\d$" if table.delimiter == ";" else "")
    cells = (bare(cell)[0] for _, row in table.head for cell in row[:200] if not isinstance(cell, StoredNumber))
    return "\n".join(cell for cell in cells if re.search(telling, cell))


def _may_group_thousands(text: str, table: DataTable) -> bool:
    """Whether points that are all followed by three digits may separate thousands.

    A point is the usual decimal mark, so it is doubted only where something suggests another convention.
    """
    if "." not in text or table.delimiter == ",":
        return False
    if table.delimiter in (";", None):
        return True
    if _LONG_WHOLE.search(text) or not _WHOLE.search(text):
        return False
    return table.delimiter != ONE_COLUMN or bool(_TRAILING_ZERO.search(text))


def _is_doubtful(text: str, table: DataTable, currency: str) -> bool:
    """Whether points that are taken as decimal marks, for want of proof, deserve a warning."""
    if "." not in text or "e" in text or "E" in text or _may_group_thousands(text, table) or _MISFIT["."].search(text):
        return False
    # Factors such as 1.051 are in no doubt, and nor is a column that writes some thousands with no mark.
    return bool(currency or (not _LONG_WHOLE.search(text) and (_WHOLE.search(text) or _NO_FACTOR.search(text))))
