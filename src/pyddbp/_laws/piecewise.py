"""A function that is made of straight lines, as the terms of most treaties are."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyddbp._laws.functions import Function, Stretch
from pyddbp._rounding import add, count_below, count_up_to, equal
from pyddbp._types import Array


class Piecewise(Function):
    """`intercepts[i] + slopes[i] * x` between knots i - 1 and i. It may jump at a knot, where it is `at_knots`."""

    has_kinks = True

    def __new__(cls, knots: Array, slopes: Array, intercepts: Array, at_knots: Array) -> Piecewise:
        return super().__new__(cls, f"lines {[part.tolist() for part in (knots, slopes, intercepts, at_knots)]}")

    def __init__(self, knots: Array, slopes: Array, intercepts: Array, at_knots: Array) -> None:
        self.knots, self.slopes, self.intercepts, self.at_knots = knots, slopes, intercepts, at_knots
        #: The limits at each knot, from the left and from the right.
        self.left, self.right = add(intercepts[:-1], slopes[:-1] * knots), add(intercepts[1:], slopes[1:] * knots)
        is_continuous = equal(self.left, at_knots).all() and equal(self.right, at_knots).all()
        self.direction = (1 if slopes.min() >= 0 else -1 if slopes.max() <= 0 else 0) if is_continuous else 0
        self.low, self.high = self.image(-np.inf, np.inf)

    def __reduce__(self) -> tuple[Any, ...]:
        return Piecewise, (self.knots, self.slopes, self.intercepts, self.at_knots)

    def value(self, x: Any, *parameters: Any) -> Any:
        x = np.asarray(x, dtype=float)
        line = count_below(self.knots, x)
        slope = self.slopes[line]
        found = add(self.intercepts[line], slope * np.where(slope == 0, 0.0, x))
        if self.knots.size:
            found = np.where(count_up_to(self.knots, x) > line, self.at_knots.take(line, mode="clip"), found)
        return np.where(np.isnan(x), np.nan, found)

    def slope(self, x: Any, *parameters: Any) -> Any:
        return self.slopes[self.regime(x)]

    def kinks(self, *parameters: Any) -> tuple[Any, ...]:
        return tuple(self.knots.tolist())

    def regime(self, x: Any, *parameters: Any) -> Any:
        return self.knots.searchsorted(x)

    def stretches(self, *parameters: Any) -> list[Stretch]:
        def stretch(start: float, end: float, slope: float, intercept: float) -> Stretch:
            return Stretch(start, end, (lambda y: (y - intercept) / slope) if slope else None)

        return list(map(stretch, [-np.inf, *self.knots], [*self.knots, np.inf], self.slopes, self.intercepts))

    def image(self, low: float, high: float, *parameters: float) -> tuple[float, float]:
        knots = self.knots
        values = np.concatenate(
            (
                self.value([low, high]),
                self.at_knots[(low < knots) & (knots < high)],
                self.left[(low < knots) & (knots <= high)],
                self.right[(low <= knots) & (knots < high)],
            )
        )
        return float(values.min()), float(values.max())
