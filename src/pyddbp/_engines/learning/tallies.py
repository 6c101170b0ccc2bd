"""Add up readings over the rows of a rule."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from pyddbp._engines.interface import Budget
from pyddbp._engines.learning.cells import PosteriorCells, fitted_cells
from pyddbp._engines.learning.posterior import WeightedRows
from pyddbp._engines.learning.readings import Direct, NodeReader, OutOfRange
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

#: The most rows that cells are fitted to, where something else must be integrated at each.
_SKETCH = 400
#: Nominal nanoseconds of calls, to read one node once.
_CALL_COST = 2e5


@dataclass(slots=True)
class Outcome:
    """A node that could not be read is left out."""

    log_evidence: float = -np.inf
    marginals: dict[str, Marginal] = field(default_factory=dict)
    points: int = 0
    work: float = 0.0

    def short(self, readings: Mapping[str, NodeReader], rtol: float) -> dict[str, NodeReader]:
        found = self.marginals
        return {name: own for name, own in readings.items() if name not in found or found[name].error > rtol}

    def keep(self, name: str, marginal: Marginal) -> None:
        if name not in self.marginals or marginal.error <= self.marginals[name].error:
            self.marginals[name] = marginal


def first_cells(
    readings: Mapping[str, NodeReader], rows: WeightedRows, count: int, reach: float, budget: Budget
) -> dict[str, PosteriorCells]:
    found = {}
    sketch = rows.heavy(1e-14).sampled(min([_SKETCH, *(own.most_rows for own in readings.values())]))
    for name, own in readings.items():
        with suppress(OutOfRange, ValueError):
            piece = own.piece(rows if isinstance(own, Direct) else sketch)
            found[name] = fitted_cells(own.domain, own.breaks, piece, count, reach, budget.spend)
    return found


def tallied(
    readings: Mapping[str, NodeReader],
    cells: Mapping[str, PosteriorCells],
    rows: WeightedRows,
    faint: float,
    budget: Budget,
) -> dict[str, Array]:
    """The sums over each node's cells. Rows with less than a `faint` share are not worth an inner integral."""
    sums = {name: np.zeros(len(own.edges) + 3) for name, own in cells.items()}

    def add(names: list[str], part: WeightedRows) -> None:
        for name in filter(sums.__contains__, names):
            try:
                piece = readings[name].piece(part)
            except OutOfRange:
                del sums[name]
                continue
            budget.spend(piece.cost(len(cells[name].edges)) + _CALL_COST)
            sums[name] += cells[name].sums(piece)

    add([name for name in cells if isinstance(readings[name], Direct)], rows)
    if others := [name for name in cells if not isinstance(readings[name], Direct)]:
        for part in rows.heavy(faint).parts(min(readings[name].most_rows for name in others)):
            add(others, part)
    return sums
