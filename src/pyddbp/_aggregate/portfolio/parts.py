"""The continuous parts of many entries of a list at once. Every number is an array with a value for each entry."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from pyddbp._aggregate.pieces import Affine, FamilyPiece, Piece, TruncatedPiece
from pyddbp._aggregate.repeats import repeats
from pyddbp._laws.family import Family
from pyddbp._laws.inversion import normal_score
from pyddbp._types import Array


class ContinuousPart(NamedTuple):
    """`shift + scale * x`, where x is a draw from `law` that falls between `low` and `high`."""

    #: A piece answers as a family without parameters does.
    law: Family | Piece
    parameters: tuple[Any, ...]
    #: The chance of the draw, and the chance that it then falls between the bounds.
    weight: Any
    inside: Any
    low: Any
    high: Any
    shift: Any
    scale: Any

    @classmethod
    def drawn(cls, family: Family, parameters: list[Any]) -> ContinuousPart:
        """Location and scale are taken out of the parameters, so that entries which differ by them share the rest."""
        weight, shift, scale = np.where(family.valid(*parameters), 1.0, np.nan), 0.0, 1.0
        if family.name == "LogNormal":
            scale, parameters[0] = np.exp(parameters[0]), 0.0
        if family.location is not None:
            shift, parameters[family.location] = parameters[family.location], 0.0
        if family.scale is not None:
            scale, parameters[family.scale] = parameters[family.scale], 1.0
        return cls(family, tuple(parameters), weight, 1.0, *family.support(*parameters), shift, scale)

    @property
    def mass(self) -> Any:
        return np.where(self.weight == 0, 0.0, self.weight * self.inside)

    @property
    def ends(self) -> tuple[Any, Any]:
        """The least and the greatest value."""
        first, second = self.shift + self.scale * self.low, self.shift + self.scale * self.high
        return np.minimum(first, second), np.maximum(first, second)

    def changed(self, change: Callable[[Any], Any]) -> ContinuousPart:
        """With `change` applied to every array."""
        return ContinuousPart(self.law, tuple(map(change, self.parameters)), *map(change, self[2:]))

    def take(self, chosen: Any) -> ContinuousPart:
        return self.changed(lambda values: values[chosen] if np.ndim(values) else values)

    def beyond(self, bound: Any, is_above: bool) -> ContinuousPart:
        """What lies on one side of a bound."""
        edge = np.clip((bound - self.shift) / self.scale, self.low, self.high)
        keeps_top = (self.scale > 0) == is_above
        low, high = np.where(keeps_top, edge, self.low), np.where(keeps_top, self.high, edge)
        law, given = self.law, self.parameters
        below = law.cdf(high, *given)
        inside = np.where(below < 0.5, below - law.cdf(low, *given), law.sf(low, *given) - law.sf(high, *given))
        return self._replace(low=low, high=high, inside=np.maximum(inside, 0.0))

    def quantiles(self, scores: Array, size: int) -> Array:
        """Of the draw between its bounds, before the shift and the scale, with shape [scores, entries]."""
        varying = [values for values in (*self.parameters, self.low, self.high) if np.ndim(values)]
        first, kind = repeats(varying, size) if varying else (np.zeros(1, np.intp), np.zeros(size, np.intp))
        law, given, _, inside, low, high, *_ = self.take(first)
        below = law.cdf(np.asarray(low), *given) + inside * ndtr(scores[:, None])
        above = law.sf(np.asarray(high), *given) + inside * ndtr(-scores[:, None])
        found = law.at_score(normal_score(below, above), *given)
        return np.clip(found, low, high)[:, kind]

    def piece(self) -> Piece:
        """The law of a part that has been taken at one entry."""
        piece = FamilyPiece(self.law, self.parameters) if isinstance(self.law, Family) else self.law
        if self.low > piece.low or self.high < piece.high:
            piece = TruncatedPiece(piece, float(self.low), float(self.high))
        return piece if self.scale == 1 and not self.shift else Affine(piece, float(self.scale), float(self.shift))

    def density(self, x: Array) -> Array:
        """Each entry's density at these values of its draw, for values between its bounds."""
        height = np.exp(self.law.logpdf(x, *self.parameters)) if isinstance(self.law, Family) else self.law.pdf(x)
        return height * (self.weight / np.abs(self.scale))
