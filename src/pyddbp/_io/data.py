"""Data files: a column of observations, a matrix, or a table of scenarios."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyddbp._errors import ModelError
from pyddbp._io.column import extract_column
from pyddbp._io.matrix import extract_matrix
from pyddbp._io.scenarios import extract_scenarios
from pyddbp._io.table import DataTable, read_tables
from pyddbp._io.text import PathLike
from pyddbp._language.specification import Specification
from pyddbp._types import Array

_FILE_OPTIONS = ("encoding", "delimiter", "sheet", "skip")


def read_column(path: PathLike, column: str | int, **options: Any) -> Array:
    """The numbers under a heading, or at a position counted from 0."""
    if not (column.strip() if isinstance(column, str) else isinstance(column, int) and column >= 0):
        raise ModelError(f"{path}: {column!r} is not a column. Give its heading, or its position counted from 0.")
    missing = options.get("missing", "error")
    if missing not in ("error", "skip"):
        raise ModelError(f"{path}: missing={missing!r} is not valid. Give 'error' or 'skip'.")
    return extract_column(_open(path, options, "missing"), column, options.get("decimal"), missing == "skip")


def read_matrix(path: PathLike, **options: Any) -> tuple[Array, tuple[str, ...] | None]:
    """The full square matrix, and its labels if it has any."""
    diagonal = options.get("diagonal")
    if not isinstance(diagonal, int | float | None):
        raise ModelError(f"{path}: diagonal={diagonal!r} is not a number. For correlations give diagonal=1.")
    return extract_matrix(_open(path, options, "diagonal"), options.get("decimal"), diagonal)


def read_scenarios(path: PathLike, model: Specification, **options: Any) -> dict[str, dict[str, Any]]:
    """Each scenario's `evidence` and `do`, by its name."""
    return extract_scenarios(_open(path, options), model, options.get("decimal"))


def _open(path: PathLike, options: Mapping[str, Any], *own: str) -> list[DataTable]:
    known = (*_FILE_OPTIONS, "decimal", *own)
    for option in options:
        if option not in known:
            raise ModelError(f"{path}: there is no option {option!r}. The options are {', '.join(known)}.")
    return read_tables(path, **{name: options[name] for name in _FILE_OPTIONS if name in options})
