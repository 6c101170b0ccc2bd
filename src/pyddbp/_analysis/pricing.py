"""A distorted mean as an ordinary one, in which each outcome of the total has a weight."""

from __future__ import annotations

from collections.abc import Callable
from itertools import count
from typing import Any, Self

import numpy as np
from scipy.special import ndtr

from pyddbp._laws.functions import Function
from pyddbp._results.marginal import Marginal

#: A weight that grows without bound stops this far into either tail. What is lost shows in the parts' sum.
_DEPTH = 1e-12
#: The relative step of the difference that stands for a distortion's slope.
_STEP = 1e-3
_serial = count()


class Weight(Function):
    """g'(sf(x)), or the mean of g' over a point mass at x, scaled so that it can be a probability."""

    direction, low, high = 0, 0.0, 1.0

    def __new__(cls, total: Marginal, g: Callable[[Any], Any]) -> Self:
        return super().__new__(cls, f"weight {next(_serial)}")

    def __init__(self, total: Marginal, g: Callable[[Any], Any]) -> None:
        self._total, self._g = total, g
        levels = ndtr(np.linspace(-7.2, 7.2, 1001))
        self._greatest = 1.01 * float(self._slope_at(total.ppf(levels)).max())

    def _slope_at(self, x: Any) -> Any:
        above = np.clip(self._total.sf(x), 0.0, 1 - _DEPTH / _STEP)
        mass = self._total._mass_at(x)
        above = np.where(mass > 0, above, np.maximum(above, _DEPTH))
        step = np.where(mass > _STEP * np.minimum(above, 1 - above), 0.0, _STEP * np.minimum(above, 1 - above))
        start, end = above - step, np.minimum(above + mass + step, 1.0)
        rise = self._g(np.ravel(end)) - self._g(np.ravel(start))
        return np.maximum(rise, 0.0).reshape(np.shape(x)) / (end - start)

    def value(self, x: Any, *parameters: Any) -> Any:
        return np.minimum(self._slope_at(x) / self._greatest, 1.0)

    def image(self, low: float, high: float, *parameters: float) -> tuple[float, float]:
        return self.low, self.high
