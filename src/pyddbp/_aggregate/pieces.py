"""Continuous distributions with fixed parameters: a family's, and what monotone maps and truncation make of one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr

from pyddbp._laws.family import Family
from pyddbp._laws.inversion import normal_score
from pyddbp._types import Array

Function = Callable[[Any], Any]


class Piece(ABC):
    """A distribution with a density. Its functions hold for every real x."""

    low: float
    high: float
    #: Places inside the support where the density is not smooth.
    kinks: tuple[float, ...] = ()

    @abstractmethod
    def cdf(self, x: Array) -> Array: ...

    @abstractmethod
    def sf(self, x: Array) -> Array: ...

    @abstractmethod
    def pdf(self, x: Array) -> Array: ...

    @abstractmethod
    def at_score(self, scores: Array) -> Array:
        """The quantiles at normal scores."""

    def moments(self) -> tuple[float, float] | None:
        """The mean and the variance, if there are formulas for them."""
        return None

    def tails(self, x: Array) -> tuple[Array, Array]:
        below = np.asarray(self.cdf(x))
        above = 1 - below
        far = above < 0.01
        if np.count_nonzero(far):
            above[far] = self.sf(x[far])
        return below, above


class FamilyPiece(Piece):
    def __init__(self, family: Family, parameters: Sequence[float]) -> None:
        self._family, self._parameters = family, [np.float64(value) for value in parameters]
        self.low, self.high = map(float, family.support(*self._parameters))
        self.kinks = tuple(map(float, family.kinks(*self._parameters)))

    def cdf(self, x: Array) -> Array:
        return self._family.cdf(x, *self._parameters)

    def sf(self, x: Array) -> Array:
        return self._family.sf(x, *self._parameters)

    def pdf(self, x: Array) -> Array:
        return np.exp(self._family.logpdf(x, *self._parameters))

    def at_score(self, scores: Array) -> Array:
        return self._family.at_score(scores, *self._parameters)

    def moments(self) -> tuple[float, float] | None:
        moments = self._family.moments(*self._parameters)
        return moments and (float(moments[0]), float(moments[1]))


class Smeared(Piece):
    """A distribution on more multiples of `step` than can be listed, with each mass spread over one step."""

    def __init__(self, base: Piece, step: float) -> None:
        self._base, self._step = base, step
        self.low, self.high = base.low - step / 2, base.high + step / 2

    def _between_points(self, function: Function, x: Array) -> Array:
        point = np.floor(x / self._step + 0.5)
        share = np.nan_to_num(x / self._step + 0.5 - point)
        return (1 - share) * function((point - 0.5) * self._step) + share * function((point + 0.5) * self._step)

    def cdf(self, x: Array) -> Array:
        return self._between_points(self._base.cdf, x)

    def sf(self, x: Array) -> Array:
        return self._between_points(self._base.sf, x)

    def pdf(self, x: Array) -> Array:
        start = (np.floor(x / self._step + 0.5) - 0.5) * self._step
        (below, above), (next_below, next_above) = self._base.tails(start), self._base.tails(start + self._step)
        return np.where(below < above, next_below - below, above - next_above) / self._step

    def at_score(self, scores: Array) -> Array:
        return self._base.at_score(scores) + self._step / 2

    def moments(self) -> tuple[float, float] | None:
        return self._base.moments()


class Mapped(Piece):
    """`forward` of a piece, where it is strictly monotone. `stretch` is the absolute slope of `inverse`."""

    def __init__(self, base: Piece, forward: Function, inverse: Function, stretch: Function, rising: bool) -> None:
        self._base, self._forward, self._inverse, self._stretch, self._rising = base, forward, inverse, stretch, rising
        self.low, self.high = sorted(map(float, forward(np.array([base.low, base.high]))))
        self.kinks = tuple(map(float, forward(np.array(base.kinks))))

    def _before(self, x: Array) -> Array:
        return self._inverse(np.clip(x, self.low, self.high))

    def cdf(self, x: Array) -> Array:
        return (self._base.cdf if self._rising else self._base.sf)(self._before(x))

    def sf(self, x: Array) -> Array:
        return (self._base.sf if self._rising else self._base.cdf)(self._before(x))

    def pdf(self, x: Array) -> Array:
        height = self._base.pdf(self._before(x))
        return np.where((x >= self.low) & (x <= self.high) & (height > 0), height * self._stretch(x), 0.0)

    def at_score(self, scores: Array) -> Array:
        return self._forward(self._base.at_score(scores if self._rising else -scores))


class Affine(Mapped):
    def __init__(self, base: Piece, scale: float, shift: float) -> None:
        super().__init__(
            base, lambda x: shift + scale * x, lambda y: (y - shift) / scale, lambda y: 1 / abs(scale), scale > 0
        )
        self._scale, self._shift = scale, shift

    def moments(self) -> tuple[float, float] | None:
        moments = self._base.moments()
        return moments and (self._shift + self._scale * moments[0], self._scale * self._scale * moments[1])


class TruncatedPiece(Piece):
    """A piece, given that it lies between two bounds. `mass` is the chance of that, and may be 0."""

    def __init__(self, base: Piece, low: float, high: float) -> None:
        self._base = base
        self.low, self.high = max(low, base.low), min(high, base.high)
        self.kinks = tuple(kink for kink in base.kinks if self.low < kink < self.high)
        self._below, self._above = base.tails(np.array([self.low, self.high]))
        (start, end), (beyond_start, beyond_end) = self._below, self._above
        self.mass = max(float(end - start if start < 0.5 else beyond_start - beyond_end), 0.0)

    def cdf(self, x: Array) -> Array:
        x = np.clip(x, self.low, self.high)
        part = self._base.cdf(x) - self._below[0] if self._below[0] < 0.5 else self._above[0] - self._base.sf(x)
        return np.clip(part / self.mass, 0, 1)

    def sf(self, x: Array) -> Array:
        x = np.clip(x, self.low, self.high)
        part = self._base.sf(x) - self._above[1] if self._above[1] < 0.5 else self._below[1] - self._base.cdf(x)
        return np.clip(part / self.mass, 0, 1)

    def pdf(self, x: Array) -> Array:
        return np.where((x >= self.low) & (x <= self.high), self._base.pdf(x) / self.mass, 0.0)

    def at_score(self, scores: Array) -> Array:
        below, above = self._below[0] + self.mass * ndtr(scores), self._above[1] + self.mass * ndtr(-scores)
        return np.clip(self._base.at_score(normal_score(below, above)), self.low, self.high)
