"""Families that only lowering introduces."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyddbp._laws.family import Family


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
