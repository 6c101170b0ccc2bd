"""Any family, kept between two bounds."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyddbp._laws.family import Family
from pyddbp._rounding import slack

_LOG_HALF = np.log(0.5)


class TruncatedFamily(Family):
    """The parameters are the base's, then `low` and `high`, both included. Masses are kept as logs."""

    name = "Truncated"

    def __init__(self, base: Family) -> None:
        self.base = base
        self.parameter_names = (*base.parameter_names, "low", "high")
        self.discrete = base.discrete
        self.points = base.points
        self.requirement = " and ".join(filter(None, [base.requirement, "some probability between low and high"]))

    def valid(self, *parameters: Any) -> Any:
        with np.errstate(all="ignore"):
            inner, start, end = self._window(parameters)
            return self.base.valid(*inner) & (self._log_mass(start, end, inner) > -np.inf)

    def support(self, *parameters: Any) -> tuple[Any, Any]:
        inner, (low, high) = parameters[:-2], self._bounds(parameters)
        if self.points is not None:
            low = self.points[np.minimum(self.points.searchsorted(low), self.points.size - 1)]
            high = self.points[np.maximum(self.points.searchsorted(high, "right") - 1, 0)]
        elif self.discrete:
            low, high = np.ceil(low), np.floor(high)
        least, most = self.base.support(*inner)
        return np.maximum(least, low), np.minimum(most, high)

    def cdf(self, x: Any, *parameters: Any) -> Any:
        inner, start, end = self._window(parameters)
        return self._share(start, np.clip(x, start, end), inner, start, end)

    def sf(self, x: Any, *parameters: Any) -> Any:
        inner, start, end = self._window(parameters)
        return self._share(np.clip(x, start, end), end, inner, start, end)

    def logpdf(self, x: Any, *parameters: Any) -> Any:
        inner, start, end = self._window(parameters)
        values = self.base.logpdf(x, *inner) - self._log_mass(start, end, inner)
        return np.where((x >= self._bounds(parameters)[0]) & (x <= end), values, -np.inf)

    def ppf(self, p: Any, *parameters: Any) -> Any:
        return self._quantile(np.log(p), np.log1p(-p), parameters)

    def isf(self, p: Any, *parameters: Any) -> Any:
        return self._quantile(np.log1p(-p), np.log(p), parameters)

    def tail_index(self, *parameters: Any) -> tuple[Any, Any]:
        *inner, low, high = parameters
        lower, upper = self.base.tail_index(*inner)
        return np.where(np.isfinite(low), np.inf, lower), np.where(np.isfinite(high), np.inf, upper)

    def kinks(self, *parameters: Any) -> tuple[Any, ...]:
        *inner, low, high = parameters
        return tuple(np.clip(kink, low, high) for kink in self.base.kinks(*inner))

    def _bounds(self, parameters: tuple[Any, ...]) -> tuple[Any, Any]:
        """A point mass that equals a bound within rounding lies inside it."""
        low, high = parameters[-2:]
        return (low - slack(low), high + slack(high)) if self.discrete else (low, high)

    def _window(self, parameters: tuple[Any, ...]) -> tuple[tuple[Any, ...], Any, Any]:
        """The base's parameters, and the window as an interval that excludes its start."""
        low, high = self._bounds(parameters)
        if self.discrete:
            low = np.ceil(low) - 1 if self.points is None else np.nextafter(low, -np.inf)
        return parameters[:-2], low, high

    def _share(self, left: Any, right: Any, inner: tuple[Any, ...], start: Any, end: Any) -> Any:
        return np.minimum(np.exp(self._log_mass(left, right, inner) - self._log_mass(start, end, inner)), 1.0)

    def _log_mass(self, left: Any, right: Any, inner: tuple[Any, ...]) -> Any:
        """The base's log P(left < X <= right), subtracted in the smaller tail."""
        base = self.base
        before, after = base.logcdf(left, *inner), base.logsf(right, *inner)
        upper = before > after
        whole = np.where(upper, base.logsf(left, *inner), base.logcdf(right, *inner))
        kept = -np.expm1(np.minimum(before, after) - whole)
        values = np.where(kept > 0, whole + np.log(kept), -np.inf)
        # The subtraction cancels on a narrow range, where the midpoint rule is all but exact.
        is_narrow = (kept < 1e-6) & (right > left)
        if self.discrete or not np.any(is_narrow):
            return values
        return np.where(is_narrow, base.logpdf((left + right) / 2, *inner) + np.log(right - left), values)

    def _quantile(self, log_below: Any, log_above: Any, parameters: tuple[Any, ...]) -> Any:
        inner, start, end = self._window(parameters)
        log_mass = self._log_mass(start, end, inner)
        below = np.logaddexp(self.base.logcdf(start, *inner), log_below + log_mass)
        above = np.logaddexp(self.base.logsf(end, *inner), log_above + log_mass)
        below, above, *rows = np.broadcast_arrays(below, above, *inner)
        values = np.empty(below.shape)
        lower = below <= _LOG_HALF
        # A level that equals a step of a discrete cdf must not be pushed past the step by rounding.
        margin = 1e-14 if self.discrete else 0.0
        values[lower] = self.base.ppf_of_log(below[lower] - margin, *(row[lower] for row in rows))
        values[~lower] = self.base.isf_of_log(above[~lower] + margin, *(row[~lower] for row in rows))
        return np.clip(values, *self.support(*parameters))
