"""The conditional law of a compound sum, or of any other random form, for many rows of parameters."""

from __future__ import annotations

from collections.abc import Mapping
from threading import RLock
from typing import Any

import numpy as np

from pyddbp._aggregate.grouping import Grouper
from pyddbp._aggregate.memo import Memo
from pyddbp._aggregate.reduction import FormSolver, Reducer
from pyddbp._aggregate.rows import FormRows
from pyddbp._language.core import Form
from pyddbp._types import Array

#: Partitions with more cells than this get lattices with a tighter tolerance, in proportion.
_BASE_RESOLUTION = 128
#: The lattice points that the batches of one call share for keeping their tables.
_KEPT_POINTS = 2**23


class FormLaw:
    """The law of a form whose names stand for plain numbers. It keeps its tables from one call to the next.

    `solve(form, rtol)` gives the distribution of a part that has no formula, such as the product of two continuous
    draws. It is never given an aggregate or a cut as a whole. `node` names the form in errors.
    """

    def __init__(
        self, form: Form, node: str, solve: FormSolver, rtol: float, memo: Memo | None = None, threads: int = 1
    ) -> None:
        self.form, self._node, self._solve, self._rtol, self._memo = form, node, solve, rtol, memo
        self._threads = threads
        self._workers: dict[bool, tuple[Reducer, Grouper]] = {}
        self._latest: tuple[object, FormRows] | None = None
        self._lock = RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return FormLaw, (self.form, self._node, self._solve, self._rtol)

    def rows(self, columns: Mapping[str, Array], resolution: int, deep: bool = False) -> FormRows:
        """Bind each name to a column of values. With `deep`, tails keep their relative accuracy to about 1e-40."""
        tightening = min(_BASE_RESOLUTION / resolution, 1.0) ** 0.5
        columns = {name: np.asarray(column, dtype=float) for name, column in columns.items()}
        key = (deep, tightening, [(name, column.tobytes()) for name, column in columns.items()])
        latest = self._latest
        if latest is None or latest[0] != key:
            with self._lock, np.errstate(all="ignore"):
                latest = self._latest = key, self._bind(columns, tightening, deep)
        return latest[1]

    def _bind(self, columns: Mapping[str, Array], tightening: float, deep: bool) -> FormRows:
        if deep not in self._workers:
            reducer = Reducer(self._node, self._solve, self._rtol, deep, self._memo)
            self._workers[deep] = reducer, Grouper(reducer)
        reducer, grouper = self._workers[deep]
        size = max(map(len, columns.values()), default=1)
        columns = {
            name: column if column.shape == (size,) else np.broadcast_to(column, size)
            for name, column in columns.items()
        }
        blocks = list(grouper.blocks(self.form, columns, size))
        tolerance, kept_points = reducer.accuracy.tolerance * tightening, _KEPT_POINTS // max(len(blocks), 2)
        accuracy = reducer.accuracy._replace(tolerance=tolerance, kept_points=kept_points, threads=self._threads)
        return FormRows(blocks, size, reducer, accuracy, self._lock)
