"""A square matrix from a data file: with or without labels, whole or as one triangle."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyddbp._errors import ModelError, ResourceLimitError
from pyddbp._io.amounts import is_dash, is_missing
from pyddbp._io.numerals import is_number, parse_numbers
from pyddbp._io.table import ONE_COLUMN, DataTable, Names, Row, filled, only_sheet, tidy
from pyddbp._io.text import legible, shown
from pyddbp._limits import MAX_JOINT_NODES
from pyddbp._types import Array


@dataclass(frozen=True)
class _Layout:
    """The rows of numbers, cut free of their labels."""

    rows: list[Row]
    column_labels: list[str] | None
    row_labels: list[str] | None


def extract_matrix(
    tables: list[DataTable], decimal: str | None, diagonal: float | None
) -> tuple[Array, tuple[str, ...] | None]:
    fitting = [table for table in tables if any(is_number(cell) for _, cells in table.head for cell in cells)]
    if not fitting:
        for _ in tables[0].rows():
            pass  # Broken quotes hide the numbers, and are the better thing to report.
        raise ModelError(f"{tables[0].source}: the file holds no numbers. Give a square table of numbers.")
    table = only_sheet(_likeliest_first(fitting), "numbers")
    layout = _layout(table)
    matrix, dashes = _numbers(table, layout, decimal)
    labels, order = _labels(table, layout)
    lines = [layout.rows[index][0] for index in order]
    return _completed(matrix[order], dashes[order], table, lines, diagonal), labels


def _likeliest_first(tables: list[DataTable]) -> list[DataTable]:
    """A matrix has about as many columns as rows, so one column of cells means that spaces divide them."""
    if tables[0].delimiter == ONE_COLUMN and len(tables[0].head) > 1:
        return tables[1:] or tables
    return tables


def _layout(table: DataTable) -> _Layout:
    rows = []
    for row in table.rows():
        rows.append(row)
        if len(rows) > MAX_JOINT_NODES + 100:
            raise ResourceLimitError(
                f"{table.source}: a matrix may have at most {MAX_JOINT_NODES:,} rows. Check the file."
            )
    first = _first_row(rows)
    above, body = rows[:first], rows[first:]
    if above and _is_row_of_blanks(above[-1][1], above[:-1], len(body)):
        above, body = rows[: first - 1], rows[first - 1 :]
    margin = min(filled(cells)[0] for _, cells in body)
    body = [(line, cells[margin:]) for line, cells in body]
    if (unnumbered := _without_numbering(body)) is not None:
        return _Layout(unnumbered, None, None)
    row_labels = None
    if 2 * sum(not is_missing(cells[0]) and not is_number(cells[0]) for _, cells in body) > len(body):
        row_labels = [legible(cells[0], table.where(line)) for line, cells in body]
        body = [(line, cells[1:]) for line, cells in body]
    column_labels = None
    if above:
        line, cells = above[-1]
        headings = [legible(cell, table.where(line)) for cell in cells if cell.strip()]
        if len(headings) >= len(body) or (len(headings) > 1 and len(headings) == _width(body)):
            column_labels = headings[1:] if len(headings) == max(len(body), _width(body)) + 1 else headings
        elif len(headings) > 1 and _width(body) == len(body) and len(cells) >= len(body) and table.delimiter != " ":
            raise ModelError(
                f"{table.where(line)}: there are {len(headings)} labels for {len(body)} columns. Label every column, "
                f"or if this is a title leave it out with skip=[{line}]."
            )
    return _Layout(body, column_labels, row_labels)


def _first_row(rows: list[Row]) -> int:
    """Where the numbers begin. A title may hold a number too, as in 'Year, 2024'."""
    numeric = [any(map(is_number, cells)) for _, cells in rows]
    first = numeric.index(True)
    for position in range(first + 1, len(rows) - 1):
        is_header = not numeric[position] and len(filled(rows[position][1])) >= len(rows) - position - 1
        if is_header and any(numeric[position:]):
            return numeric.index(True, position)
    unlabelled = [all(is_number(cell) or is_missing(cell) for cell in cells) for _, cells in rows]
    if any(unlabelled):
        start = unlabelled.index(True)
        if all(unlabelled[start:]) and _width(rows[start:]) == len(rows) - start > 1:
            return start
    return first


def _width(rows: list[Row]) -> int:
    return max(max(filled(cells), default=-1) + 1 for _, cells in rows)


def _is_row_of_blanks(cells: list[str], above: list[Row], following: int) -> bool:
    """Whether this is the first row of a labelled triangle that lacks its diagonal."""
    labels = [cell for cell in cells if not is_missing(cell)]
    return len(labels) == 1 and bool(above) and labels[0] in above[-1][1] and len(filled(above[-1][1])) > following


def _without_numbering(rows: list[Row]) -> list[Row] | None:
    """Drop the 0, 1, 2, ... that pandas writes above, and often beside, a matrix that has no labels."""
    size, top = len(rows) - 1, [cell.strip() for cell in rows[0][1]]
    for start in (0, 1):
        numbering = [str(start + index) for index in range(size)]
        if size > 1 and top == numbering and _width(rows) == size:
            return rows[1:]
        if size > 1 and top == ["", *numbering] and [cells[0].strip() for _, cells in rows[1:]] == numbering:
            return [(line, cells[1:]) for line, cells in rows[1:]]
    return None


def _numbers(table: DataTable, layout: _Layout, decimal: str | None) -> tuple[Array, Array]:
    """The square of numbers, with NaN for blanks, and which of those are dashes."""
    rows, size = layout.rows, len(layout.rows)
    lengths = [_width([row]) for row in rows]
    # An upper triangle may be written with no blanks before the diagonal.
    flush_left = lengths == list(range(size, 0, -1))
    entries = [
        (row, column + row * flush_left, cell)
        for row, (_, cells) in enumerate(rows)
        for column, cell in enumerate(cells)
    ]
    places = [entry for entry in entries if not is_missing(entry[2])]
    remedy = "Correct it, or leave the line out with skip=[...]."
    values = parse_numbers(
        [cell for *_, cell in places], table, lambda i: table.where(rows[places[i][0]][0]), decimal, remedy
    )
    if max(lengths) > size or max(lengths) < size - (lengths[0] == 0):  # A triangle may lack its diagonal.
        line = rows[lengths.index(max(lengths))][0]
        raise ModelError(
            f"{table.where(line)}: the row has {max(lengths)} columns of numbers, but there are {size} rows, from "
            f"{rows[0][0]} to {rows[-1][0]}. A matrix must be square; leave out other lines with skip=[...]."
        )
    matrix = np.full((size, size), np.nan)
    matrix[[place[0] for place in places], [place[1] for place in places]] = values
    dashes = np.zeros((size, size), dtype=bool)
    for row, column, cell in entries:
        if is_dash(cell):
            dashes[row, column] = True
    return matrix, dashes


def _labels(table: DataTable, layout: _Layout) -> tuple[tuple[str, ...] | None, list[int]]:
    """The labels, and the order that makes the rows follow the columns."""
    size = len(layout.rows)
    given = layout.column_labels or layout.row_labels
    if given is None:
        return None, list(range(size))
    labels = tuple(map(tidy, given))
    if len(set(labels)) != size or len(labels) != size or "" in labels:
        raise ModelError(
            f"{table.where(layout.rows[-1][0])}: the matrix ends here with {size} rows, but its labels are "
            f"{shown(', '.join(labels))}. Give each row one label of its own, and leave out notes with skip=[...]."
        )
    names, row_of = Names(labels), {}
    for index, label in enumerate(layout.row_labels or labels):
        found = names.matches(label)
        if len(found) != 1 or found[0] in row_of:
            raise ModelError(
                f"{table.where(layout.rows[index][0])}: the label {shown(label)} is repeated or heads no column. "
                f"Label the rows like the columns: {shown(', '.join(labels))}."
            )
        row_of[found[0]] = index
    return labels, [row_of[label] for label in labels]


def _completed(matrix: Array, dashes: Array, table: DataTable, lines: list[int], diagonal: float | None) -> Array:
    """Fill each blank from its mirror image. A dash that has no number there either is 0."""
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    matrix[np.isnan(matrix) & (dashes | dashes.T) & ~np.eye(len(matrix), dtype=bool)] = 0
    if diagonal is not None:
        np.fill_diagonal(matrix, np.where(np.isnan(matrix.diagonal()), diagonal, matrix.diagonal()))
    if np.isnan(matrix).any():
        row, column = np.argwhere(np.isnan(matrix))[0]
        remedy = "Fill it in, or give diagonal=1 for correlations." if row == column else "Fill it in; 0 means none."
        raise ModelError(
            f"{table.where(lines[row])}: the entry in row {row + 1}, column {column + 1} is blank. {remedy}"
        )
    return matrix
