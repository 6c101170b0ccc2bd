"""The Bayesian Interchange Format, in double precision."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._io.discrete import add_table, check_table_size, not_probabilities, parents_first
from pyddbp._io.table import tidy
from pyddbp._io.text import PathLike, legible_lines, read_undecided, shown
from pyddbp._language.specification import Specification
from pyddbp._types import Array

_QUOTED = r'"[^"\n]*"'
# The slashes of a web address begin no comment.
_NOISE = re.compile(rf"({_QUOTED}|(?<=\w:)//[^\s;]*+)|//[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)
_PROPERTY = re.compile(rf'([{{;])\s*+(?:property\b(?:[^;"{{}}]++|{_QUOTED}|\{{[^{{}};]*+\}})*+;\s*+)++', re.IGNORECASE)
_PLAIN = rf'(?:[^{{}}"]++|{_QUOTED})*+'
_BLOCK = re.compile(
    rf"(network|variable|probability)\b({_PLAIN})\{{((?:{_PLAIN}\{{{_PLAIN}\}})*+{_PLAIN})\}}[\s;]*", re.IGNORECASE
)
_TYPE = re.compile(rf"\s*type\s+discrete\s*\[\s*(\d{{1,9}})\s*\]\s*\{{({_PLAIN})\}}[\s;]*", re.IGNORECASE)
# The labels in brackets may hold brackets of their own, as in (0-5], so the last one closes the list.
_ENTRY = re.compile(
    rf'(?:(table|default)\b|\(((?:(?:[^;")]++|{_QUOTED})*+\))++))([^;()]*+)(?:;[\s;]*|\Z)', re.IGNORECASE
)
_ROWS = re.compile(r"(?:\s*+\([^();]*+\)[^();]*+;)*+\s*")
_ITEM = re.compile(rf'{_QUOTED}|[^\s,"]++')
_SPACED_ITEM = re.compile(rf'{_QUOTED}|[^\s,"][^,"]*+')
_INTERVAL = r"[(\[\]] *+[-+\w.]++ *+, *+[-+\w.]++ *+[)\]\[]"
_INTERVAL_OR_ITEM = re.compile(rf'{_QUOTED}|(?:{_INTERVAL}|[^\s,"])(?:{_INTERVAL}|[^,"])*+')
_INTERVAL_OR_WORD = re.compile(rf'{_QUOTED}|(?:{_INTERVAL}|[^\s,"])++')
_FAMILY = re.compile(rf'{_QUOTED}|[^\s,|"]++')


@dataclass(frozen=True)
class _Block:
    kind: str
    heading: str
    body: str
    path: PathLike
    line: int

    def where(self, offset: int = 0) -> str:
        """The place of the block, or of an offset in its body."""
        before = self.heading + self.body[:offset] if offset else ""
        return f"{self.path}, line {self.line + before.count(chr(10))}"


def read_bif(path: PathLike) -> Specification:
    blocks = list(_blocks(read_undecided(path), path))
    labels = _variables(block for block in blocks if block.kind == "variable")
    if not labels:
        raise ModelError(f"{path}: the file declares no variables. Check that it is a BIF file.")
    families = _families((block for block in blocks if block.kind == "probability"), labels)
    for name in labels:
        if name not in families:
            raise ModelError(f"{path}: the variable {name!r} has no probability block. Add one.")
    model, entries = Specification(), 0
    for name in parents_first({name: families[name][0] for name in labels}, str(path)):
        parents, block = families[name]
        entries += math.prod(len(labels[each]) for each in (name, *parents))
        check_table_size(entries, block.where())
        add_table(model, name, parents, labels[name], _Rows(block, name, parents, labels).read())
    return model


def _blocks(text: str, path: PathLike) -> Iterator[_Block]:
    # What is taken out leaves its line ends behind, so that messages have the right line.
    if "/" in text:
        text = _NOISE.sub(lambda match: match[1] or " " + "\n" * match[0].count("\n"), text)
    text = _PROPERTY.sub(lambda match: match[1] + "\n" * match[0].count("\n"), text)
    text = legible_lines(text, path)
    position = len(text) - len(text.lstrip())
    line = 1 + text.count("\n", 0, position)
    while position < len(text):
        match = _BLOCK.match(text, position)
        if match is None:
            found = text[position : position + 100].partition("\n")[0]
            raise ModelError(
                f"{path}, line {line}: {shown(found)} does not begin a whole network, variable or probability block. "
                "Check the keyword, and that braces and quotes are closed."
            )
        yield _Block(match[1].lower(), match[2], match[3], path, line)
        position, line = match.end(), line + match[0].count("\n")


def _unquoted(items: list[str]) -> list[str]:
    return [item.strip().strip('"') for item in items]


def _labels(text: str, count: int) -> list[str]:
    """Commas or spaces divide labels. If that gives too many, spaces are inside them, or commas as in (0, 5]."""
    for pattern in (_ITEM, _SPACED_ITEM, _INTERVAL_OR_ITEM, _INTERVAL_OR_WORD):
        if len(items := pattern.findall(text)) == count:
            return _unquoted(items)
    return _unquoted(_ITEM.findall(text))


def _variables(blocks: Iterator[_Block]) -> dict[str, list[str]]:
    variables = {}
    for block in blocks:
        name = block.heading.strip().strip('"')
        if not name or name in variables:
            raise ModelError(f"{block.where()}: the name {name!r} is empty or taken. Give each variable its own name.")
        match = _TYPE.fullmatch(block.body)
        if match is None:
            raise ModelError(
                f"{block.where()}: cannot read the type of {name!r} from {shown(block.body)}. "
                "Write it like: type discrete [ 2 ] { yes, no };"
            )
        count = int(match[1])
        labels = _labels(match[2], count)
        if len(labels) != count or len(set(labels)) != count or not all(labels) or not count:
            raise ModelError(
                f"{block.where()}: {name!r} declares {count} states but lists {shown(match[2])}. "
                "List as many different states as are declared."
            )
        variables[name] = labels
    return variables


def _families(blocks: Iterator[_Block], labels: dict[str, list[str]]) -> dict[str, tuple[list[str], _Block]]:
    """Each variable's parents, and the block with its table."""
    families = {}
    for block in blocks:
        heading = block.heading.strip()
        names = _unquoted(_FAMILY.findall(heading[1:-1]))
        if not all(name in labels for name in names):
            spaced = _unquoted(re.split("[,|]", heading[1:-1]))
            names = spaced if all(name in labels for name in spaced) else names
        if heading[:1] + heading[-1:] != "()" or not names or len(set(names)) < len(names):
            raise ModelError(
                f"{block.where()}: cannot read {shown(heading)}. Name each variable once, as in: ( child | a, b )"
            )
        for name in names:
            if name not in labels:
                raise ModelError(f"{block.where()}: {name!r} is not a declared variable. Add its variable block.")
        if names[0] in families:
            raise ModelError(f"{block.where()}: {names[0]!r} has a second probability block. Keep one.")
        families[names[0]] = names[1:], block
    return families


