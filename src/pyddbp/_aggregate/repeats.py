"""Find the rows of a table that are the same."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyddbp._kernels.grouping import group
from pyddbp._types import Array

_FIRST = np.zeros(1, dtype=np.int64)


def repeats(columns: Sequence[Array] | Array, size: int) -> tuple[Array, Array]:
    """One row of each distinct kind, and each row's kind."""
    if size == 1:
        return _FIRST, _FIRST
    first, kind = np.empty((2, size), dtype=np.int64)
    count = group(np.ascontiguousarray(columns, dtype=float).view(np.int64), False, first, kind)
    return first[:count], kind
