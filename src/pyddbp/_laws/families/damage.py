"""Damage ratios: the share of a sum insured that one loss destroys."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from scipy import special

from pyddbp._laws.families.base import POSITIVE, NamedFamily, ParameterRange, Spelling

_AT_LEAST_ONE = ParameterRange("1 or more", 1.0, POSITIVE.high)
#: Past this, b underflows. The published curves stop at 5.
_CURVE = ParameterRange("between 0 and 60", 0.0, 60.0)


def _swiss_re_curve(c: Any) -> tuple[Any, Any]:
    return np.exp(3.1 - 0.15 * (1 + c) * c), np.exp((0.78 + 0.12 * c) * c)


def _rise(x: Any, b: Any) -> Any:
    """(b**-x - 1) / (1 / b - 1), which rises from 0 to 1 with x, and is x where b is 1."""
    rate = -np.log(b)
    return x * special.exprel(rate * x) / special.exprel(rate)


class MBBEFD(NamedFamily):
    """Bernegger's damage ratio on [0, 1], with a chance of 1 / `g` of a total loss. Or give `c` for a Swiss Re curve.

    S. Bernegger, "The Swiss Re exposure curves and the MBBEFD distribution class", ASTIN Bulletin 27 (1997).
    """

    # Below 1, the odds of a smaller loss are (g - 1) * _rise(x, b). The total losses lie evenly on [1, 2].

    domains: ClassVar = {"b": POSITIVE, "g": _AT_LEAST_ONE}
    spellings = (Spelling(_swiss_re_curve, c=_CURVE),)
    cap = 1.0

    def support(self, b: Any, g: Any) -> tuple[Any, Any]:
        return 0.0, 2.0

    def kinks(self, b: Any, g: Any) -> tuple[Any, ...]:
        return (1.0,)

    def cdf(self, x: Any, b: Any, g: Any) -> Any:
        odds = (g - 1) * _rise(np.clip(x, 0, 1), b)
        return (odds + np.clip(x - 1, 0, 1)) / (1 + odds)

    def sf(self, x: Any, b: Any, g: Any) -> Any:
        return np.clip(2 - x, 0, 1) / (1 + (g - 1) * _rise(np.clip(x, 0, 1), b))

    def logpdf(self, x: Any, b: Any, g: Any) -> Any:
        rate = -np.log(b)
        partial = np.log(g - 1) + rate * x - np.log(special.exprel(rate)) + 2 * np.log(self.sf(x, b, g))
        return np.where((x >= 0) & (x <= 2), np.where(x < 1, partial, -np.log(g)), -np.inf)

    def ppf(self, p: Any, b: Any, g: Any) -> Any:
        return self._quantile(p, 1 - p, b, g)

    def isf(self, p: Any, b: Any, g: Any) -> Any:
        return self._quantile(1 - p, p, b, g)

    @staticmethod
    def _quantile(below: Any, above: Any, b: Any, g: Any) -> Any:
        rate, rise = -np.log(b), np.divide(below, above * (g - 1))
        partial = np.where(rate == 0, rise, np.log1p(rise * np.expm1(rate)) / rate)
        return np.where(rise < 1, partial, np.maximum(2 - above * g, 1.0))
