"""Rules of quadrature, and interpolation between their nodes. The arrays are shared, so no caller may change them."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss
from scipy.special import roots_hermitenorm

from pyddbp._types import Array

#: The nodes of `legendre(2)`. The line through a function's values at them keeps its mean, up to the third degree.
TWO_NODES = np.array([-1.0, 1.0]) / math.sqrt(3)
#: NumPy's Hermite rule overflows with a few hundred nodes. SciPy's imports `scipy.linalg` for up to this many.
_MOST_BY_NUMPY = 150


@cache
def legendre(count: int) -> tuple[Array, Array]:
    """Gauss's nodes between -1 and 1, and weights that sum to 1."""
    nodes, weights = leggauss(count)
    return nodes, weights / 2


@cache
def hermite(count: int) -> tuple[Array, Array]:
    """Gauss's nodes for a standard normal, and weights that sum to 1."""
    scores, weights = (hermegauss if count <= _MOST_BY_NUMPY else roots_hermitenorm)(count)
    return scores, weights / weights.sum()


def two_points(values: Array, weights: Array, groups: Array) -> tuple[Array, Array]:
    """Gauss's two nodes and weights for each group, in two rows. They keep its first three moments, and its range."""
    sizes = np.bincount(groups, weights)
    means = np.bincount(groups, weights * values) / sizes
    sds = np.sqrt(np.bincount(groups, weights * (values - means[groups]) ** 2) / sizes)
    standard = (values - means[groups]) / np.where(sds > 0, sds, 1.0)[groups]
    half_skews = np.bincount(groups, weights * standard * standard * standard) / sizes / 2
    nodes = half_skews + np.array([[-1.0], [1.0]]) * np.hypot(half_skews, 1.0)
    return means + sds * nodes, sizes / (1 + nodes**2)


def normal_density(scores: Any) -> Any:
    """Times the step of even scores, it gives the weights of the trapezoidal rule."""
    return np.exp(-0.5 * np.square(scores)) / math.sqrt(math.tau)


def log_sum(logs: Array, axis: int = 0) -> Array:
    """The log of the sum of the exponentials. SciPy's takes several times as long on small arrays."""
    top = logs.max(axis=axis, keepdims=True).clip(-1e300, 1e300)
    return np.log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)


def interpolated(grid: Array, values: Array, places: Array, points: int = 6) -> Array:
    """Values on a sorted grid, read at other places by Lagrange's polynomial through the nearest `points`."""
    points = min(points, len(grid))
    first = np.clip(grid.searchsorted(places) - points // 2, 0, len(grid) - points)
    nodes = [grid[first + k] for k in range(points)]
    # Newton's divided differences, and then Horner's rule.
    terms = [values[first + k] for k in range(points)]
    for order in range(1, points):
        terms[order:] = [(terms[k] - terms[k - 1]) / (nodes[k] - nodes[k - order]) for k in range(order, points)]
    found = terms[-1]
    for node, term in zip(nodes[-2::-1], terms[-2::-1], strict=True):
        found = term + (places - node) * found
    return found


def interpolated_weights(grid: Array, weights: Array, places: Array) -> Array:
    """The same in the logarithm, where a normal density is a parabola. What is lost in rounding counts as level."""
    return np.exp(interpolated(grid, np.log(np.maximum(weights, 1e-16 * weights.max())), places))
