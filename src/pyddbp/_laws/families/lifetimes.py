"""Families with a simple cumulative hazard, -log(sf), from which both tails follow at full accuracy."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy import special

from pyddbp._laws.families.base import POSITIVE, REAL, NamedFamily, Spelling


class _FromHazard(NamedFamily):
    @abstractmethod
    def hazard(self, x: Any, *parameters: Any) -> Any:
        """The cumulative hazard at x, which is inside the support."""

    @abstractmethod
    def at_hazard(self, hazard: Any, *parameters: Any) -> Any:
        """The inverse of `hazard`."""

    @abstractmethod
    def log_rate(self, x: Any, *parameters: Any) -> Any:
        """The log of the derivative of `hazard`."""

    def support(self, *parameters: Any) -> tuple[Any, Any]:
        return 0.0, np.inf

    def logsf(self, x: Any, *parameters: Any) -> Any:
        return -self.hazard(np.maximum(x, self.support(*parameters)[0]), *parameters)

    def cdf(self, x: Any, *parameters: Any) -> Any:
        return -np.expm1(self.logsf(x, *parameters))

    def sf(self, x: Any, *parameters: Any) -> Any:
        return np.exp(self.logsf(x, *parameters))

    def logpdf(self, x: Any, *parameters: Any) -> Any:
        low, high = self.support(*parameters)
        log_sf = self.logsf(x, *parameters)
        return np.where((x >= low) & (x < high) & (log_sf > -np.inf), self.log_rate(x, *parameters) + log_sf, -np.inf)

    def ppf(self, p: Any, *parameters: Any) -> Any:
        return self.at_hazard(-np.log1p(-p), *parameters)

    def isf(self, p: Any, *parameters: Any) -> Any:
        return self.at_hazard(np.abs(np.log(p)), *parameters)

    def isf_of_log(self, log_p: Any, *parameters: Any) -> Any:
        return self.at_hazard(-log_p, *parameters)

    def at_score(self, score: Any, *parameters: Any) -> Any:
        return self.at_hazard(-special.log_ndtr(-score), *parameters)


def _exponential_from_rate(rate: Any) -> tuple[Any]:
    return (1 / rate,)


class Exponential(_FromHazard):
    """The exponential distribution. Name the parameter, `mean=` or `rate=`, since conventions differ."""

    domains: ClassVar = {"mean": POSITIVE}
    spellings = (Spelling(_exponential_from_rate, rate=POSITIVE),)
    keyword_only = True
    scale = 0

    def hazard(self, x: Any, mean: Any) -> Any:
        return x / mean

    def at_hazard(self, hazard: Any, mean: Any) -> Any:
        return hazard * mean

    def log_rate(self, x: Any, mean: Any) -> Any:
        return -np.log(mean)

    def moments(self, mean: Any) -> tuple[Any, Any]:
        return mean, np.square(mean)


class Weibull(_FromHazard):
    """The Weibull distribution: sf(x) = exp(-(x / scale)**shape)."""

    domains: ClassVar = {"shape": POSITIVE, "scale": POSITIVE}
    scale = 1

    def hazard(self, x: Any, shape: Any, scale: Any) -> Any:
        return (x / scale) ** shape

    def at_hazard(self, hazard: Any, shape: Any, scale: Any) -> Any:
        return scale * hazard ** np.divide(1, shape)

    def log_rate(self, x: Any, shape: Any, scale: Any) -> Any:
        return np.log(shape / scale) + special.xlogy(shape - 1, x / scale)

    def moments(self, shape: Any, scale: Any) -> tuple[Any, Any]:
        first, second = special.gammaln(1 + 1 / shape), special.gammaln(1 + 2 / shape)
        mean = scale * np.exp(first)
        return mean, mean**2 * np.expm1(second - 2 * first)


class Lomax(_FromHazard):
    """The Pareto distribution that starts from 0: sf(x) = (1 + x / scale)**-shape."""

    domains: ClassVar = {"shape": POSITIVE, "scale": POSITIVE}
    scale = 1

    def hazard(self, x: Any, shape: Any, scale: Any) -> Any:
        return shape * np.log1p(x / scale)

    def at_hazard(self, hazard: Any, shape: Any, scale: Any) -> Any:
        return scale * np.expm1(hazard / shape)

    def log_rate(self, x: Any, shape: Any, scale: Any) -> Any:
        return np.log(shape) - np.log(x + scale)

    def tail_index(self, shape: Any, scale: Any) -> tuple[Any, Any]:
        return np.inf, shape

    def moments(self, shape: Any, scale: Any) -> tuple[Any, Any]:
        mean = scale / np.maximum(shape - 1, 0.0)
        return mean, mean**2 * shape / np.maximum(shape - 2, 0.0)


class Pareto(Lomax):
    """The Pareto distribution that starts from `scale`: sf(x) = (x / scale)**-shape."""

    def support(self, shape: Any, scale: Any) -> tuple[Any, Any]:
        return scale, np.inf

    def hazard(self, x: Any, shape: Any, scale: Any) -> Any:
        return super().hazard(x - scale, shape, scale)

    def at_hazard(self, hazard: Any, shape: Any, scale: Any) -> Any:
        return scale * np.exp(hazard / shape)

    def log_rate(self, x: Any, shape: Any, scale: Any) -> Any:
        return np.log(shape) - np.log(x)

    def moments(self, shape: Any, scale: Any) -> tuple[Any, Any]:
        mean, variance = super().moments(shape, scale)
        return mean + scale, variance


class GPD(_FromHazard):
    """The generalised Pareto distribution: sf(x) = (1 + shape * (x - loc) / scale)**(-1 / shape)."""

    domains: ClassVar = {"shape": REAL, "scale": POSITIVE, "loc": REAL}
    defaults: ClassVar = {"loc": 0.0}
    scale, location = 1, 2

    def support(self, shape: Any, scale: Any, loc: Any) -> tuple[Any, Any]:
        return loc, np.where(shape < 0, loc - scale / np.minimum(shape, -1e-300), np.inf)

    def hazard(self, x: Any, shape: Any, scale: Any, loc: Any) -> Any:
        z = (x - loc) / scale
        return np.where(shape == 0, z, np.log1p(np.maximum(shape * z, -1.0)) / shape)

    def at_hazard(self, hazard: Any, shape: Any, scale: Any, loc: Any) -> Any:
        return loc + scale * np.where(shape == 0, hazard, np.expm1(shape * hazard) / shape)

    def log_rate(self, x: Any, shape: Any, scale: Any, loc: Any) -> Any:
        return -np.log(scale + shape * (x - loc))

    def tail_index(self, shape: Any, scale: Any, loc: Any) -> tuple[Any, Any]:
        return np.inf, np.where(shape > 0, 1 / np.maximum(shape, 1e-300), np.inf)

    def moments(self, shape: Any, scale: Any, loc: Any) -> tuple[Any, Any]:
        excess = scale / np.maximum(1 - shape, 0.0)
        return loc + excess, excess**2 / np.maximum(1 - 2 * shape, 0.0)


class Burr(_FromHazard):
    """The Burr distribution of type XII: sf(x) = (1 + (x / scale)**c)**-k."""

    domains: ClassVar = {"c": POSITIVE, "k": POSITIVE, "scale": POSITIVE}
    defaults: ClassVar = {"scale": 1.0}
    scale = 2

    def hazard(self, x: Any, c: Any, k: Any, scale: Any) -> Any:
        return k * np.logaddexp(0.0, c * np.log(x / scale))

    def at_hazard(self, hazard: Any, c: Any, k: Any, scale: Any) -> Any:
        return scale * np.exp((hazard / k + np.log(-np.expm1(-hazard / k))) / c)

    def log_rate(self, x: Any, c: Any, k: Any, scale: Any) -> Any:
        return np.log(c * k / scale) + special.xlogy(c - 1, x / scale) - self.hazard(x, c, 1.0, scale)

    def tail_index(self, c: Any, k: Any, scale: Any) -> tuple[Any, Any]:
        return np.inf, c * k

    def moments(self, c: Any, k: Any, scale: Any) -> tuple[Any, Any]:
        first, second = (np.where(c * k > n, k * special.beta(k - n / c, 1 + n / c), np.inf) for n in (1, 2))
        return scale * first, np.where(c * k > 2, np.square(scale) * (second - first**2), np.inf)
