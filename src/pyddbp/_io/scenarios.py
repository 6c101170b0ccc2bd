"""A table of scenarios: a row for each, a column of names, and a column for each node."""

from __future__ import annotations

import difflib
import re
from dataclasses import dataclass
from typing import Any

from pyddbp._errors import ModelError, warn_of_data
from pyddbp._io.amounts import is_accounting_zero
from pyddbp._io.findings import parse_bounds, split_bounds, starts_with_bound
from pyddbp._io.numerals import is_number, parse_numbers
from pyddbp._io.table import DataTable, Names, Row, filled, folded, only_sheet, tidy
from pyddbp._io.text import legible, shown
from pyddbp._io.totals import names_total
from pyddbp._io.workbook import StoredChange
from pyddbp._language.specification import Specification

_NAME_HEADINGS = ("scenario", "scenario name", "name", "scenarios", "id", "case")
_NOTE_HEADINGS = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
_BLANKS = ("", "-", "\N{EN DASH}", "na", "n/a", "nan")
_TRUTHS = {"true": "1", "false": "0"}
_DO = re.compile(r"do ?\((.*)\)|do[ :=] ?(.+)", re.IGNORECASE)
_WIDE_BRACKETS = {0xFF08: "(", 0xFF09: ")"}
_REMEDY = "Write a number such as 750, bounds such as >750 or >500 <=750, or leave the cell blank."


@dataclass(frozen=True)
class _Column:
    node: str
    intervenes: bool
    labels: tuple[str, ...] | None


@dataclass(frozen=True)
class _Entry:
    """A cell that says something about a node."""

    scenario: str
    column: _Column
    text: str
    intervenes: bool
    where: str


def extract_scenarios(tables: list[DataTable], model: Specification, decimal: str | None) -> dict[str, dict[str, Any]]:
    nodes = Names(model.names)
    table, header = _find_header(tables, nodes)
    name_index, columns = _read_header(table, header, model, nodes)
    scenarios: dict[str, dict[str, Any]] = {}
    entries = []
    for line, cells in table.rows():
        if line <= header[0]:
            continue
        _check_width(table, (line, cells), header[1], [*columns, name_index])
        cells = cells + [""] * (len(header[1]) - len(cells))
        name = "" if name_index is None else tidy(legible(cells[name_index], table.where(line)))
        if names_total(name):
            warn_of_data(f"{table.where(line)}: {name!r} is read as a scenario. If it is a row of totals, delete it.")
        name = name or f"scenario {len(scenarios) + 1}"
        if name in scenarios:
            raise ModelError(f"{table.where(line)}: the scenario {name!r} is named twice. Give each its own name.")
        scenarios[name] = {"evidence": {}, "do": {}}
        entries += [_entry(name, column, cells[index], table.where(line)) for index, column in columns.items()]
    if not scenarios:
        raise ModelError(f"{table.where(header[0])}: there are no rows below the headings. Add one for each scenario.")
    for entry in entries:
        if entry.column.labels is None:
            _check_is_value(entry)
    entries = [entry for entry in entries if tidy(entry.text).casefold() not in _BLANKS or _labels_matching(entry)]
    numbers = _read_numbers(entries, table, decimal)
    for entry in entries:
        _record(scenarios[entry.scenario], entry, _value(entry, numbers))
    return scenarios


def _without_do(text: str) -> tuple[str, bool]:
    match = _DO.fullmatch(tidy(text).translate(_WIDE_BRACKETS))
    return (match[1] or match[2] or "", True) if match else (text, False)


def _find_header(tables: list[DataTable], nodes: Names) -> tuple[DataTable, Row]:
    def named(row: Row) -> int:
        return sum(bool(nodes.matches(cell) or nodes.matches(_without_do(cell)[0])) for cell in row[1])

    def header(table: DataTable) -> Row:
        """The first row that names a node, unless it is a title of one cell above a wider one that does."""
        rows = [row for row in table.head if named(row)]
        return next((row for row in rows[:2] if len(filled(row[1])) > 1), rows[0])

    fitting = [table for table in tables if table.delimiter != " " and any(map(named, table.head))]
    table = only_sheet(fitting, "scenarios") if fitting else tables[0]
    # With no node in sight, the widest row is the one whose headings are worth a complaint.
    return table, header(table) if fitting else max(table.head, key=lambda row: len(filled(row[1])))


def _read_header(
    table: DataTable, header: Row, model: Specification, nodes: Names
) -> tuple[int | None, dict[int, _Column]]:
    """The position of the scenarios' names, and the columns for nodes."""
    where, columns, others = table.where(header[0]), {}, []
    for index, cell in enumerate(header[1]):
        text, intervenes = (cell, False) if nodes.matches(cell) else _without_do(cell)
        found = nodes.matches(text)
        if len(found) > 1:
            raise ModelError(f"{where}: {shown(cell)} may mean {found[0]!r} or {found[1]!r}. Spell it exactly.")
        if found:
            columns[index] = _Column(found[0], intervenes, model.labels(found[0]))
        elif cell.strip() and folded(cell) not in _NOTE_HEADINGS:
            others.append(index)
    named = [index for name in _NAME_HEADINGS for index in others if folded(header[1][index]) == name]
    if not named and others[:1] == filled(header[1])[:1] and _holds_names(table, header, others[0], model):
        named = others[:1]
    name_index = named[0] if named else None
    for index in others:
        if index in named:
            continue
        heading = legible(header[1][index], where).strip()
        near = difflib.get_close_matches(heading[:200], model.names, 1)
        # It may be a misspelt node, whose evidence must not be ignored.
        raise ModelError(
            f"{where}: the heading {shown(heading)} is not a node. {f'Did you mean {near[0]!r}? ' if near else ''}"
            "Head each column with a node, with do(node), with 'scenario' for the names or with 'notes'."
        )
    if not columns:
        raise ModelError(f"{where}: no column is headed by a node. Add one for each node that a scenario sets.")
    if name_index is None and min(filled(header[1])) > 0:
        name_index = min(filled(header[1])) - 1  # The corner above a column of names is often left blank.
    return name_index, columns


