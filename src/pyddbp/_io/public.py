"""`column` and `matrix` in Python. The readers load when they are first called."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Literal

from pyddbp._types import Array


def column(
    path: str | os.PathLike[str],
    heading: str | int,
    *,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
    skip: int | Iterable[int] = (),
    missing: Literal["error", "skip"] = "error",
) -> Array:
    """The numbers under a heading of a CSV or xlsx file, or at a position counted from 0.

    decimal: the decimal mark, when every number can be read both ways.
    encoding: a legacy code page, such as "cp1251".
    delimiter: the character between cells, if it is not found rightly.
    sheet: the sheet of a workbook, when several have the heading.
    skip: lines to leave out, such as totals, numbered as in an editor or a spreadsheet.
    missing: "skip" leaves out blank cells and NA, which are otherwise errors.
    """
    from pyddbp._io.data import read_column

    return read_column(
        path, heading, decimal=decimal, encoding=encoding, delimiter=delimiter, sheet=sheet, skip=skip, missing=missing
    )


def matrix(
    path: str | os.PathLike[str],
    *,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
    skip: int | Iterable[int] = (),
    diagonal: float | None = None,
) -> Array:
    """The square matrix in a CSV or xlsx file, which may hold one triangle of it. The options are `column`'s.

    If the file has labels, the array has them as `labels`, and a joint distribution matches them to its nodes.
    diagonal: the value for a blank diagonal, such as 1 for correlations.
    """
    from pyddbp._io.data import read_matrix
    from pyddbp._language.frames import labelled_matrix

    values, labels = read_matrix(
        path, decimal=decimal, encoding=encoding, delimiter=delimiter, sheet=sheet, skip=skip, diagonal=diagonal
    )
    return values if labels is None else labelled_matrix(values, labels)
