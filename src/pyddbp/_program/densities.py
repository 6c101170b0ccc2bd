"""The log densities and masses that data most often have, each in one pass of the compiled program.

They agree with the families' own `logpdf`, which take several times as long. What depends only on the data, or only on
a parameter, is worked out first at its own small size. Parameters that are out of range give NaN or an infinity.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
from scipy.special import betaln, gammaln

from pyddbp._laws.families.real_line import LOG_ROOT_TWO_PI
from pyddbp._program.graph import Graph
from pyddbp._program.program import Program

#: Added to a chance or a mean whose log is then multiplied by zero, so that the product is zero and not NaN.
_TINY = 1e-300


class _Step:
    """A step of a graph, with arithmetic."""

    def __init__(self, graph: Graph, at: int) -> None:
        self.graph, self.at = graph, at

    def then(self, operation: str, *others: _Step | float) -> _Step:
        steps = [own.at if isinstance(own, _Step) else self.graph.constant(own) for own in others]
        return _Step(self.graph, self.graph.step(operation, self.at, *steps))

    def __add__(self, other: _Step | float) -> _Step:
        return self.then("plus", other)

    def __mul__(self, other: _Step | float) -> _Step:
        return self.then("mul", other)

    def __sub__(self, other: _Step) -> _Step:
        return other.then("mul_add", -1.0, self)


def _fused(formula: Callable[..., _Step]) -> Callable[..., Any]:
    @cache
    def program(count: int) -> Program:
        graph = Graph()
        inputs = [graph.input() for _ in range(count)]
        return Program(graph, inputs, [formula(*(_Step(graph, at) for at in inputs)).at])

    return lambda *arrays: program(len(arrays))(*arrays)[0]


def _square(step: _Step) -> _Step:
    return step * step


def _log_one_plus_exp(x: _Step) -> _Step:
    return (x.then("abs").then("neg").then("exp") + 1.0).then("log") + x.then("max", 0.0)


_gaussian = _fused(lambda x, mean, sd, own, other: _square((x - mean).then("div", sd)) * -0.5 + own + other)
_student = _fused(
    lambda x, loc, width, power, own: (_square((x - loc).then("div", width)) + 1.0).then("log") * power + own
)
_gamma = _fused(
    lambda x, log_x, shape, scale, own: (log_x - scale.then("log")) * shape - x.then("div", scale) - log_x + own
)
_poisson = _fused(lambda k, mean, tiny, own: k * (mean + tiny).then("log") - mean + own)
_poisson_by_log = _fused(lambda k, logs, own: k * logs - logs.then("exp") + own)
_binomial = _fused(
    lambda k, rest, p, tiny, other, own: k * (p + tiny).then("log") + rest * (p * -1.0 + 1.0 + other).then("log") + own
)
_binomial_by_odds = _fused(lambda k, n, logs, own: k * logs - n * _log_one_plus_exp(logs) + own)
#: The log of a sum, from the logs of two terms.
log_add = _fused(
    lambda a, b: (
        (a.then("min", b) - a.then("max", b).then("max", -1e308)).then("exp").then("plus", 1.0).then("log")
        + a.then("max", b)
    )
)


def _log_factorial(k: Any) -> Any:
    """Infinite below zero, so that such a count has no mass."""
    return gammaln(np.maximum(k, -1) + 1)


def _log_ways(n: Any, k: Any) -> Any:
    ways = np.where((k >= 0) & (k <= n), -np.log1p(n) - betaln(n - k + 1, k + 1), -np.inf)
    return np.where((np.floor(n) == n) & (n >= 0), ways, np.nan)


def _normal(x: Any, mean: Any, sd: Any) -> Any:
    return _gaussian(x, mean, sd, -np.log(sd), -LOG_ROOT_TWO_PI)


def _lognormal(x: Any, mu: Any, sigma: Any) -> Any:
    log_x = np.log(np.where(x > 0, x, 1.0))
    return _gaussian(log_x, mu, sigma, -np.log(sigma), np.where(x > 0, -log_x - LOG_ROOT_TWO_PI, -np.inf))


def _student_t(x: Any, df: Any, loc: Any, scale: Any) -> Any:
    width = scale * np.sqrt(df)
    # Rounding in the log is multiplied by the degrees of freedom.
    return _student(x, loc, width, -(df + 1) / 2, -betaln(df / 2, 0.5) - np.log(width)) if np.all(df < 1e6) else None


def _of_gamma(x: Any, shape: Any, scale: Any) -> Any:
    return _gamma(x, np.log(x), shape, scale, np.where(shape > 0, -gammaln(shape), np.nan)) if np.all(x > 0) else None


def _of_poisson(k: Any, mean: Any) -> Any:
    return _poisson(k, mean, _TINY * (k <= 0), -_log_factorial(k))


def _of_binomial(k: Any, n: Any, p: Any) -> Any:
    return _binomial(k, n - k, p, _TINY * (k <= 0), _TINY * (k >= n), _log_ways(n, k))


def poisson_by_log(k: Any, log_mean: Any) -> Any:
    return _poisson_by_log(k, log_mean, -_log_factorial(k))


def binomial_by_odds(k: Any, n: Any, log_odds: Any) -> Any:
    """No chance rounds to 0 or 1, so a search that starts far off still has a slope to climb."""
    return _binomial_by_odds(k, n, log_odds, _log_ways(n, k))


#: By the family's name. Counts must be whole, and a formula may give None to decline.
QUICK: Mapping[str, Callable[..., Any]] = {
    "Normal": _normal,
    "LogNormal": _lognormal,
    "StudentT": _student_t,
    "Gamma": _of_gamma,
    "Exponential": lambda x, mean: _of_gamma(x, 1.0, mean),
    "Poisson": _of_poisson,
    "Binomial": _of_binomial,
    "Bernoulli": lambda k, p: _of_binomial(k, 1.0, p),
}