def _holds_names(table: DataTable, header: Row, index: int, model: Specification) -> bool:
    """Whether a column with a heading of the user's own is one of names, and cannot be a misspelt node."""
    cells = [tidy(cells[index]) if index < len(cells) else "" for line, cells in table.head if line > header[0]]
    labels = Names(label for name in model.names for label in model.labels(name) or ())
    texts = [_without_do(cell)[0] for cell in cells]
    return (
        not difflib.get_close_matches(folded(header[1][index])[:200], [folded(name) for name in model.names], 1, 0.7)
        and not any(not text or is_number(text) or starts_with_bound(text) for text in texts)
        and not all(map(labels.matches, texts))
    )


def _check_width(table: DataTable, row: Row, headings: list[str], used: list[int | None]) -> None:
    line, cells = row
    for index in filled(cells):
        if index >= len(headings) or not (headings[index].strip() or index in used):
            raise ModelError(
                f"{table.where(line)}: {shown(cells[index])} is in a column with no heading. Add the heading, or put "
                "quotes around a cell that holds the delimiter."
            )


def _entry(scenario: str, column: _Column, cell: str, where: str) -> _Entry:
    text, intervenes = (cell, False) if column.labels and cell.strip() in column.labels else _without_do(cell)
    return _Entry(scenario, column, text, intervenes or column.intervenes, f"{where}, column {column.node!r}")


def _check_is_value(entry: _Entry) -> None:
    """People write changes in such tables, as in +10%, but a cell gives the node's own value."""
    text = tidy(entry.text).removeprefix("=").replace("\N{MINUS SIGN}", "-")
    if isinstance(entry.text, StoredChange):
        text = f"{100 * float(text):+g}%"
    remedy = "Write the value that the node takes, or give the model a factor that the scenario sets."
    if text.startswith("+") and text.endswith("%"):
        raise ModelError(f"{entry.where}: {shown(text)} is a change, and a scenario needs a value. {remedy}")
    if is_number(text) and (text.startswith("+") or (text.startswith("-") and text.endswith("%"))):
        warn_of_data(f"{entry.where}: {shown(text)} is read as the node's value, not as a change in it. {remedy}")
    if is_accounting_zero(entry.text):
        warn_of_data(f"{entry.where}: a dash is read as 'nothing is known'. If it stands for 0, write 0.")


def _labels_matching(entry: _Entry) -> list[str]:
    labels, text = entry.column.labels or (), entry.text.strip()
    if text in labels:
        return [text]
    found = Names(labels).matches(text) if text.strip("-") else []
    if found or not is_number(text):
        return found
    # A spreadsheet turns the label 2.0 into 2, and 0.5 into 0,5.
    return [label for label in labels if _as_plain_number(label) == _as_plain_number(text) is not None]


def _as_plain_number(text: str) -> float | None:
    match = re.fullmatch(r"-?\d+(?:\.\d*|,\d\d?)?", text)
    return float(text.replace(",", ".")) if match else None


def _numerals(entry: _Entry) -> list[str]:
    text = tidy(entry.text)
    if starts_with_bound(text):
        return [value for _, value in split_bounds(text)]
    if text.startswith("=") and is_number(text[1:]):
        return [text[1:]]
    return [_TRUTHS.get(text.casefold(), entry.text)]


def _read_numbers(entries: list[_Entry], table: DataTable, decimal: str | None) -> dict[tuple[type, str], float]:
    """Read all the numbers together, since they share a decimal mark. A stored 1.234 and a typed one may differ."""
    places = [(text, entry.where) for entry in entries if entry.column.labels is None for text in _numerals(entry)]
    values = parse_numbers([text for text, _ in places], table, lambda index: places[index][1], decimal, _REMEDY)
    return {(type(text), text): value for (text, _), value in zip(places, values.tolist(), strict=True)}


def _value(entry: _Entry, numbers: dict[tuple[type, str], float]) -> Any:
    if entry.column.labels is not None:
        found = _labels_matching(entry)
        if len(found) != 1:
            labels = ", ".join(map(repr, entry.column.labels[:30]))
            raise ModelError(f"{entry.where}: {shown(entry.text)} is not a label of the node. Use one of {labels}.")
        return found[0]
    if starts_with_bound(tidy(entry.text)):
        return parse_bounds(tidy(entry.text), entry.where, lambda text, _: numbers[str, text])
    (text,) = _numerals(entry)
    return numbers[type(text), text]


def _record(scenario: dict[str, Any], entry: _Entry, value: Any) -> None:
    node = entry.column.node
    if entry.intervenes and isinstance(value, dict):
        raise ModelError(f"{entry.where}: do cannot set a node to the range {shown(entry.text)}. Give one value.")
    if node in scenario["evidence"] or node in scenario["do"]:
        raise ModelError(f"{entry.where}: {shown(entry.text)} is a second entry for this node in the row. Keep one.")
    scenario["do" if entry.intervenes else "evidence"][node] = value
