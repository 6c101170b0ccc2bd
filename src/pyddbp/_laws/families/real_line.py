"""Families on the whole real line."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from scipy import special

from pyddbp._laws.families.base import POSITIVE, REAL, NamedFamily, Spelling
from pyddbp._laws.families.incomplete import beta_inverse

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class _OnRealLine(NamedFamily):
    def support(self, *parameters: Any) -> tuple[Any, Any]:
        return -np.inf, np.inf


def _normal_from_variance(mean: Any, var: Any) -> tuple[Any, Any]:
    return mean, np.sqrt(var)


class Normal(_OnRealLine):
    """The normal distribution, given its standard deviation `sd` or its variance `var`."""

    domains: ClassVar = {"mean": REAL, "sd": POSITIVE}
    spellings = (Spelling(_normal_from_variance, mean=REAL, var=POSITIVE),)
    location, scale = 0, 1

    def cdf(self, x: Any, mean: Any, sd: Any) -> Any:
        return special.ndtr((x - mean) / sd)

    def sf(self, x: Any, mean: Any, sd: Any) -> Any:
        return special.ndtr((mean - x) / sd)

    def logpdf(self, x: Any, mean: Any, sd: Any) -> Any:
        return -0.5 * np.square((x - mean) / sd) - (np.log(sd) + LOG_ROOT_TWO_PI)

    def ppf(self, p: Any, mean: Any, sd: Any) -> Any:
        return mean + sd * special.ndtri(p)

    def isf(self, p: Any, mean: Any, sd: Any) -> Any:
        return mean - sd * special.ndtri(p)

    def at_score(self, score: Any, mean: Any, sd: Any) -> Any:
        return mean + sd * np.asarray(score)

    def moments(self, mean: Any, sd: Any) -> tuple[Any, Any]:
        return mean, np.square(sd)

    def logcdf(self, x: Any, mean: Any, sd: Any) -> Any:
        return special.log_ndtr((x - mean) / sd)

    def logsf(self, x: Any, mean: Any, sd: Any) -> Any:
        return special.log_ndtr((mean - x) / sd)

    def ppf_of_log(self, log_p: Any, mean: Any, sd: Any) -> Any:
        return mean + sd * special.ndtri_exp(log_p)

    def isf_of_log(self, log_p: Any, mean: Any, sd: Any) -> Any:
        return mean - sd * special.ndtri_exp(log_p)


class Logistic(_OnRealLine):
    """The logistic distribution."""

    domains: ClassVar = {"loc": REAL, "scale": POSITIVE}
    location, scale = 0, 1

    def cdf(self, x: Any, loc: Any, scale: Any) -> Any:
        return special.expit((x - loc) / scale)

    def sf(self, x: Any, loc: Any, scale: Any) -> Any:
        return special.expit((loc - x) / scale)

    def logpdf(self, x: Any, loc: Any, scale: Any) -> Any:
        distance = np.abs((x - loc) / scale)
        return -distance - 2 * np.log1p(np.exp(-distance)) - np.log(scale)

    def ppf(self, p: Any, loc: Any, scale: Any) -> Any:
        return loc + scale * special.logit(p)

    def isf(self, p: Any, loc: Any, scale: Any) -> Any:
        return loc - scale * special.logit(p)

    def moments(self, loc: Any, scale: Any) -> tuple[Any, Any]:
        return loc, np.square(np.pi * scale) / 3


class Laplace(_OnRealLine):
    """The Laplace, or double exponential, distribution."""

    domains: ClassVar = {"loc": REAL, "scale": POSITIVE}
    location, scale = 0, 1

    def cdf(self, x: Any, loc: Any, scale: Any) -> Any:
        tail = 0.5 * np.exp(-np.abs(x - loc) / scale)
        return np.where(x < loc, tail, 1 - tail)

    def sf(self, x: Any, loc: Any, scale: Any) -> Any:
        return self.cdf(-x, -loc, scale)

    def logpdf(self, x: Any, loc: Any, scale: Any) -> Any:
        return -np.abs(x - loc) / scale - np.log(2 * scale)

    def ppf(self, p: Any, loc: Any, scale: Any) -> Any:
        return loc + scale * np.copysign(np.log(2 * np.minimum(p, 1 - p)), p - 0.5)

    def isf(self, p: Any, loc: Any, scale: Any) -> Any:
        return 0.0 - self.ppf(p, -loc, scale)

    def moments(self, loc: Any, scale: Any) -> tuple[Any, Any]:
        return loc, 2 * np.square(scale)

    def kinks(self, loc: Any, scale: Any) -> tuple[Any, ...]:
        return (loc,)


class Cauchy(_OnRealLine):
    """The Cauchy distribution, which has no mean. Half of it lies within `scale` of `loc`."""

    domains: ClassVar = {"loc": REAL, "scale": POSITIVE}
    location, scale = 0, 1

    def cdf(self, x: Any, loc: Any, scale: Any) -> Any:
        return np.arctan2(scale, loc - x) / np.pi

    def sf(self, x: Any, loc: Any, scale: Any) -> Any:
        return np.arctan2(scale, x - loc) / np.pi

    def logpdf(self, x: Any, loc: Any, scale: Any) -> Any:
        return np.log(scale / np.pi) - 2 * np.log(np.hypot(x - loc, scale))

    def ppf(self, p: Any, loc: Any, scale: Any) -> Any:
        return loc + scale * np.sin(np.pi * (p - 0.5)) / np.sin(np.pi * np.minimum(p, 1 - p))

    def isf(self, p: Any, loc: Any, scale: Any) -> Any:
        return 0.0 - self.ppf(p, -loc, scale)

    def tail_index(self, loc: Any, scale: Any) -> tuple[Any, Any]:
        return 1.0, 1.0

    def moments(self, loc: Any, scale: Any) -> tuple[Any, Any]:
        return loc * np.nan, scale * np.nan


class Gumbel(_OnRealLine):
    """The Gumbel distribution of maxima, skewed to the right."""

    domains: ClassVar = {"loc": REAL, "scale": POSITIVE}
    location, scale = 0, 1

    def cdf(self, x: Any, loc: Any, scale: Any) -> Any:
        return np.exp(-np.exp((loc - x) / scale))

    def sf(self, x: Any, loc: Any, scale: Any) -> Any:
        return -np.expm1(-np.exp((loc - x) / scale))

    def logpdf(self, x: Any, loc: Any, scale: Any) -> Any:
        z = (x - loc) / scale
        return np.where(z == -np.inf, -np.inf, -z - np.exp(-z) - np.log(scale))

    def ppf(self, p: Any, loc: Any, scale: Any) -> Any:
        return loc - scale * np.log(-np.log(p))

    def isf(self, p: Any, loc: Any, scale: Any) -> Any:
        return loc - scale * np.log(-np.log1p(-p))

    def at_score(self, score: Any, loc: Any, scale: Any) -> Any:
        return loc - scale * np.log(-special.log_ndtr(score))

    def moments(self, loc: Any, scale: Any) -> tuple[Any, Any]:
        return loc + np.euler_gamma * scale, np.square(np.pi * scale) / 6


# Beyond this many scales the t's tail is a pure power, and squaring the distance could overflow.
_POWER_TAIL = 1e100


def _log_t_tail_factor(df: Any) -> Any:
    """The log of c, where the far tail of the standard t is c / t**df."""
    return (df / 2 - 1) * np.log(df) - special.betaln(df / 2, 0.5)


def _t_cdf(t: Any, df: Any) -> Any:
    values = special.stdtr(df, t)
    far = t < -_POWER_TAIL
    return np.where(far, np.exp(_log_t_tail_factor(df) - df * np.log(-t)), values) if np.any(far) else values


def _polish_t(distance: Any, df: Any, tail: Any) -> Any:
    """Newton's steps on the log of the tail, which older SciPy's inverses miss by up to a thousandth."""
    for _ in range(2):
        log_tail = np.log(special.stdtr(df, -distance))
        log_density = -(df + 1) / 2 * np.log1p(distance**2 / df) - special.betaln(df / 2, 0.5) - np.log(df) / 2
        step = (log_tail - np.log(tail)) * np.exp(log_tail - log_density)
        distance = np.where(np.isfinite(step), distance + step, distance)
    return distance


def _t_ppf(p: Any, df: Any) -> Any:
    tail = np.minimum(p, 1 - p)
    distance = -special.stdtrit(df, tail)
    far = (tail < 1e-10) | (distance > 1e10)
    if np.any(far):
        x = beta_inverse(df / 2, 0.5, np.where(far, 2 * tail, 1.0))
        power = np.exp((_log_t_tail_factor(df) - np.log(tail)) / df)
        # With a huge df, x is too close to 1 to say anything, and SciPy's own answer is good.
        distance = np.where(far & (x < 1 - 1e-6), np.where(x < 1e-30, power, np.sqrt(df * (1 - x) / x)), distance)
    rough = (tail < 1e-7) & (tail > 1e-300) & (distance < _POWER_TAIL)
    if np.any(rough):
        distance = np.array(distance)
        distance[rough] = _polish_t(*(np.broadcast_to(values, rough.shape)[rough] for values in (distance, df, tail)))
    return np.where(p < 0.5, -distance, distance)


class StudentT(_OnRealLine):
    """Student's t with `df` degrees of freedom, shifted by `loc` and stretched by `scale`."""

    domains: ClassVar = {"df": POSITIVE, "loc": REAL, "scale": POSITIVE}
    defaults: ClassVar = {"loc": 0.0, "scale": 1.0}
    location, scale = 1, 2

    def cdf(self, x: Any, df: Any, loc: Any, scale: Any) -> Any:
        return _t_cdf((x - loc) / scale, df)

    def sf(self, x: Any, df: Any, loc: Any, scale: Any) -> Any:
        return _t_cdf((loc - x) / scale, df)

    def logpdf(self, x: Any, df: Any, loc: Any, scale: Any) -> Any:
        width = scale * np.sqrt(df)
        z = np.abs(x - loc) / width
        log_kernel = np.where(z < _POWER_TAIL, np.log1p(z * z), 2 * np.log(z))
        return -(df + 1) / 2 * log_kernel - (special.betaln(df / 2, 0.5) + np.log(width))

    def ppf(self, p: Any, df: Any, loc: Any, scale: Any) -> Any:
        return loc + scale * _t_ppf(p, df)

    def isf(self, p: Any, df: Any, loc: Any, scale: Any) -> Any:
        return loc - scale * _t_ppf(p, df)

    def tail_index(self, df: Any, loc: Any, scale: Any) -> tuple[Any, Any]:
        return df, df

    def moments(self, df: Any, loc: Any, scale: Any) -> tuple[Any, Any]:
        variance = np.square(scale) * df / np.maximum(df - 2, 0.0)
        return np.where(df > 1, loc, np.nan), np.where(df > 1, variance, np.nan)
