"""Finding a column in a data file, and collecting its cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import dropwhile

from pyddbp._errors import ModelError
from pyddbp._io.amounts import is_missing
from pyddbp._io.numerals import is_number
from pyddbp._io.table import ONE_COLUMN, DataTable, Names, Row, filled, only_sheet
from pyddbp._io.text import legible, shown


@dataclass(frozen=True)
class ColumnLayout:
    """Where a column is. The observations are the rows after line `after`."""

    table: DataTable
    index: int
    after: int
    width: int
    headings: list[str] | None


def find_column(tables: list[DataTable], column: str | int) -> ColumnLayout:
    return _by_name(tables, column) if isinstance(column, str) else _by_position(tables, column)


def collect_cells(layout: ColumnLayout) -> tuple[Sequence[int], list[str]]:
    """The line and the wanted cell of each row below the headings."""
    return _collect_at_once(layout) or _collect(layout)


def _by_name(tables: list[DataTable], name: str) -> ColumnLayout:
    wanted = Names([name])
    found = {id(table): header for table in tables if (header := _header(table, wanted))}
    # Cut at spaces, the heading 'Net Loss' would pass for 'Loss'.
    fitting = [table for table in tables if id(table) in found and (table.delimiter != " " or _is_aligned(table))]
    if not fitting:
        raise _no_such_column(tables, name)
    table = only_sheet(fitting, f"a column {name!r}")
    line, cells = found[id(table)]
    if len(cells) == 1:  # Commas in the rows below a lone heading are inside numbers.
        table = next((each for each in fitting if each.delimiter == ONE_COLUMN), table)
    places = [index for index, cell in enumerate(cells) if cell.strip() == name]
    places = places or [index for index, cell in enumerate(cells) if wanted.matches(cell)]
    if len(places) > 1:
        raise ModelError(
            f"{table.where(line)}: {len(places)} columns are called {name!r}. Rename one, or give the position of the "
            f"one you mean: {' or '.join(map(str, places))}."
        )
    return ColumnLayout(table, places[0], line, len(cells), cells)


def _header(table: DataTable, wanted: Names) -> Row | None:
    """The first row that has the name, unless that is a title above a wider row that has it too."""
    header = None
    for line, cells in table.head:
        if any(map(wanted.matches, cells)):
            if header is None or len(filled(cells)) > len(filled(header[1])):
                header = line, cells
        elif header is not None and sum(map(is_number, cells)) > 0:
            break
    return header


def _is_aligned(table: DataTable) -> bool:
    return len({len(filled(cells)) for _, cells in table.head}) == 1


def _no_such_column(tables: list[DataTable], name: str) -> ModelError:
    table = tables[0]
    for _ in table.rows():
        pass  # Broken quotes hide the header, and are the better thing to report.
    line, cells = max(table.head, key=lambda row: min(len(filled(row[1])), len(filled(table.head[-1][1]))))
    headings = [legible(cell, table.where(line)) for cell in cells[:30] if cell.strip()]
    return ModelError(
        f"{table.where(line)}: there is no column {name!r}. The row holds {', '.join(map(shown, headings))}. "
        "Give one of the headings, or a position counted from 0."
    )


def _by_position(tables: list[DataTable], index: int) -> ColumnLayout:
    def holds_number(row: Row) -> bool:
        return index < len(row[1]) and is_number(row[1][index])

    tables = [table for table in tables if table.delimiter is None] or (
        tables[-1:] if _is_aligned(tables[-1]) and not any(map(holds_number, tables[0].head)) else tables[:1]
    )
    fitting = [table for table in tables if any(map(holds_number, table.head))]
    if not fitting:
        raise ModelError(
            f"{tables[0].source}: there are no numbers in column {index}. Positions count from 0; a heading goes in "
            "quotes."
        )
    table = only_sheet(fitting, f"numbers in column {index}")
    first = next(position for position, row in enumerate(table.head) if holds_number(row))
    line, cells = table.head[first]
    # Of the rows above the first number, one may be the header. Others that are as wide are damaged observations.
    wide = [row for row in table.head[:first] if len(row[1]) == len(cells) and index in filled(row[1])]
    damaged = [row for row in table.head[:first] if _is_damaged_observation(row[1], index, len(cells))]
    damaged += wide[1:] if len(cells) > 1 else []
    if table.delimiter == "," and not wide and all(_may_be_one_number(row) for _, row in table.head[first:]):
        raise ModelError(
            f"{table.where(line)}: {shown(','.join(cells))} is ambiguous: it may be one number or several. Give "
            "delimiter=';' for one column, or add a row of headings."
        )
    headings = wide[0][1] if wide else None
    return ColumnLayout(table, index, min([line, *(row[0] for row in damaged)]) - 1, len(headings or cells), headings)


def _is_damaged_observation(cells: list[str], index: int, width: int) -> bool:
    if len(cells) != width:
        return False
    others = any(is_number(cell) for cell in cells)
    return others or (bool(cells[index].strip()) and (is_missing(cells[index]) or cells[index].strip()[0].isdigit()))


def _may_be_one_number(cells: list[str]) -> bool:
    return is_number(",".join(cells))


def _collect_at_once(layout: ColumnLayout) -> tuple[Sequence[int], list[str]] | None:
    """What `_collect` gives, several times sooner, for text with no gaps and nothing irregular."""
    table = layout.table
    first = next((line for line, _ in table.head if line > layout.after), None)
    if first is None:
        return None
    cells: list[str] = []
    for block in table.regular_cells(layout.width, first):
        if not block:
            return None
        cells += block[layout.index :: layout.width]
    if not cells or not all(map(str.strip, cells)):
        return None
    return range(first, first + len(cells)), cells


def _collect(layout: ColumnLayout) -> tuple[Sequence[int], list[str]]:
    index, width, after = layout.index, layout.width, layout.after
    lines, cells = [], []
    ragged = _RaggedRows(layout)
    for line, row in dropwhile(lambda row: row[0] <= after, layout.table.rows()):
        if len(row) != width:
            row = ragged.mend(line, row)
        lines.append(line)
        cells.append(row[index])
    _check_no_row_is_swallowed(layout, lines)
    return lines, cells


class _RaggedRows:
    """Accepts a row of the wrong length only where its cells cannot have slipped into the wanted column."""

    def __init__(self, layout: ColumnLayout) -> None:
        self._layout = layout
        body = [cells for line, cells in layout.table.head if line > layout.after]
        following = layout.index + 1
        full = [cells for cells in body if len(cells) >= layout.width > following]
        self._may_be_short = layout.index == 0 or not any(is_number(cells[following]) for cells in full)
        self._may_be_long = following == layout.width or len(set(map(len, body))) == 1

    def mend(self, line: int, cells: list[str]) -> list[str]:
        table, width = self._layout.table, self._layout.width
        if len(cells) < width and (self._may_be_short or len(cells) <= self._layout.index):
            return cells + [""] * (width - len(cells))
        if len(cells) > width and self._may_be_long and not filled(cells[width:]):
            return cells
        raise ModelError(
            f"{table.where(line)}: {shown((table.delimiter or ',').join(cells))} has {len(cells)} cells where the "
            f"table has {width}. Give each column one cell, with quotes around any that holds {table.delimiter!r}, or "
            f"leave the row out with skip=[{line}]."
        )


def _check_no_row_is_swallowed(layout: ColumnLayout, starts: list[int]) -> None:
    """Two stray quotes, such as ditto marks, join the rows between them into one cell of a valid row."""
    table = layout.table
    if not isinstance(table.content, str) or '"' not in table.content:
        return
    lines, accounted = table.content.split("\n"), table.skip.union(starts)

    def is_whole_row(line: int) -> bool:
        cells = lines[line - 1].split(table.delimiter) if line <= len(lines) else []
        return len(cells) == layout.width and is_number(cells[layout.index])

    for line in starts:
        if line + 1 not in accounted and is_whole_row(line) and is_whole_row(line + 1):
            raise ModelError(
                f"{table.where(line)}: a quotation mark opens here and takes in the row {shown(lines[line])} below. "
                "Remove the mark, or close it on its own line."
            )
