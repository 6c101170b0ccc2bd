"""The smooth curve through the masses of cells, by which one model's marginal is a draw in another."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyddbp._laws.family import Family
from pyddbp._laws.law import ABOVE, BELOW, DENSITY, MASS, QUANTILE, UPPER_QUANTILE, Law


class SmoothedFamily(Family):
    """A law without point masses. To be drawn from, one with a step must lie on the integers."""

    name = "Marginal"

    def __init__(self, law: Law) -> None:
        assert law.spread is not None
        self._law, self._breaks, self.discrete = law, law.spread.breaks, law.step > 0

    def _figure(self, figure: int, x: Any) -> Any:
        return self._law.values(figure, np.ascontiguousarray(x, float).ravel()).reshape(np.shape(x))

    def valid(self) -> Any:
        return np.True_

    def support(self) -> tuple[Any, Any]:
        return self._law.support

    def cdf(self, x: Any) -> Any:
        return self._figure(BELOW, x)

    def sf(self, x: Any) -> Any:
        return self._figure(ABOVE, x)

    def logpdf(self, x: Any) -> Any:
        return np.log(self._figure(MASS if self.discrete else DENSITY, x))

    def ppf(self, p: Any) -> Any:
        return self._figure(QUANTILE, p)

    def isf(self, p: Any) -> Any:
        return self._figure(UPPER_QUANTILE, p)

    def tail_index(self) -> tuple[Any, Any]:
        return self._law.tail_orders

    def moments(self) -> tuple[Any, Any]:
        return self._law.moments

    def kinks(self) -> tuple[Any, ...]:
        low, high = self._law.support
        return () if self.discrete else tuple(place for place in self._breaks if low < place < high)
