"""The mixing variables of copulas, as logarithms at a normal score: the values themselves leave a float's range."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from pyddbp._laws.inversion import normal_score
from pyddbp._laws.quadrature import legendre
from pyddbp._types import Array

#: Below this logarithm, a gamma variable's distribution function is a plain power to every digit.
_POWER_LAW_BELOW = -40.0
#: Knots of one table of stable quantiles, which make it good to about 1e-7.
_STABLE_KNOTS = 400
#: Where panels end, as distances from the point at which Zolotarev's integrand turns from 1 to 0.
_TURNING = np.array([-36.0, -24.0, -16.0, -10.0, -6.0, -3.0, -1.5, 0.0, 0.25, 0.75, 1.5, 2.5, 4.0])
#: With more values of theta than this, tables at even steps of log(theta - 1) are interpolated.
_MOST_TABLES, _TABLE_STEP = 16, 0.125
#: Terms of a logarithmic series that are added one by one. Beyond them Euler and Maclaurin's formula is good to 1e-9.
_LISTED_TERMS = 64


def log_gamma(score: Any, shape: Any) -> Array:
    """Of a gamma variable with scale 1."""
    score, shape = np.broadcast_arrays(score, shape)
    far = (special.log_ndtr(score) + special.gammaln(shape + 1)) / shape
    values, tail, lower = np.empty(score.shape), special.ndtr(-np.abs(score)), score <= 0
    values[lower] = special.gammaincinv(shape[lower], tail[lower])
    values[~lower] = special.gammainccinv(shape[~lower], tail[~lower])
    return np.where(far < _POWER_LAW_BELOW, far, np.log(values))


def log_stable(score: Any, theta: Any) -> Array:
    """Of the positive stable variable whose Laplace transform is exp(-t ** (1 / theta))."""
    score, theta = np.broadcast_arrays(score, theta)
    excess, values = np.maximum(theta - 1.0, 1e-9), np.zeros(score.shape)
    if len(distinct := np.unique(excess)) <= _MOST_TABLES:
        for own in distinct[np.isfinite(distinct)]:
            values[excess == own] = _stable_quantile(score[excess == own], own)
    else:
        place, stencil = np.log(excess) / _TABLE_STEP, range(-2, 4)
        below = np.floor(place)
        for knot in np.unique(below[np.isfinite(below)]):
            rows = below == knot
            for k in stencil:
                weight = np.prod([(place[rows] - knot - j) / (k - j) for j in stencil if j != k], axis=0)
                values[rows] += weight * _stable_quantile(score[rows], np.exp((knot + k) * _TABLE_STEP))
    return (theta - 1.0) * np.sinh(values)


def _stable_quantile(score: Array, excess: float) -> Array:
    """asinh(log(V) / (theta - 1)), by cubic pieces."""
    scores, values, slopes = _stable_table(float(excess))
    score = np.clip(score, scores[0], scores[-1])
    left = np.clip(np.searchsorted(scores, score) - 1, 0, len(scores) - 2)
    width, rise = scores[left + 1] - scores[left], values[left + 1] - values[left]
    t = (score - scores[left]) / width
    bend = (1 - t) * (slopes[left] * width - rise) - t * (slopes[left + 1] * width - rise)
    return values[left] + t * (rise + (1 - t) * bend)


@lru_cache(maxsize=256)
def _stable_table(excess: float) -> tuple[Array, Array, Array]:
    """Scores, values and slopes. log(V) / (theta - 1) is log A(U) plus a Gumbel draw (Kanter, 1975)."""
    alpha, rest = 1 / (1 + excess), excess / (1 + excess)

    def log_zolotarev(logit: Array) -> Array:
        angle, sine = np.pi * special.expit(logit), np.sin(np.pi * special.expit(-np.abs(logit)))
        # The ratio sin(alpha * angle) / sin(angle), less 1, keeps its digits as alpha nears 1.
        ratio = -2 * np.cos((1 + alpha) * angle / 2) * np.sin(rest * angle / 2) / sine
        return np.log1p(ratio) / excess + np.log(np.sin(rest * angle) / sine)

    logits = np.linspace(-12.0, 110.0, 4000)
    rising = np.maximum.accumulate(log_zolotarev(logits))
    knots, step = np.linspace(np.arcsinh(-4.4), np.arcsinh(70 / rest), _STABLE_KNOTS, retstep=True)
    y = rising[0] + np.sinh(knots)
    targets = np.maximum(y, rising[0])[:, None] + _TURNING
    turning = np.interp(targets, rising, logits)
    slopes = np.maximum(np.interp(turning, logits, np.gradient(rising, logits)), 1.0)
    for _ in range(2):
        turning = np.clip(turning + (np.maximum(targets, rising[0]) - log_zolotarev(turning)) / slopes, -12.0, 110.0)
    fixed = np.array([-36.0, -20, -12, -8, -5, -3, -2, -1, 0, 1, 2, 4, 7, 11, 16, 24, 36])
    beyond = turning[:, -1:] + np.array([1.0, 3, 6, 10, 16, 24])
    ends = np.sort(np.hstack([turning, np.broadcast_to(fixed, (len(y), len(fixed))), beyond]), axis=1)
    nodes, weights = legendre(8)
    half = np.diff(ends)[..., None] / 2
    at = ends[:, :-1, None] + half * (1 + nodes)
    weight = 2 * half * weights * special.expit(at) * special.expit(-at)
    hazard = np.exp(np.minimum(log_zolotarev(at) - y[:, None, None], 50.0))
    below, above = ((weight * part).sum(axis=(1, 2)) for part in (np.exp(-hazard), -np.expm1(-hazard)))
    scores = normal_score(below, above)
    rises = (8 * (scores[3:-1] - scores[1:-3]) - (scores[4:] - scores[:-4])) / (12 * step)
    return scores[2:-2], np.arcsinh(y[2:-2]), (np.cosh(knots) / np.hypot(1.0, y))[2:-2] / rises


def log_logarithmic(score: Any, theta: Any) -> Array:
    """Of the whole number k whose probability is p ** k / (k * theta), where p = 1 - exp(-theta)."""
    score, theta = np.broadcast_arrays(score, theta)
    decay, wanted = -log1mexp(theta), special.ndtr(-score) * theta
    count, rest = np.full(score.shape, _LISTED_TERMS + 1.0), np.array(_series_beyond(_LISTED_TERMS, decay))
    far = rest > wanted
    for k in range(_LISTED_TERMS, 0, -1):
        count[rest <= wanted] = k
        rest += np.exp(-decay * k) / k
    decay, wanted = decay[far], np.maximum(wanted[far], 1e-300)
    # Newton's method falls steadily to the root, since the log of the remainder is concave in log k.
    log_count = np.log(np.maximum(-np.log(wanted), 1.0) / decay)
    for _ in range(60):
        remainder = np.maximum(_series_beyond(np.exp(log_count), decay), 1e-320)
        step = np.log(remainder / wanted) * remainder * np.exp(decay * (np.exp(log_count) + 0.5))
        log_count = np.maximum(log_count + step, np.log(_LISTED_TERMS))
        if not np.any(np.abs(step) > 1e-10):
            break
    count[far] = np.ceil(np.exp(log_count))
    return np.log(count)


def logarithmic_rule(theta: float, count: int) -> tuple[Array, Array]:
    """Logs and weights: the first `count` numbers one by one, and a Gauss rule for the rest as if they were smooth."""
    decay, listed = float(-log1mexp(theta)), np.arange(1.0, count + 1)
    logs, weights = np.log(listed), np.exp(-decay * listed) / (listed * theta)
    if (rest := 1 - weights.sum()) < 1e-14:
        return logs[weights > 1e-16], weights[weights > 1e-16]
    start, stop = np.log(count + 0.5), np.log(count + 30 / decay)
    nodes, shares = legendre(count)
    far = start + 0.5 * (stop - start) * (1 + nodes)
    shares = shares * np.exp(-decay * np.exp(far))
    return np.append(logs, far), np.append(weights, rest * shares / shares.sum())


def _series_beyond(k: Any, decay: Array) -> Array:
    """The sum of exp(-decay * j) / j over j > k."""
    x, rate = k + 0.5, decay + 1 / (k + 0.5)
    third = rate**3 + 3 * rate / x / x + 2 / x / x / x
    correction = np.exp(-decay * x) / x * (rate / 24 - 7 * third / 5760)
    # The expansion fails where the terms fall fast, and there they are below 1e-28.
    return np.where(decay < 1, special.exp1(decay * x) - correction, 0.0)


def log1mexp(x: Any) -> Array:
    """log(1 - exp(-x)), for x >= 0."""
    return np.where(x < np.log(2), np.log(-np.expm1(-x)), np.log1p(-np.exp(-x)))
