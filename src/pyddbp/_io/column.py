"""A column of numbers from a data file. A row that is no observation is never dropped, nor read, in silence."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress

from pyddbp._errors import ModelError, warn_of_data
from pyddbp._io.amounts import DASHES, bare, is_accounting_zero, is_dash, is_missing
from pyddbp._io.column_layout import ColumnLayout, collect_cells, find_column
from pyddbp._io.headings import as_heading
from pyddbp._io.numerals import is_number, parse_numbers
from pyddbp._io.table import DataTable, filled
from pyddbp._io.text import shown
from pyddbp._io.totals import TotalRows, find_totals, rows_to_inspect
from pyddbp._io.workbook import FormulaResult
from pyddbp._types import Array

#: Rows that show what a table's rows are like.
_TYPICAL_ROWS = 30
_MOST_LISTED = 40


def extract_column(tables: list[DataTable], column: str | int, decimal: str | None, skip_missing: bool) -> Array:
    layout = find_column(tables, column)
    table = layout.table
    lines, cells = collect_cells(layout)
    _check_headings(layout, lines, cells)
    cells = _with_zeros(table, lines, cells, skip_missing)
    if skip_missing:
        kept = [not is_missing(cell) for cell in cells]
        lines, cells = list(compress(lines, kept)), list(compress(cells, kept))
    if not cells:
        raise ModelError(f"{table.source}: the column {column!r} has no values. Check that it is the right file.")
    remedy = "Correct it, or leave rows out: missing='skip' drops blank and NA cells, and skip=[...] drops lines."
    values = parse_numbers(cells, table, lambda i: f"{table.where(lines[i])}, column {column!r}", decimal, remedy)
    if totals := _formula_totals(table, cells) or find_totals(values, _other_cells(layout, lines, values)):
        positions, reason, are_certain = totals
        problem = f"{shown(cells[positions[0]])} looks like a total of other rows, since {reason}"
        _object(table, [lines[at] for at in positions], problem, are_certain)
    return values


def _object(table: DataTable, lines: list[int], problem: str, is_certain: bool) -> None:
    """Refuse rows that are no observations, or warn of those that may be none."""
    skip = sorted(table.skip.union(lines))
    listed = ", ".join(map(str, skip[:_MOST_LISTED])) + (", ..." if len(skip) > _MOST_LISTED else "")
    which = "the row" if len(lines) == 1 else f"the {len(lines):,} such rows"
    start, remedy = f"{table.where(lines[0])}: {problem}.", f"delete {which} or give skip=[{listed}]."
    if is_certain:
        raise ModelError(f"{start} To go on, {remedy}")
    warn_of_data(f"{start} It is read as an observation. If it is not one, {remedy}")


def _check_headings(layout: ColumnLayout, lines: Sequence[int], cells: list[str]) -> None:
    table, headings = layout.table, layout.headings
    rows = [row for line, row in table.head if line > layout.after][:_TYPICAL_ROWS]
    if rows and (heading := as_heading(headings, rows, layout.index)):
        _object(table, [lines[0]], f"{shown(cells[0])} seems to be in {heading.kind}", heading.is_certain)
    # A heading that is a number would be read where it comes again, on each page or in files that were joined.
    if headings and len(filled(headings)) > 1 and is_number(own := headings[layout.index]):
        alike = [line for line, cell in zip(lines, cells, strict=True) if cell == own]
        if again := [line for line, row in zip(alike, table.rows_at(alike), strict=True) if row == headings]:
            _object(table, again, "the row repeats the headings", is_certain=True)


def _with_zeros(table: DataTable, lines: Sequence[int], cells: list[str], skip_missing: bool) -> list[str]:
    """Read a dash among money as 0, unless the user has asked for such cells to be left out."""
    dashes = set(filter(is_dash, cells)) if any(map("".join(cells).__contains__, DASHES)) else set()
    doubtful = {cell for cell in dashes if not is_accounting_zero(cell)}
    if skip_missing:
        doubtful, advice = dashes - doubtful, "is left out, but in an accounting format it means 0. Write 0 if it does"
    elif doubtful and not any(bare(cell)[1] or "(" in cell or cell.endswith(" ") for cell in cells[:_TYPICAL_ROWS]):
        return cells
    else:
        advice = "is read as 0, as in accounts. If it means that the value is not known, give missing='skip'"
    if doubtful:
        warn_of_data(f"{table.where(lines[min(map(cells.index, doubtful))])}: a dash {advice}.")
    return cells if skip_missing or not dashes else ["0" if cell in dashes else cell for cell in cells]


def _formula_totals(table: DataTable, cells: list[str]) -> TotalRows | None:
    if table.delimiter is not None:
        return None
    found = {at: cell.formula for at, cell in enumerate(cells) if isinstance(cell, FormulaResult) and cell.sums_up}
    # In a series, each value may be computed from those before it. An average may also fill a gap in the data.
    if not found or 3 * len(found) > 2 * len(cells):
        return None
    formula = next(iter(found.values()))
    is_sum = formula.upper().startswith(("=SUM(", "=SUBTOTAL(")) or len(cells) - 1 in found
    return TotalRows(list(found), f"its formula is {shown(formula)}", is_sum)


def _other_cells(layout: ColumnLayout, lines: Sequence[int], values: Array) -> dict[int, list[str]]:
    positions = rows_to_inspect(values)
    rows = layout.table.rows_at([lines[at] for at in positions])
    return {at: row[: layout.index] + row[layout.index + 1 :] or [""] for at, row in zip(positions, rows, strict=True)}
