"""The distribution of a list of values."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyddbp._laws.family import Family
from pyddbp._lazy import lazy
from pyddbp._rounding import count_below, equal
from pyddbp._types import Array


class EmpiricalFamily(Family):
    """Point `masses` at `points`. Repeated values are merged, and those with no weight are dropped."""

    name = "Empirical"
    discrete = True
    points: Array
    _totals: Array

    def __init__(self, values: Array, weights: Array | None = None) -> None:
        if weights is None:
            values = np.sort(values)
            bounds = np.concatenate(([True], values[1:] != values[:-1], [True])).nonzero()[0]
            self.points, self._totals = values[bounds[:-1]], bounds[1:] - bounds[:-1]
        else:
            self.points, position = np.unique(values[weights > 0], return_inverse=True)
            self._totals = np.bincount(position, weights[weights > 0])
        self.masses = self._totals / self._totals.sum()

    @lazy
    def _before(self) -> Array:
        """Entry i is the mass before point i. Dividing last keeps levels such as 3/10 exact."""
        sums = np.cumsum(self._totals)
        return np.concatenate(([0.0], sums / sums[-1]))

    @lazy
    def _after(self) -> Array:
        """Entry i is the mass from point i on."""
        sums = np.cumsum(self._totals[::-1])[::-1]
        return np.concatenate((sums / sums[0], [0.0]))

    def valid(self) -> Any:
        return np.True_

    def support(self) -> tuple[Any, Any]:
        return self.points[0], self.points[-1]

    def cdf(self, x: Any) -> Any:
        return self._before[self.points.searchsorted(x, "right")]

    def sf(self, x: Any) -> Any:
        return self._after[self.points.searchsorted(x, "right")]

    def logpdf(self, x: Any) -> Any:
        nearest = np.minimum(count_below(self.points, x), self.points.size - 1)
        return np.where(equal(self.points[nearest], x), np.log(self.masses[nearest]), -np.inf)

    def point_masses(self) -> Array:
        return self.masses

    def ppf(self, p: Any) -> Any:
        return self.points[self._before[1:-1].searchsorted(p)]

    def isf(self, p: Any) -> Any:
        return self.points[self.points.size - 1 - self._after[-2:0:-1].searchsorted(p, "right")]

    def moments(self) -> tuple[Any, Any]:
        mean = self.masses @ self.points
        return mean, self.masses @ (self.points - mean) ** 2
