"""Frozen `scipy.stats` distributions as families."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pyddbp._laws.family import Family

#: Distributions whose moments are all finite, whatever their shapes.
_LIGHT_TAILED = frozenset(
    """chi chi2 dlaplace erlang expon exponnorm exponweib fatiguelife foldnorm gamma genlogistic gennorm geom gompertz
    gumbel_l gumbel_r halflogistic halfnorm hypsecant invgauss johnsonsu laplace laplace_asymmetric loggamma logistic
    lognorm logser maxwell nakagami nbinom ncx2 norm norminvgauss pearson3 planck poisson rayleigh rice skellam
    skewnorm truncnorm wald weibull_max weibull_min""".split()  # noqa: SIM905
)

#: The order from which moments diverge in an unbounded tail, given the shapes.
_POWER_TAILED: Mapping[str, Callable[..., float]] = {
    "betaprime": lambda a, b: b,
    "burr": lambda c, d: c,
    "burr12": lambda c, d: c * d,
    "cauchy": lambda: 1.0,
    "f": lambda dfn, dfd: dfd / 2,
    "fisk": lambda c: c,
    "genextreme": lambda c: -1 / c if c < 0 else np.inf,
    "genpareto": lambda c: 1 / c if c > 0 else np.inf,
    "halfcauchy": lambda: 1.0,
    "invgamma": lambda a: a,
    "invweibull": lambda c: c,
    "levy": lambda: 0.5,
    "lomax": lambda c: c,
    "nct": lambda df, nc: df,
    "pareto": lambda b: b,
    "t": lambda df: df,
    "yulesimon": lambda alpha: alpha,
    "zipf": lambda a: a - 1,
}

# Many of SciPy's inverses work from 1 - p, and give nothing useful for a smaller tail than this.
_SMALLEST_SAFE_TAIL = 1e-15


class FrozenFamily(Family):
    """`key` is the name in scipy.stats, or None for a user's own class. A discrete one must lie on the integers."""

    def __init__(self, frozen: Any, key: str | None, shapes: tuple[float, ...]) -> None:
        self._frozen = frozen
        self.name = f"scipy.stats.{key or type(frozen.dist).__name__}"
        self.discrete = hasattr(frozen.dist, "pmf")
        self._support = float(frozen.support()[0]), float(frozen.support()[1])
        self._index = np.inf if key in _LIGHT_TAILED else 0.0
        if key is not None and key in _POWER_TAILED:
            self._index = _POWER_TAILED[key](*shapes)

    def valid(self) -> Any:
        return np.less_equal(*self._support)

    def support(self) -> tuple[Any, Any]:
        return self._support

    def cdf(self, x: Any) -> Any:
        return self._frozen.cdf(np.floor(x) if self.discrete else x)

    def sf(self, x: Any) -> Any:
        return self._frozen.sf(np.floor(x) if self.discrete else x)

    def logpdf(self, x: Any) -> Any:
        return np.where(np.isinf(x), -np.inf, self._frozen.logpmf(x) if self.discrete else self._frozen.logpdf(x))

    def ppf(self, p: Any) -> Any:
        return self._invert(self._frozen.ppf, p)

    def isf(self, p: Any) -> Any:
        return self._invert(self._frozen.isf, p)

    def tail_index(self) -> tuple[Any, Any]:
        lower, upper = (np.inf if np.isfinite(bound) else self._index for bound in self._support)
        return lower, upper

    def _invert(self, inverse: Callable[[Any], Any], p: Any) -> Any:
        x = inverse(p)
        lost = ~np.isfinite(x) & (p > 0) & (p < _SMALLEST_SAFE_TAIL)
        if np.any(lost):
            x = np.where(lost, inverse(_SMALLEST_SAFE_TAIL), x)
        return np.clip(x, *self._support)
