"""Families on the positive numbers that come from the normal and the gamma."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from scipy import special

from pyddbp._laws.families.base import POSITIVE, REAL, NamedFamily, Spelling
from pyddbp._laws.families.incomplete import gamma_logpdf, gamma_lower, gamma_lower_inverse, gamma_upper
from pyddbp._laws.families.real_line import LOG_ROOT_TWO_PI
from pyddbp._laws.inversion import continuous_quantile


class _OnPositives(NamedFamily):
    def support(self, *parameters: Any) -> tuple[Any, Any]:
        return 0.0, np.inf


def _clamp(x: Any) -> Any:
    """Move negative values, and -0.0, to 0.0."""
    return np.maximum(x, 0.0) + 0.0


def _lognormal_from_cv(mean: Any, cv: Any) -> tuple[Any, Any]:
    # Keeping the sign makes a negative cv give an invalid sigma.
    variance = np.log1p(cv * abs(cv))
    return np.log(mean) - variance / 2, np.sqrt(variance)


def _lognormal_from_sd(mean: Any, sd: Any) -> tuple[Any, Any]:
    return _lognormal_from_cv(mean, sd / mean)


class LogNormal(_OnPositives):
    """exp(Normal(mu, sigma)). Or give the variable's own `mean`, with its `sd` or its coefficient of variation `cv`."""

    domains: ClassVar = {"mu": REAL, "sigma": POSITIVE}
    spellings = (
        Spelling(_lognormal_from_sd, mean=POSITIVE, sd=POSITIVE),
        Spelling(_lognormal_from_cv, mean=POSITIVE, cv=POSITIVE),
    )

    def cdf(self, x: Any, mu: Any, sigma: Any) -> Any:
        return special.ndtr((np.log(_clamp(x)) - mu) / sigma)

    def sf(self, x: Any, mu: Any, sigma: Any) -> Any:
        return special.ndtr((mu - np.log(_clamp(x))) / sigma)

    def logpdf(self, x: Any, mu: Any, sigma: Any) -> Any:
        log_x = np.log(x)
        values = -0.5 * np.square((log_x - mu) / sigma) - log_x - (np.log(sigma) + LOG_ROOT_TWO_PI)
        return np.where(x > 0, values, -np.inf)

    def ppf(self, p: Any, mu: Any, sigma: Any) -> Any:
        return np.exp(mu + sigma * special.ndtri(p))

    def isf(self, p: Any, mu: Any, sigma: Any) -> Any:
        return np.exp(mu - sigma * special.ndtri(p))

    def at_score(self, score: Any, mu: Any, sigma: Any) -> Any:
        return np.exp(mu + sigma * score)

    def moments(self, mu: Any, sigma: Any) -> tuple[Any, Any]:
        mean = np.exp(mu + np.square(sigma) / 2)
        return mean, mean**2 * np.expm1(np.square(sigma))

    def logcdf(self, x: Any, mu: Any, sigma: Any) -> Any:
        return special.log_ndtr((np.log(_clamp(x)) - mu) / sigma)

    def logsf(self, x: Any, mu: Any, sigma: Any) -> Any:
        return special.log_ndtr((mu - np.log(_clamp(x))) / sigma)

    def ppf_of_log(self, log_p: Any, mu: Any, sigma: Any) -> Any:
        return np.exp(mu + sigma * special.ndtri_exp(log_p))

    def isf_of_log(self, log_p: Any, mu: Any, sigma: Any) -> Any:
        return np.exp(mu - sigma * special.ndtri_exp(log_p))


def _gamma_from_rate(shape: Any, rate: Any) -> tuple[Any, Any]:
    return shape, 1 / rate


class Gamma(_OnPositives):
    """The gamma distribution, with mean shape * scale. `rate` is 1 / scale."""

    domains: ClassVar = {"shape": POSITIVE, "scale": POSITIVE}
    spellings = (Spelling(_gamma_from_rate, shape=POSITIVE, rate=POSITIVE),)
    scale = 1

    def cdf(self, x: Any, shape: Any, scale: Any) -> Any:
        return gamma_lower(shape, _clamp(x) / scale)

    def sf(self, x: Any, shape: Any, scale: Any) -> Any:
        return gamma_upper(shape, _clamp(x) / scale)

    def logpdf(self, x: Any, shape: Any, scale: Any) -> Any:
        return gamma_logpdf(shape, x / scale) - np.log(scale)

    def ppf(self, p: Any, shape: Any, scale: Any) -> Any:
        return scale * gamma_lower_inverse(shape, p)

    def isf(self, p: Any, shape: Any, scale: Any) -> Any:
        return scale * special.gammainccinv(shape, p)

    def moments(self, shape: Any, scale: Any) -> tuple[Any, Any]:
        return shape * scale, shape * np.square(scale)


