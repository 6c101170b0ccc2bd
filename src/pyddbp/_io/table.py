"""A data file as rows of text cells, whatever its format and delimiter."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import Any, TypeAlias

from pyddbp._errors import ModelError
from pyddbp._io.text import PathLike, decode, read_bytes, spellings
from pyddbp._io.workbook import read_sheets
from pyddbp._limits import MAX_DATA_BYTES

Row: TypeAlias = tuple[int, list[str]]
"""A line number, from 1, and the cells."""

ONE_COLUMN = "\x1f"
"""A delimiter that occurs in no file."""

#: The first rows, from which a file's layout is judged.
_HEAD_ROWS = 200
_BLOCK = 2**14
_DELIMITERS = ("\t", ";", "|", ",")  # A comma comes last, since it also occurs inside numbers.
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\xad"))


@dataclass(frozen=True)
class DataTable:
    """One way to read a file: a sheet of a workbook, or text cut at one delimiter."""

    source: str
    content: str | list[Row]
    delimiter: str | None = None
    skip: frozenset[int] = frozenset()

    def where(self, line: int) -> str:
        return f"{self.source}, {'row' if self.delimiter is None else 'line'} {line}"

    def rows(self) -> Iterator[Row]:
        """The rows that hold anything."""
        if not isinstance(self.content, str):
            yield from (row for row in self.content if row[0] not in self.skip)
            return
        assert self.delimiter is not None
        lines = chain.from_iterable(map(io.StringIO, _blocks(self.content, self.delimiter)))
        reader, skip = _reader(lines, self.delimiter), self.skip
        line = 1
        try:
            for cells in reader:
                if cells and (cells[0].strip() or "".join(cells).strip()) and line not in skip:
                    yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            raise ModelError(
                f"{self.where(line)}: the row cannot be split into cells ({error}). Close its quotation marks, and "
                "double those inside a cell."
            ) from None

    def regular_cells(self, width: int, first_line: int) -> Iterator[list[str]]:
        """The cells from `first_line` on, a block of rows at a time, with no loop over rows.

        An empty block means that some line is not a row of `width` cells, and that `rows` must be used.
        """
        if not isinstance(self.content, str) or max(self.skip, default=0) >= first_line:
            yield []
            return
        assert self.delimiter is not None
        for block in _blocks(self.content.split("\n", first_line - 1)[-1].rstrip("\n"), self.delimiter):
            yield _regular_cells(block.removesuffix("\n"), self.delimiter, width)

    def rows_at(self, lines: list[int]) -> list[list[str]]:
        """The cells of a few rows, found without splitting the others. Far down, a row ends with its first line."""
        known = dict(self.head if isinstance(self.content, str) else self.content)
        if isinstance(self.content, str) and not known.keys() >= set(lines):
            text, delimiter = self.content.split("\n"), self.delimiter or ","
            known |= {line: next(csv.reader([text[line - 1][:_BLOCK]], delimiter=delimiter), []) for line in lines}
        return [known[line] for line in lines]

    @cached_property
    def head(self) -> list[Row]:
        """The first rows, from which the layout is worked out."""
        rows: list[Row] = []
        # The delimiter may be the wrong one. If it is right, reading the whole table raises the error again.
        with suppress(ModelError):
            rows.extend(islice(self.rows(), _HEAD_ROWS))
        return rows


def read_tables(
    path: PathLike,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
    skip: int | Iterable[int] = (),
) -> list[DataTable]:
    """The ways to read a file, likeliest first: each sheet of a workbook, or each delimiter that text may have."""
    skipped = _line_numbers(skip, path)
    data = read_bytes(path, MAX_DATA_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ModelError(f"{path}: this workbook is in the old .xls format or has a password. Save it as plain .xlsx.")
    if data.startswith(b"PK\x03\x04"):
        sheets = read_sheets(data, path, sheet)
        tables = [DataTable(f"{path}, sheet {name!r}", rows, None, skipped) for name, rows in sheets.items()]
    elif sheet is not None:
        raise ModelError(f"{path}: sheet={sheet!r} was given, but this is not an xlsx workbook. Leave it out.")
    else:
        tables = _text_tables(decode(data, path, encoding), path, delimiter, skipped)
    if not any(table.head for table in tables):
        for table in tables:
            next(table.rows(), None)
        raise ModelError(f"{path}: the file holds no data. Check that it is the right file.")
    return [table for table in tables if table.head]


def only_sheet(tables: list[DataTable], holds: str) -> DataTable:
    """The likeliest of the tables that fit. Between sheets there is no likeliest, so the user must choose."""
    if len(tables) > 1 and tables[0].delimiter is None:
        raise ModelError(f"{tables[0].source} and {tables[1].source} both hold {holds}. Choose one with sheet=.")
    return tables[0]


def tidy(cell: str) -> str:
    """A cell without stray spaces and invisible characters."""
    return " ".join(unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).split())


def folded(name: str) -> str:
    """A name without what people vary when they type it again: case, spaces and the signs that stand for spaces."""
    return re.sub(r"[ _-]+", " ", unicodedata.normalize("NFKC", tidy(name)).casefold())


class Names:
    """Known names, to be found in cells however they were typed or encoded."""

    def __init__(self, names: Iterable[str]) -> None:
        self._exact = set()
        self._folded: dict[str, list[str]] = {}
        for name in names:
            self._exact.add(name)
            self._folded.setdefault(folded(name), []).append(name)

    def matches(self, cell: str) -> list[str]:
        if cell.strip() in self._exact:
            return [cell.strip()]
        found = (name for text in spellings(cell) for name in self._folded.get(folded(text), ()))
        return list(dict.fromkeys(found))


def filled(cells: list[str]) -> list[int]:
    return [index for index, cell in enumerate(cells) if cell.strip()]


def _text_tables(text: str, path: PathLike, delimiter: str | None, skip: frozenset[int]) -> list[DataTable]:
    if declared := _DECLARATION.match(text):
        text, delimiter = text[declared.end() - 1 :], delimiter or declared[1]
    if delimiter is not None:
        if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\n\r':
            raise ModelError(f"{path}: delimiter={delimiter!r} is not valid. Give one character, such as ';'.")
        return [DataTable(str(path), text, delimiter, skip)]
    tables = [DataTable(str(path), text, mark, skip) for mark in _DELIMITERS if mark in text]
    usual = [table for table in tables if _splits_most_rows(table)]
    rare = [table for table in tables if not _splits_most_rows(table)]
    return [*usual, DataTable(str(path), text, ONE_COLUMN, skip), *rare, DataTable(str(path), text, " ", skip)]


def _splits_most_rows(table: DataTable) -> bool:
    # A tab at the start or the end of every line is stray space, not a delimiter.
    width = (lambda cells: len(filled(cells))) if table.delimiter == "\t" else len
    return 2 * sum(width(cells) > 1 for _, cells in table.head) >= len(table.head) > 0


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    # Strictness makes an unclosed quote an error; otherwise it would swallow every row after it.
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _regular_cells(block: str, delimiter: str, width: int) -> list[str]:
    count = block.count("\n") + 1
    if '"' in block or delimiter == " ":
        try:
            rows = list(_reader(block.split("\n"), delimiter))
        except csv.Error:
            return []
        return list(chain.from_iterable(rows)) if len(rows) == count and set(map(len, rows)) == {width} else []
    # Each line end becomes a cell of its own, whose place shows whether the rows are all of one width.
    cells = block.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)
    if len(cells) != count * (width + 1) - 1 or cells[width :: width + 1].count("\n") != count - 1:
        return []
    del cells[width :: width + 1]
    return cells


def _blocks(text: str, delimiter: str) -> Iterator[str]:
    """The lines, a block at a time, so that a look at the head of a large file costs little."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        block, start = text[start:end], end
        if '" ' in block and delimiter != " ":  # The strict reader refuses spaces after a closing quote.
            block = re.sub(f'" +(?=[{re.escape(delimiter)}\n]|\\Z)', '"', block)
        yield block


def _line_numbers(skip: int | Iterable[int], path: PathLike) -> frozenset[int]:
    try:
        lines = list(skip) if isinstance(skip, Iterable) else [skip]
        if all(line == int(line) and line >= 1 for line in lines):
            return frozenset(map(int, lines))
    except (TypeError, ValueError, OverflowError):
        pass
    raise ModelError(f"{path}: skip={skip!r} is not valid. List the numbers of lines to leave out, such as [2, 40].")
