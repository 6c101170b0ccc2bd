"""The few laws, each at some scales, of which the continuous parts of a list's entries are made."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyddbp._aggregate.fields import Grids
from pyddbp._aggregate.memo import Memo
from pyddbp._aggregate.pieces import Piece
from pyddbp._aggregate.piecewise_law import PiecewiseLaw
from pyddbp._aggregate.portfolio.parts import ContinuousPart
from pyddbp._aggregate.repeats import repeats
from pyddbp._aggregate.severity import Severity, Transforms
from pyddbp._types import Array

#: Numbers that agree in all but these last bits of 52 give one shape, as a limit that is a share of the sum insured.
_ROUNDING_BITS = 12


class Shape(NamedTuple):
    """A continuous law, times each of some positive scales."""

    law: Severity
    scales: Array

    def transforms(self, grid: Array, size: int, memo: Memo) -> Transforms:
        """On one grid, with a row for each scale. Rows of causes that change only the chances share them."""

        def compute() -> Transforms:
            grids = grid / self.scales[:, None]
            Grids(*grids.T).tilt[:] *= self.scales**2
            return self.law.transforms(grids, size)

        return memo.recall((self.law, self.scales.tobytes(), grid.tobytes(), size), compute, size * len(self.scales))


class Scales(Piece):
    """The mixture of a piece at several scales."""

    def __init__(self, base: Piece, scales: Array, weights: Array) -> None:
        self._base, self._scales, self._weights = base, scales, weights / weights.sum()
        self.low, self.high = float((base.low * scales).min()), float((base.high * scales).max())
        self.kinks = tuple(np.outer(scales[np.argsort(-weights)[:8]], [base.low, base.high, *base.kinks]).flat)

    def _mean(self, function: Callable[[Array], Array], x: Array, weights: Array) -> Array:
        return function(np.divide.outer(x, self._scales).ravel()).reshape(*x.shape, len(weights)) @ weights

    def cdf(self, x: Array) -> Array:
        return self._mean(self._base.cdf, x, self._weights)

    def sf(self, x: Array) -> Array:
        return self._mean(self._base.sf, x, self._weights)

    def pdf(self, x: Array) -> Array:
        return self._mean(self._base.pdf, x, self._weights / self._scales)

    def at_score(self, scores: Array) -> Array:
        """Only rough: the piece's own quantiles, at the mean scale."""
        return self._base.at_score(scores) * (self._weights @ self._scales)


def kinds_of(part: ContinuousPart) -> tuple[Array, Array]:
    """One entry of each kind that differs by more than a positive factor, and each entry's kind."""
    size = len(part.weight)
    numbers = (*part.parameters, part.low, part.high, np.sign(part.scale), part.shift / np.abs(part.scale) + 0.0)
    bits = np.array([np.broadcast_to(values, size) for values in numbers], dtype=float).view(np.int64)
    return repeats(((bits + 2 ** (_ROUNDING_BITS - 1)) >> _ROUNDING_BITS).view(float), size)


def unit_law(part: ContinuousPart, memo: Memo) -> Severity:
    """Of a part that has been taken at one entry, with a scale of 1 or -1."""
    unit = part._replace(shift=part.shift / abs(part.scale), scale=np.sign(part.scale))
    key = (unit.law, *map(float, (*unit.parameters, unit.low, unit.high, unit.shift, unit.scale)))
    return memo.recall(key, lambda: Severity(PiecewiseLaw.continuous(unit.piece()), movable=False), 2**10)


class Sharing(NamedTuple):
    """Each entry's scale lies between `scales[lower]` and `scales[upper]`, and gives the second this `share`."""

    scales: Array
    lower: Array
    upper: Array
    share: Array


def shared_scales(scales: Array, ratio: float) -> Sharing:
    """Keep the least and the greatest of the scales within each `ratio`, and share the others to keep the mean."""
    _, band = repeats([np.floor(np.log(scales) / np.log1p(ratio))], len(scales))
    least, most = np.full(band.max() + 1, np.inf), np.zeros(band.max() + 1)
    np.minimum.at(least, band, scales)
    np.maximum.at(most, band, scales)
    kept, position = np.unique([least, most], return_inverse=True)
    lower, upper = position.reshape(2, -1)[:, band]
    return Sharing(kept, lower, upper, (scales - kept[lower]) / np.maximum(kept[upper] - kept[lower], 1e-300))