class _Rows:
    """Fills one variable's table, with a row for each combination of its parents, the first varying slowest."""

    def __init__(self, block: _Block, name: str, parents: list[str], labels: dict[str, list[str]]) -> None:
        self._block, self._name, self._parents = block, name, parents
        self._positions = [{label: index for index, label in enumerate(labels[parent])} for parent in parents]
        self._rows = np.zeros((math.prod(map(len, self._positions)), len(labels[name])))
        self._offsets = np.full(len(self._rows), -1)  # Where in the block each row was given.

    def read(self) -> Array:
        if not self._read_at_once():
            self._read_entries()
        return self._rows

    def _read_at_once(self) -> bool:
        """Read the usual layout of large files, a row for each combination. Anything amiss is left to the slow way."""
        parts = self._block.body.replace(")", ";").replace("(", ";").split(";")
        count, width = self._rows.shape
        if len(parts) != 3 * count + 1 or not _ROWS.fullmatch(self._block.body):
            return False
        row_of = {", ".join(states): row for row, states in enumerate(product(*self._positions))}
        try:
            order = [row_of.pop(states) for states in parts[1::3]]
            values = np.array([numbers.split(",") for numbers in parts[2::3]], dtype=float)
        except (KeyError, ValueError):
            return False
        if values.shape != (count, width) or not_probabilities(values).any():
            return False
        self._rows[order] = values
        return True

    def _read_entries(self) -> None:
        count, width = self._rows.shape
        default = None
        for entry in self._entries():
            keyword = (entry[1] or "").lower()
            if keyword == "default":
                default = self._numbers(entry, width), entry.start()
            elif keyword == "table":
                # The variable itself varies slowest, as it is the first in the block's heading.
                self._fill(slice(None), np.reshape(self._numbers(entry, count * width), (width, count)).T, entry)
            else:
                self._fill(self._row_of(entry), self._numbers(entry, width), entry)
        missing = self._offsets < 0
        if default is not None:
            self._rows[missing], self._offsets[missing] = default
        elif missing.any():
            raise self._error(0, f"has no probabilities{self._given(int(missing.argmax()))}. Add them, or a default.")
        wrong = not_probabilities(self._rows)
        if wrong.any():
            row = int(wrong.argmax())
            values = self._rows[row].tolist()
            raise self._error(
                self._offsets[row],
                f"has the probabilities {shown(str(values)[1:-1])}{self._given(row)}, with the sum {sum(values):.6g}. "
                "They must not be negative, and must sum to 1.",
            )

    def _entries(self) -> Iterator[re.Match[str]]:
        body = self._block.body
        position = len(body) - len(body.lstrip())
        while position < len(body):
            entry = _ENTRY.match(body, position)
            if entry is None:
                found = shown(body[position : position + 100].partition("\n")[0])
                raise self._error(position, f"has the entry {found}. Write it like: (yes, no) 0.2, 0.8;")
            yield entry
            position = entry.end()

    def _numbers(self, entry: re.Match[str], count: int) -> list[float]:
        try:
            numbers = list(map(float, entry[3].replace(",", " ").split()))
        except ValueError:
            numbers = []
        if len(numbers) != count:
            raise self._error(entry.start(), f"needs {count} numbers and a semicolon in the entry {shown(entry[0])}.")
        return numbers

    def _row_of(self, entry: re.Match[str]) -> int:
        labels = _labels(entry[2][:-1], len(self._parents))
        if len(labels) != len(self._parents):
            raise self._error(entry.start(), f"needs a state of each of {self._parents} in {shown(entry[0])}.")
        row = 0
        for label, positions, parent in zip(labels, self._positions, self._parents, strict=True):
            if label not in positions:  # Its accents may be stored in another way.
                label = next((state for state in positions if tidy(state) == tidy(label)), label)
            if label not in positions:
                states = shown(", ".join(positions))
                raise self._error(entry.start(), f"has a row for {label!r}, but the states of {parent!r} are {states}.")
            row = row * len(positions) + positions[label]
        return row

    def _fill(self, rows: int | slice, values: Array | list[float], entry: re.Match[str]) -> None:
        taken = self._offsets[rows]
        if (taken if isinstance(rows, int) else taken.max()) >= 0:
            raise self._error(entry.start(), f"has the entry {shown(entry[0])} for a row that is filled. Keep one.")
        self._rows[rows], self._offsets[rows] = values, entry.start()

    def _given(self, row: int) -> str:
        states = []
        for parent, positions in zip(reversed(self._parents), reversed(self._positions), strict=True):
            row, index = divmod(row, len(positions))
            states.append(f"{parent}={list(positions)[index]}")
        return f" given {', '.join(reversed(states))}" if states else ""

    def _error(self, offset: int, problem: str) -> ModelError:
        return ModelError(f"{self._block.where(offset)}: {self._name!r} {problem}")
