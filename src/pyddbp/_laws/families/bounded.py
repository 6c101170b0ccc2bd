"""Continuous families on an interval."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from scipy import special

from pyddbp._laws.families.base import NON_NEGATIVE, POSITIVE, REAL, NamedFamily
from pyddbp._laws.families.incomplete import beta_inverse


def _share(distance: Any, width: Any) -> Any:
    return np.clip(np.divide(distance, width), 0.0, 1.0)


def _beta_tail(a: Any, b: Any, near: Any, far: Any) -> Any:
    """The beta's cdf at `near`, where far = 1 - near is known more exactly than that subtraction would give it."""
    values = special.betainc(a, b, near)
    rounded = (far < 1e-6) & (far > 0)
    if not np.any(rounded):
        return values
    rest = special.betainc(b, a, np.where(rounded, far, 1.0))
    return np.where(rest < 0.999, 1 - rest, values)


def _beta_logpdf(a: Any, b: Any, near: Any, far: Any) -> Any:
    values = special.xlogy(a - 1, near) + special.xlogy(b - 1, far) - special.betaln(a, b)
    return np.where((near >= 0) & (far >= 0), values, -np.inf)


class Beta(NamedFamily):
    """The beta distribution on [0, 1], with mean a / (a + b)."""

    domains: ClassVar = {"a": POSITIVE, "b": POSITIVE}

    def support(self, a: Any, b: Any) -> tuple[Any, Any]:
        return 0.0, 1.0

    def cdf(self, x: Any, a: Any, b: Any) -> Any:
        return special.betainc(a, b, _share(x, 1.0))

    def sf(self, x: Any, a: Any, b: Any) -> Any:
        return _beta_tail(b, a, _share(1 - x, 1.0), x)

    def logpdf(self, x: Any, a: Any, b: Any) -> Any:
        return _beta_logpdf(a, b, x, 1 - x)

    def ppf(self, p: Any, a: Any, b: Any) -> Any:
        return beta_inverse(a, b, p)

    def isf(self, p: Any, a: Any, b: Any) -> Any:
        x = 1 - beta_inverse(b, a, p)
        rounded = (x < 1e-6) & (p > 1e-6)
        return np.where(rounded, beta_inverse(a, b, np.where(rounded, 1 - p, 1.0)), x) if np.any(rounded) else x

    def moments(self, a: Any, b: Any) -> tuple[Any, Any]:
        return a / (a + b), a * b / (np.square(a + b) * (a + b + 1))


class Uniform(NamedFamily):
    """The uniform distribution between `low` and `high`."""

    domains: ClassVar = {"low": REAL, "high": REAL}
    relation = "low < high"

    def related(self, low: Any, high: Any) -> Any:
        return np.less(low, high)

    def support(self, low: Any, high: Any) -> tuple[Any, Any]:
        return low, high

    def cdf(self, x: Any, low: Any, high: Any) -> Any:
        return _share(x - low, high - low)

    def sf(self, x: Any, low: Any, high: Any) -> Any:
        return _share(high - x, high - low)

    def logpdf(self, x: Any, low: Any, high: Any) -> Any:
        return np.where((x >= low) & (x <= high), -np.log(high - low), -np.inf)

    def ppf(self, p: Any, low: Any, high: Any) -> Any:
        return low + p * (high - low)

    def isf(self, p: Any, low: Any, high: Any) -> Any:
        return high - p * (high - low)

    def moments(self, low: Any, high: Any) -> tuple[Any, Any]:
        return (low + high) / 2, np.square(high - low) / 12


class _ThreePoint(NamedFamily):
    """A family whose mirror image is in the family too, which gives its upper tail."""

    domains: ClassVar = {"low": REAL, "mode": REAL, "high": REAL}
    relation = "low <= mode <= high and low < high"

    def related(self, low: Any, mode: Any, high: Any, *shape: Any) -> Any:
        return np.less(low, high) & (low <= mode) & (mode <= high)

    def support(self, low: Any, mode: Any, high: Any, *shape: Any) -> tuple[Any, Any]:
        return low, high

    def sf(self, x: Any, low: Any, mode: Any, high: Any, *shape: Any) -> Any:
        return self.cdf(-x, -high, -mode, -low, *shape)

    def isf(self, p: Any, low: Any, mode: Any, high: Any, *shape: Any) -> Any:
        return 0.0 - self.ppf(p, -high, -mode, -low, *shape)


class Triangular(_ThreePoint):
    """The triangular distribution from `low` to `high`, with its peak at `mode`."""

    def cdf(self, x: Any, low: Any, mode: Any, high: Any) -> Any:
        z, peak = _share(x - low, high - low), _share(mode - low, high - low)
        falling = peak + (z - peak) * (2 - z - peak) / (1 - peak)
        return np.where(z == 1, 1.0, np.where(z < peak, z * (z / peak), falling))

    def logpdf(self, x: Any, low: Any, mode: Any, high: Any) -> Any:
        height = np.where(x < mode, _share(x - low, mode - low), _share(high - x, high - mode))
        return np.log(np.where(x == mode, 1.0, height) * 2 / (high - low))

    def ppf(self, p: Any, low: Any, mode: Any, high: Any) -> Any:
        peak = _share(mode - low, high - low)
        falling = (p + peak * (1 - p)) / (1 + np.sqrt((1 - p) * (1 - peak)))
        return low + (high - low) * np.where(p < peak, np.sqrt(p * peak), falling)

    def moments(self, low: Any, mode: Any, high: Any) -> tuple[Any, Any]:
        rise, fall = mode - low, high - mode
        return (low + mode + high) / 3, (rise * rise + rise * fall + fall * fall) / 18

    def kinks(self, low: Any, mode: Any, high: Any) -> tuple[Any, ...]:
        return (mode,)


class PERT(_ThreePoint):
    """A beta distribution from `low` to `high`, with mean (low + shape * mode + high) / (shape + 2).

    A greater `shape` puts more trust in the `mode`.
    """

    domains: ClassVar = {**_ThreePoint.domains, "shape": NON_NEGATIVE}
    defaults: ClassVar = {"shape": 4.0}

    def cdf(self, x: Any, low: Any, mode: Any, high: Any, shape: Any) -> Any:
        return special.betainc(*self._shapes(low, mode, high, shape), _share(x - low, high - low))

    def logpdf(self, x: Any, low: Any, mode: Any, high: Any, shape: Any) -> Any:
        width, (a, b) = np.subtract(high, low), self._shapes(low, mode, high, shape)
        return _beta_logpdf(a, b, (x - low) / width, (high - x) / width) - np.log(width)

    def ppf(self, p: Any, low: Any, mode: Any, high: Any, shape: Any) -> Any:
        return low + (high - low) * beta_inverse(*self._shapes(low, mode, high, shape), p)

    def moments(self, low: Any, mode: Any, high: Any, shape: Any) -> tuple[Any, Any]:
        mean = (low + shape * mode + high) / (shape + 2)
        return mean, (mean - low) * (high - mean) / (shape + 3)

    @staticmethod
    def _shapes(low: Any, mode: Any, high: Any, shape: Any) -> tuple[Any, Any]:
        peak = _share(mode - low, high - low)
        return 1 + shape * peak, 1 + shape * (1 - peak)
