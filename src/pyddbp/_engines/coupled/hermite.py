"""Hermite series of functions of a normal score, which turn a covariance into a Gaussian copula's correlation."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

from pyddbp._engines.coupled.scores import Scored
from pyddbp._types import Array

#: The terms of a series fall as the powers of a correlation, so a few are enough.
ORDERS = np.arange(1, 9)
#: Even nodes, since a table of quantiles has kinks that would spoil Gauss's rule.
_NODES = np.linspace(-7, 7, 113)


@cache
def _projections() -> Array:
    weights = np.exp(-0.5 * _NODES**2)
    polynomials = np.polynomial.hermite_e.hermevander(_NODES, ORDERS[-1])[:, 1:] / np.sqrt(np.cumprod(ORDERS))
    return polynomials * (weights / weights.sum())[:, None]


def values_at_nodes(own: Scored) -> Array:
    return np.interp(_NODES, *own.quantile_curve(8.0))


def coefficients(values: Any) -> Array:
    """The series, without its constant, of a function given at the nodes."""
    return (values - values[len(values) // 2]) @ _projections()


def with_covariance(series: Array, target: float, among: Array) -> Array:
    """The correlation matrix at which the power series, which is Mehler's formula, gives the target."""
    rho = float(among[0, 1])
    for _ in range(3):
        rho = min(max(rho + (target - series @ rho**ORDERS) / ((ORDERS * series) @ rho ** (ORDERS - 1)), -1.0), 1.0)
    # A function that is far from monotone gives no usable answer.
    return np.array([[1.0, rho], [rho, 1.0]]) if math.isfinite(rho) and abs(rho - among[0, 1]) < 0.25 else among
