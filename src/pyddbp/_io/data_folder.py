"""`column` and `matrix`, which give a model file the data in its own folder and nothing else."""

from __future__ import annotations

import os
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._language.frames import keep_labels, labelled_matrix
from pyddbp._language.origin import DataSummary
from pyddbp._language.printing import brief
from pyddbp._types import Array


class DataFolder:
    def __init__(self, folder: Path) -> None:
        self._folder = Path(os.path.realpath(folder))
        # Many nodes may use one column of a large file.
        self._columns: dict[str, Array] = {}
        self.readings: dict[str, DataSummary] = {}

    def column(self, file: Any, /, column: Any, **options: Any) -> Array:
        from pyddbp._io.data import read_column  # Most models read no data, and the readers are slow to load.

        path, column, options = self._inside(file), _plain(column), _plain_options(options)
        key = repr((path, column, options))
        if key not in self._columns:
            self._columns[key] = read_column(path, column, **options)
            self._record(key, path, file, f"column {column!r}", options, self._columns[key])
        return self._columns[key]

    def matrix(self, file: Any, /, **options: Any) -> Any:
        from pyddbp._io.data import read_matrix

        path, options = self._inside(file), _plain_options(options)
        values, labels = read_matrix(path, **options)
        self._record(repr((path, options)), path, file, "matrix", options, values)
        return values if labels is None else keep_labels(labelled_matrix(values, labels))

    def _record(self, key: str, path: Path, name: str, part: str, options: dict[str, Any], values: Array) -> None:
        part += f" of sheet {options['sheet']!r}" if "sheet" in options else ""
        with np.errstate(over="ignore", invalid="ignore"):
            figures = float(values.sum()), float(values.min()), float(values.max())
        self.readings[key] = DataSummary(path, name, part, len(values), *figures)

    def _inside(self, file: Any) -> Path:
        if not isinstance(file, str) or not file.isprintable():
            raise ModelError(f"{brief(file)} is not a file's name. Give one in quotes, with / between folders.")
        # Windows' rules take both kinds of slash, and know drives and network shares.
        relative = PureWindowsPath(file)
        try:
            path = None if relative.anchor else Path(os.path.realpath(self._folder.joinpath(*relative.parts)))
        except (OSError, ValueError) as error:
            raise ModelError(f"{brief(file)} cannot be opened: {error}. Check the name.") from None
        # Python stops resolving at a loop of links, and may leave a link in what it returns.
        if path is None or not path.is_relative_to(self._folder) or Path(os.path.realpath(path)) != path:
            raise ModelError(
                f"{brief(file)} is not a relative path that stays within the model file's folder. "
                "Copy the file into that folder or below it."
            )
        return path


def _plain_options(options: dict[str, Any]) -> dict[str, Any]:
    for name in options.keys() & {"path", "column"}:
        raise ModelError(f"there is no option {name!r}. Give the file's name first, with no keyword.")
    return {name: _plain(value) for name, value in options.items()}


def _plain(value: Any) -> Any:
    """A literal as the readers expect it: the parser makes every number a float, and lists of them arrays."""
    if isinstance(value, np.ndarray) and value.ndim == 1:
        return [_plain(item) for item in value.tolist()]
    if not isinstance(value, str | float | bool):
        raise ModelError(f"column and matrix take quoted text and plain numbers, not {brief(value)}.")
    return int(value) if isinstance(value, float) and value.is_integer() else value
