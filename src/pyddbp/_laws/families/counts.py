"""Families on whole numbers."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy import special

from pyddbp._laws.families.base import (
    COUNT,
    NON_NEGATIVE,
    POSITIVE,
    POSITIVE_PROBABILITY,
    PROBABILITY,
    WHOLE,
    NamedFamily,
    Spelling,
)
from pyddbp._laws.families.incomplete import gamma_lower, gamma_upper
from pyddbp._laws.inversion import count_quantile
from pyddbp._rounding import floor


class _Count(NamedFamily):
    """The abstract formulas need hold only at whole numbers in the support, and the tails only below its end."""

    discrete = True

    @abstractmethod
    def at_most(self, k: Any, *parameters: Any) -> Any: ...

    @abstractmethod
    def more_than(self, k: Any, *parameters: Any) -> Any: ...

    @abstractmethod
    def log_mass(self, k: Any, *parameters: Any) -> Any: ...

    @abstractmethod
    def moments(self, *parameters: Any) -> tuple[Any, Any]: ...

    def support(self, *parameters: Any) -> tuple[Any, Any]:
        return 0.0, np.inf

    def cdf(self, x: Any, *parameters: Any) -> Any:
        high = self.support(*parameters)[1]
        return np.where(x < 0, 0.0, np.where(x >= high, 1.0, self.at_most(np.floor(x), *parameters)))

    def sf(self, x: Any, *parameters: Any) -> Any:
        high = self.support(*parameters)[1]
        return np.where(x < 0, 1.0, np.where(x >= high, 0.0, self.more_than(np.floor(x), *parameters)))

    def logpdf(self, x: Any, *parameters: Any) -> Any:
        possible = COUNT.contains(x) & (x <= self.support(*parameters)[1])
        return np.where(possible, self.log_mass(x, *parameters), -np.inf)

    def ppf(self, p: Any, *parameters: Any) -> Any:
        return count_quantile(self, p, parameters, self.guess(special.ndtri(p), *parameters), upper=False)

    def isf(self, p: Any, *parameters: Any) -> Any:
        return count_quantile(self, p, parameters, self.guess(-special.ndtri(p), *parameters), upper=True)

    def guess(self, score: Any, *parameters: Any) -> Any:
        """A start for the search: the Cornish-Fisher quantile, with the third cumulant of the (a, b, 0) class."""
        mean, variance = self.moments(*parameters)
        return mean + np.sqrt(variance) * score + (2 * np.divide(variance, mean) - 1) * (score**2 - 1) / 6


class Bernoulli(_Count):
    """1 with probability `p`, and otherwise 0."""

    domains: ClassVar = {"p": PROBABILITY}
    points = np.array([0.0, 1.0])

    def support(self, p: Any) -> tuple[Any, Any]:
        return 0.0, 1.0

    def at_most(self, k: Any, p: Any) -> Any:
        return 1 - p

    def more_than(self, k: Any, p: Any) -> Any:
        return p

    def log_mass(self, k: Any, p: Any) -> Any:
        return np.where(k == 1, np.log(p), np.log1p(-p))

    def point_masses(self, p: Any) -> Any:
        return np.where(self.points, p, 1 - p)

    def ppf(self, p: Any, *parameters: Any) -> Any:
        return np.where(p <= self.at_most(0, *parameters), 0.0, 1.0)

    def isf(self, p: Any, *parameters: Any) -> Any:
        return np.where(p >= self.more_than(0, *parameters), 0.0, 1.0)

    def moments(self, p: Any) -> tuple[Any, Any]:
        return p, p * (1 - p)


class Binomial(_Count):
    """The number of successes in `n` trials, each with probability `p`."""

    domains: ClassVar = {"n": COUNT, "p": PROBABILITY}

    def support(self, n: Any, p: Any) -> tuple[Any, Any]:
        return 0.0, n

    def at_most(self, k: Any, n: Any, p: Any) -> Any:
        return special.betainc(n - k, k + 1, 1 - p)

    def more_than(self, k: Any, n: Any, p: Any) -> Any:
        return special.betainc(k + 1, n - k, p)

    def log_mass(self, k: Any, n: Any, p: Any) -> Any:
        log_ways = -np.log1p(n) - special.betaln(n - k + 1, k + 1)
        return log_ways + special.xlogy(k, p) + special.xlog1py(n - k, -p)

    def moments(self, n: Any, p: Any) -> tuple[Any, Any]:
        return n * p, n * p * (1 - p)


class Poisson(_Count):
    """The Poisson distribution."""

    domains: ClassVar = {"mean": NON_NEGATIVE}

    def at_most(self, k: Any, mean: Any) -> Any:
        return gamma_upper(k + 1, mean)

    def more_than(self, k: Any, mean: Any) -> Any:
        return gamma_lower(k + 1, mean)

    def log_mass(self, k: Any, mean: Any) -> Any:
        return special.xlogy(k, mean) - mean - special.gammaln(k + 1)

    def moments(self, mean: Any) -> tuple[Any, Any]:
        return mean, mean


class Geometric(_Count):
    """The number of failures before the first success: 0, 1, 2, ... (SciPy's `geom` starts from 1)."""

    domains: ClassVar = {"p": POSITIVE_PROBABILITY}

    def at_most(self, k: Any, p: Any) -> Any:
        return -np.expm1((k + 1) * np.log1p(-p))

    def more_than(self, k: Any, p: Any) -> Any:
        return np.exp((k + 1) * np.log1p(-p))

    def log_mass(self, k: Any, p: Any) -> Any:
        return np.log(p) + special.xlog1py(k, -p)

    def moments(self, p: Any) -> tuple[Any, Any]:
        return (1 - p) / p, (1 - p) / np.square(p)

    def guess(self, score: Any, p: Any) -> Any:
        return np.floor(special.log_ndtr(-score) / np.log1p(-p))


def _negative_binomial_from_moments(mean: Any, var: Any) -> tuple[Any, Any]:
    return mean**2 / (var - mean), mean / var


class NegativeBinomial(_Count):
    """The number of failures before success number `n`, as in SciPy. Or give `mean` and a greater `var`."""

    domains: ClassVar = {"n": POSITIVE, "p": POSITIVE_PROBABILITY}
    spellings = (Spelling(_negative_binomial_from_moments, "var > mean", mean=POSITIVE, var=POSITIVE),)

    def at_most(self, k: Any, n: Any, p: Any) -> Any:
        return special.betainc(n, k + 1, p)

    def more_than(self, k: Any, n: Any, p: Any) -> Any:
        return special.betainc(k + 1, n, 1 - p)

    def log_mass(self, k: Any, n: Any, p: Any) -> Any:
        log_ways = -np.log(n + k) - special.betaln(n, k + 1)
        return log_ways + n * np.log(p) + special.xlog1py(k, -p)

    def moments(self, n: Any, p: Any) -> tuple[Any, Any]:
        return n * (1 - p) / p, n * (1 - p) / np.square(p)

    def guess(self, score: Any, n: Any, p: Any) -> Any:
        # Wilson and Hilferty's cube, for the gamma with the same mean and variance, copes better with strong skew.
        ninth = np.divide(1, 9 * n * (1 - p))
        return np.divide(n * (1 - p), p) * (1 - ninth + score * np.sqrt(ninth)) ** 3


class DiscreteUniform(NamedFamily):
    """Each whole number from `low` to `high`, both included, with the same chance."""

    domains: ClassVar = {"low": WHOLE, "high": WHOLE}
    relation = "low <= high"
    discrete = True

    def related(self, low: Any, high: Any) -> Any:
        return np.less_equal(low, high)

    def support(self, low: Any, high: Any) -> tuple[Any, Any]:
        return low, high

    def cdf(self, x: Any, low: Any, high: Any) -> Any:
        return np.clip((np.floor(x) - low + 1) / (high - low + 1), 0.0, 1.0)

    def sf(self, x: Any, low: Any, high: Any) -> Any:
        return np.clip((high - np.floor(x)) / (high - low + 1), 0.0, 1.0)

    def logpdf(self, x: Any, low: Any, high: Any) -> Any:
        return np.where(WHOLE.contains(x) & (x >= low) & (x <= high), -np.log(high - low + 1), -np.inf)

    def ppf(self, p: Any, low: Any, high: Any) -> Any:
        return np.maximum(low - 1 - floor(-p * (high - low + 1)), low)

    def isf(self, p: Any, low: Any, high: Any) -> Any:
        return np.maximum(high - floor(p * (high - low + 1)), low)

    def moments(self, low: Any, high: Any) -> tuple[Any, Any]:
        return (low + high) / 2, (high - low) * (high - low + 2) / 12
