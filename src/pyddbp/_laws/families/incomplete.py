"""Incomplete gamma and beta functions, repaired where SciPy's lose their relative accuracy."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from pyddbp._laws.inversion import least_float

# From about here, SciPy's series for the lower tail stops before it has converged.
_LARGE_SHAPE = 1e5


def gamma_lower(shape: Any, x: Any) -> Any:
    """The regularised lower incomplete gamma function."""
    values = special.gammainc(shape, x)
    far = _far_below_large(shape, x)
    return values if far is None else np.where(far, _gamma_lower_asymptotic(shape, x), values)


def gamma_upper(shape: Any, x: Any) -> Any:
    values = special.gammaincc(shape, x)
    far = _far_below_large(shape, x)
    return values if far is None else np.where(far, 1 - _gamma_lower_asymptotic(shape, x), values)


def gamma_lower_inverse(shape: Any, p: Any) -> Any:
    x = special.gammaincinv(shape, p)
    far = _far_below_large(shape, x)
    if far is None:
        return x
    for _ in range(3):
        tail = _gamma_lower_asymptotic(shape, x)
        x = np.where(far & (tail > 0), x - np.log(tail / p) * np.exp(np.log(tail) - gamma_logpdf(shape, x)), x)
    return x


def gamma_logpdf(shape: Any, x: Any) -> Any:
    inside = (x >= 0) & (x < np.inf)
    power = (shape - 1) * np.log(np.where(shape == 1, 1.0, x))
    return np.where(inside, power - x - special.gammaln(shape), -np.inf)


def beta_inverse(a: Any, b: Any, p: Any) -> Any:
    """The inverse of the regularised incomplete beta function."""
    x = special.betaincinv(a, b, p)
    if not np.any(p < 1e-15):
        return x
    # SciPy's root finder can give up this far out.
    leading = np.exp((np.log(np.maximum(p, 5e-324)) + np.log(a) + special.betaln(a, b)) / a)
    # The series' next term is lost in the rounding.
    is_leading = (p > 0) & (leading * (1 + b) < 1e-15 * np.minimum(a, 1))
    failed = (p < 1e-15) & (p > 0) & ~is_leading & ~(np.abs(special.betainc(a, b, x) - p) <= 1e-8 * p)
    x = np.where(is_leading, leading, x)
    if np.any(failed):
        a, b, p = (np.broadcast_to(values, x.shape)[failed] for values in (a, b, p))
        x[failed] = least_float(lambda x, at: special.betainc(a[at], b[at], x) >= p[at], np.ones(len(p)))
    return x


def _far_below_large(shape: Any, x: Any) -> Any:
    """Where the asymptotic form is needed, or None if nowhere."""
    if not np.count_nonzero(shape > _LARGE_SHAPE):
        return None
    far = (shape > _LARGE_SHAPE) & (x < shape - 4 * np.sqrt(shape)) & (x > shape / 2)
    return far if np.any(far) else None


def _gamma_lower_asymptotic(shape: Any, x: Any) -> Any:
    """Two terms of Temme's uniform expansion (DLMF 8.12), for x below the mean."""
    excess = (x - shape) / shape
    eta = -np.sqrt(2 * (excess - np.log1p(excess)))
    first = -1 / 3 + eta * (1 / 12 + eta * (-2 / 135 + eta * (1 / 864 + eta / 2835)))
    second = -1 / 540 - eta / 288
    score = eta * np.sqrt(shape)
    return special.ndtr(score) - np.exp(-0.5 * score**2) / np.sqrt(2 * np.pi * shape) * (first + second / shape)
