"""Labelled data from pandas, polars and files, turned into the mappings that expressions hold."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyddbp._errors import ModelError, warn_of_data
from pyddbp._language.arguments import as_argument
from pyddbp._language.labels import as_number, label_position
from pyddbp._language.printing import brief, listing, spell


class LabelledMatrix(np.ndarray):
    """A square array with a label for each row and column. Arithmetic keeps the labels, and indexing drops them."""

    labels: tuple[str, ...] | None = None

    def __array_finalize__(self, source: Any) -> None:
        self.labels = getattr(source, "labels", None) if self.shape == np.shape(source) else None

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __array_wrap__(self, array: Any, *arguments: Any) -> Any:
        return labelled_matrix(array, self.labels) if array.shape == self.shape else array[()]

    def __reduce__(self) -> tuple[Any, ...]:
        return labelled_matrix, (np.asarray(self), self.labels)


def labelled_matrix(values: Any, labels: tuple[str, ...] | None) -> LabelledMatrix:
    matrix = np.asarray(values).view(LabelledMatrix)
    matrix.labels = labels
    return matrix


class _Frame(NamedTuple):
    """`headings` is None, and `levels` is empty, where the library merely numbered the columns or the rows."""

    headings: list[Any] | None
    #: The name of each level of row labels, and its label in each row.
    levels: list[tuple[Any, list[Any]]]
    rows: list[list[Any]]


def _read_frame(value: Any, keys: Sequence[str] = ()) -> _Frame | None:
    """Columns of text, and those named in `keys`, label the rows."""
    if not hasattr(value, "to_numpy") or not hasattr(value, "columns"):
        return None
    headings, levels = list(value.columns), []
    if hasattr(value, "index"):
        columns = [value.iloc[:, position].tolist() for position in range(len(headings))]
        if not _is_numbering(value.index):
            levels = [(name, value.index.get_level_values(at).tolist()) for at, name in enumerate(value.index.names)]
        is_numbered = _is_numbering(value.columns)
    else:
        columns = [value[heading].to_list() for heading in headings]
        is_numbered = headings == [f"column_{position}" for position in range(len(headings))]
    pairs = list(zip(headings, columns, strict=True))
    is_key = [heading in keys or any(isinstance(cell, str) for cell in cells[:1]) for heading, cells in pairs]
    if any(is_key):
        levels = [level for level in levels if level[0] is not None]
        levels += [pair for pair, key in zip(pairs, is_key, strict=True) if key]
        pairs = [pair for pair, key in zip(pairs, is_key, strict=True) if not key]
    rows = [list(row) for row in zip(*(cells for _, cells in pairs), strict=True)]
    return _Frame(None if is_numbered else [heading for heading, _ in pairs], levels, rows)


def _is_numbering(axis: Any) -> bool:
    return getattr(axis, "start", None) == 0 and getattr(axis, "step", None) == 1 and axis.name is None


def keep_labels(value: Any) -> Any:
    """Turn a series that is labelled with text into a mapping, and such a matrix into a mapping of mappings."""
    if isinstance(value, LabelledMatrix) and value.labels:
        return _by_label(value.labels, [_by_label(value.labels, row) for row in value.tolist()])
    if (frame := _read_frame(value)) is not None:
        axes = [axis for axis in (*(labels for _, labels in frame.levels[-1:]), frame.headings) if _has_text(axis)]
        if axes and {len(row) for row in frame.rows} == {len(frame.rows)}:
            return _by_label(axes[0], [_by_label(axes[-1], row) for row in frame.rows])
    elif hasattr(value, "to_numpy") and hasattr(value, "index") and _has_text(value.index):
        return _by_label(value.index, value.tolist())
    return value


def _has_text(labels: Any) -> bool:
    return labels is not None and any(isinstance(label, str) for label in labels)


def _by_label(labels: Any, items: list[Any]) -> dict[str, Any]:
    mapping = dict(zip(map(str, labels), items, strict=True))
    if len(mapping) < len(items):
        raise ModelError(f"the labels {listing(map(str, labels))} are not all different. Give each row its own.")
    return mapping


def table_rows(value: Any, parents: Sequence[str | None], states: Sequence[Any]) -> Any:
    """A frame's rows with their entries in the order of the states, and by their labels if they have any.

    There is a level of mappings for each parent, whose labels may not be known until the model is whole.
    """
    frame = _read_frame(value, [parent for parent in parents if parent is not None and parent not in states])
    if frame is None:
        return value
    side = list(getattr(value, "index", ()))
    if _has_text(side) and _names_any(side, states) and not _names_any(frame.headings, states):
        frame = _read_frame(value.T) or frame  # The states run down the side.
    rows = frame.rows
    if frame.headings is not None and rows:
        order = matching_order(frame.headings, states, "the columns of Table's rows")
        rows = [[row[position] for position in order] for row in rows]
    if len(frame.levels) != len(parents) or not parents:
        if parents and any(_has_text(labels) for _, labels in frame.levels):
            warn_of_data(
                f"Table has {len(parents)} parents and its rows have {len(frame.levels)} levels of labels, so the rows "
                "are taken in order. Give the frame a level of its index for each parent."
            )
        return rows
    by_name = dict(frame.levels)
    levels = [labels for _, labels in frame.levels]
    if by_name.keys() == set(parents) and len(by_name) == len(parents):
        levels = [by_name[name] for name in parents]
    nested: dict[Any, Any] = {}
    for *path, last, row in zip(*levels, rows, strict=True):
        branch = nested
        for label in path:
            branch = branch.setdefault(_as_label(label), {})
        if branch.setdefault(_as_label(last), row) is not row:
            raise ModelError(f"Table has two rows for {listing(map(_as_label, (*path, last)))}. Keep one.")
    return nested


def _as_label(label: Any) -> Any:
    return as_argument(label) if isinstance(label, str | int | float | np.number | np.bool_) else str(label)


def _finder(states: Sequence[Any]) -> Callable[[Any], int | None]:
    """Finds a state by its label, in any letter case, or by the number that the label spells."""
    labels = tuple(state if isinstance(state, str) else spell(state) for state in states)
    folded = [label.casefold() for label in labels]
    numbers = [None if isinstance(state, str) else float(state) for state in states]

    def find(label: Any) -> int | None:
        label = _as_label(label)
        if (number := as_number(label)) is not None and number in numbers:
            return numbers.index(number)
        if isinstance(label, str) and label not in labels and folded.count(label.strip().casefold()) == 1:
            return folded.index(label.strip().casefold())
        try:
            return label_position(label, labels)
        except ModelError:
            return None

    return find


def _names_any(labels: Sequence[Any] | None, states: Sequence[Any]) -> bool:
    return any(position is not None for position in map(_finder(states), labels or ()))


def matching_order(labels: Sequence[Any], states: Sequence[Any], role: str) -> list[int]:
    """The position of each state's label. Labels that have nothing to do with the states are taken in order."""
    found = list(map(_finder(states), labels))
    if len(found) == len(states) and set(found) == set(range(len(states))):
        return [found.index(position) for position in range(len(states))]
    problem = f"{role} are labelled {listing(map(_as_label, labels))}, but the states are {listing(states)}"
    if _has_text(labels) and (len(found) != len(states) or set(found) != {None}):
        raise ModelError(f"{problem}. Label them with the states, each once, or remove the labels to go by position.")
    if _has_text(labels) or list(labels) != sorted(labels):
        warn_of_data(f"{problem[0].upper()}{problem[1:]}. They are taken in order; label them with the states.")
    return list(range(len(labels)))


def rows_in_order(rows: Any, states: Sequence[Sequence[Any]]) -> list[Any]:
    """The rows of `table_rows`, for parents with these states, the first varying slowest."""
    if not states:
        return [rows]
    if not isinstance(rows, dict):
        raise ModelError(f"the rows of Table need a level of labels for each parent, not {brief(rows)}.")
    branches = list(rows.values())
    order = matching_order(list(rows), states[0], "the rows of Table")
    return [row for position in order for row in rows_in_order(branches[position], states[1:])]