class ChiSquared(_OnPositives):
    """The chi-squared distribution with `df` degrees of freedom."""

    domains: ClassVar = {"df": POSITIVE}

    def cdf(self, x: Any, df: Any) -> Any:
        return gamma_lower(df / 2, _clamp(x) / 2)

    def sf(self, x: Any, df: Any) -> Any:
        return gamma_upper(df / 2, _clamp(x) / 2)

    def logpdf(self, x: Any, df: Any) -> Any:
        return gamma_logpdf(df / 2, x / 2) - np.log(2)

    def ppf(self, p: Any, df: Any) -> Any:
        return 2 * gamma_lower_inverse(df / 2, p)

    def isf(self, p: Any, df: Any) -> Any:
        return 2 * special.gammainccinv(df / 2, p)

    def moments(self, df: Any) -> tuple[Any, Any]:
        return df, 2 * df


class InverseGamma(_OnPositives):
    """scale / Gamma(shape, 1), with mean scale / (shape - 1)."""

    domains: ClassVar = {"shape": POSITIVE, "scale": POSITIVE}
    scale = 1

    def cdf(self, x: Any, shape: Any, scale: Any) -> Any:
        return gamma_upper(shape, scale / _clamp(x))

    def sf(self, x: Any, shape: Any, scale: Any) -> Any:
        return gamma_lower(shape, scale / _clamp(x))

    def logpdf(self, x: Any, shape: Any, scale: Any) -> Any:
        values = gamma_logpdf(shape + 2, scale / _clamp(x))
        return values + np.log(shape) + np.log1p(shape) - np.log(scale)

    def ppf(self, p: Any, shape: Any, scale: Any) -> Any:
        return scale / special.gammainccinv(shape, p)

    def isf(self, p: Any, shape: Any, scale: Any) -> Any:
        return scale / gamma_lower_inverse(shape, p)

    def tail_index(self, shape: Any, scale: Any) -> tuple[Any, Any]:
        return np.inf, shape

    def moments(self, shape: Any, scale: Any) -> tuple[Any, Any]:
        mean = scale / _clamp(shape - 1)
        return mean, mean**2 / _clamp(shape - 2)


class InverseGaussian(_OnPositives):
    """The inverse Gaussian (Wald) distribution, with variance mean**3 / shape."""

    domains: ClassVar = {"mean": POSITIVE, "shape": POSITIVE}

    def cdf(self, x: Any, mean: Any, shape: Any) -> Any:
        score, mirrored = self._scores(x, mean, shape)
        return special.ndtr(score) + 0.5 * np.exp(-(score**2) / 2) * special.erfcx(mirrored / np.sqrt(2))

    def sf(self, x: Any, mean: Any, shape: Any) -> Any:
        score, mirrored = self._scores(x, mean, shape)
        gap = special.erfcx(np.abs(score) / np.sqrt(2)) - special.erfcx(mirrored / np.sqrt(2))
        return 0.5 * np.exp(-(score**2) / 2) * gap + special.erf(_clamp(-score) / np.sqrt(2))

    def logpdf(self, x: Any, mean: Any, shape: Any) -> Any:
        score, _ = self._scores(x, mean, shape)
        return np.where(x > 0, 0.5 * (np.log(shape) - 3 * np.log(x) - score**2) - LOG_ROOT_TWO_PI, -np.inf)

    def ppf(self, p: Any, mean: Any, shape: Any) -> Any:
        # The cdf lies between ndtr(score) and twice that.
        bracket = [self._at(special.ndtri(level), mean, shape) for level in (p / 2, p)]
        return continuous_quantile(self, p, (mean, shape), bracket, upper=False)

    def isf(self, p: Any, mean: Any, shape: Any) -> Any:
        bracket = [self._at(score, mean, shape) for score in (special.ndtri((1 - p) / 2), -special.ndtri(p))]
        return continuous_quantile(self, p, (mean, shape), bracket, upper=True)

    def moments(self, mean: Any, shape: Any) -> tuple[Any, Any]:
        return mean, np.power(mean, 3.0) / shape

    @staticmethod
    def _scores(x: Any, mean: Any, shape: Any) -> tuple[Any, Any]:
        root, size = np.sqrt(_clamp(x) / mean), np.sqrt(shape / mean)
        return size * (root - 1 / root), size * (root + 1 / root)

    @staticmethod
    def _at(score: Any, mean: Any, shape: Any) -> Any:
        return mean * np.exp(2 * np.arcsinh(score * np.sqrt(mean / shape) / 2))
