"""Families that only lowering introduces."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyddbp._language.core import Lookup
from pyddbp._laws.family import Family
from pyddbp._rounding import count_below, count_up_to, equal
from pyddbp._types import Array


class Shifted(Family):
    """`shift + factor * draw` for a continuous draw; the shift is the last parameter."""

    name = "Shifted"

    def __init__(self, base: Family, factor: float) -> None:
        self._base, self._factor = base, factor
        self._order = 1 if factor > 0 else -1

    def _standard(self, x: Any, parameters: tuple[Any, ...]) -> tuple[Any, ...]:
        return ((x - parameters[-1]) / self._factor, *parameters[:-1])

    def valid(self, *parameters: Any) -> Any:
        return self._base.valid(*parameters[:-1]) & np.isfinite(parameters[-1])

    def support(self, *parameters: Any) -> tuple[Any, Any]:
        low, high = self._base.support(*parameters[:-1])[:: self._order]
        return parameters[-1] + self._factor * low, parameters[-1] + self._factor * high

    def cdf(self, x: Any, *parameters: Any) -> Any:
        return (self._base.cdf if self._factor > 0 else self._base.sf)(*self._standard(x, parameters))

    def sf(self, x: Any, *parameters: Any) -> Any:
        return (self._base.sf if self._factor > 0 else self._base.cdf)(*self._standard(x, parameters))

    def logpdf(self, x: Any, *parameters: Any) -> Any:
        return self._base.logpdf(*self._standard(x, parameters)) - np.log(abs(self._factor))

    def ppf(self, p: Any, *parameters: Any) -> Any:
        invert = self._base.ppf if self._factor > 0 else self._base.isf
        return parameters[-1] + self._factor * invert(p, *parameters[:-1])

    def isf(self, p: Any, *parameters: Any) -> Any:
        invert = self._base.isf if self._factor > 0 else self._base.ppf
        return parameters[-1] + self._factor * invert(p, *parameters[:-1])

    def tail_index(self, *parameters: Any) -> tuple[Any, Any]:
        lower, upper = self._base.tail_index(*parameters[:-1])[:: self._order]
        return lower, upper


class TableFamily(Family):
    """A conditional table. The parameters are its parents."""

    name = "Table"
    discrete = True
    points: Array

    def __init__(self, table: Lookup) -> None:
        order = np.argsort(table.values)
        self.points, self._masses = np.asarray(table.values, dtype=float)[order], table.probabilities[..., order]
        self._keys = [np.asarray(listed, dtype=float) for listed in table.keys]

    def _hits(self, parents: tuple[Any, ...]) -> list[Array]:
        return [equal(np.expand_dims(parent, -1), keys) for parent, keys in zip(parents, self._keys, strict=True)]

    def _entries(self, table: Array, parents: tuple[Any, ...], position: Any) -> Any:
        return table[(*(hit.argmax(axis=-1) for hit in self._hits(parents)), position)]

    def valid(self, *parents: Any) -> Any:
        return math.prod((hit.any(axis=-1) for hit in self._hits(parents)), start=np.ones(())) > 0

    def support(self, *parents: Any) -> tuple[Any, Any]:
        return self.points[0], self.points[-1]

    def cdf(self, x: Any, *parents: Any) -> Any:
        return self._entries(
            np.insert(self._masses.cumsum(axis=-1), 0, 0.0, axis=-1), parents, count_up_to(self.points, x)
        )

    def sf(self, x: Any, *parents: Any) -> Any:
        from_top = np.insert(self._masses[..., ::-1].cumsum(axis=-1), 0, 0.0, axis=-1)
        return self._entries(from_top, parents, self.points.size - count_up_to(self.points, x))

    def logpdf(self, x: Any, *parents: Any) -> Any:
        nearest = np.minimum(count_below(self.points, x), self.points.size - 1)
        return np.log(self._entries(self._masses, parents, nearest) * equal(self.points[nearest], x))

    def ppf(self, p: Any, *parents: Any) -> Any:
        return self.points[sum((self.cdf(point, *parents) < p for point in self.points[:-1]), np.zeros_like(p, int))]

    def isf(self, p: Any, *parents: Any) -> Any:
        return self.points[sum((self.sf(point, *parents) > p for point in self.points[:-1]), np.zeros_like(p, int))]
