"""Means of functions of a node, each with its error in the units of `rtol`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._language.printing import received
from pyddbp._laws.inversion import QUARTILES, normal_score, weighted_quantiles
from pyddbp._laws.law import Law
from pyddbp._results.accuracy import RARE
from pyddbp._results.doubt import doubt, reach
from pyddbp._results.weighted_points import Nodes, nodes_for
from pyddbp._rounding import ROUNDING
from pyddbp._types import Array

#: A power tail that still adds this share of its sum at the end of the floats is taken to diverge.
_STILL_ADDING = 1e-3


def on_arrays(function: Any, role: str) -> Callable[[Array], Array]:
    """A user's function, which may take only one number at a time, as one from arrays to arrays."""
    if not callable(function):
        raise ModelError(f"{role} must be a function, such as lambda x: x**2, not {received(function)}")

    def at_one(x: float) -> Any:
        try:
            return function(x)
        except (OverflowError, ZeroDivisionError):
            # NumPy's arithmetic gives the sign of the infinity that Python's refuses.
            try:
                return function(np.float64(x))
            except (OverflowError, ZeroDivisionError):
                return math.inf
        except ValueError:
            return math.nan

    def at_many(x: Array) -> Array:
        try:
            found = np.asarray(function(x.copy()), float)
            if found.shape == x.shape:
                return found
        except (TypeError, ValueError, OverflowError):
            pass
        found = np.array(list(map(at_one, x.tolist())))
        if found.shape != x.shape or found.dtype.kind not in "biuf":
            raise ModelError(f"{role} must give one real number for each number, not {received(found[0])}")
        return found.astype(float)

    return at_many


def expectation(law: Law, error: float, function: Callable[[Array], Array], role: str) -> tuple[float, float]:
    """The mean of the function, and its error by the rule for the mean of a node with the function's values."""
    mean, bound, nodes = _average(law, error, function, role)
    if not math.isfinite(mean):
        return mean, math.inf if bound else 0.0
    lower, median, upper = weighted_quantiles(nodes.values, nodes.weights, QUARTILES)
    sd = math.sqrt(nodes.weights @ np.square(nodes.values - mean))
    allowed = max(upper - lower, min(sd, abs(mean))) if upper > lower else min(sd, RARE * abs(mean - median))
    return mean, bound / max(allowed, ROUNDING * abs(mean)) if bound else 0.0


def skewness(law: Law, error: float) -> tuple[float, float]:
    """The skewness, and its error as a share of its size or of 1."""
    mean, variance = law.moments
    if not 0 < variance < math.inf:
        return math.nan, 0.0

    def standard(x: Array) -> Array:
        return (x - mean) / math.sqrt(variance)

    skew, bound, _ = _average(law, error, lambda x: standard(x) ** 3, "skew")
    if not math.isfinite(skew):
        is_declared = law.spread is not None and 0 < min(law.spread.tail_index) <= 3
        return skew, 0.0 if is_declared else math.inf
    if not law.exact_moments:
        # An error in the probabilities moves the mean and the variance too, which takes some of it back.
        _, bound, _ = _average(law, error, lambda x: np.polyval([1, -1.5 * skew, -3, 0], standard(x)), "skew")
    return skew, bound / max(abs(skew), 1.0)


def _average(law: Law, error: float, function: Callable[[Array], Array], role: str) -> tuple[float, float, Nodes]:
    """The mean, a bound on its absolute error, and the nodes that were used."""
    places, weights, values, left_over = nodes = nodes_for(law, function)
    below, above = weights.cumsum(), weights[::-1].cumsum()[::-1]
    is_resolved = (below > reach(law, 0)) & (above > reach(law, 1))
    if (undefined := np.isnan(values) & is_resolved).any():
        raise ModelError(f"{role} gives nan at {places[undefined][0]:.6g}, which the node can be")
    if (np.isinf(values) & is_resolved).any():
        is_certain = law.spread is None
        return float(values[np.isinf(values) & is_resolved].sum()), 0.0 if is_certain else math.inf, nodes
    kept, divergence = np.isfinite(values), 0.0
    for side, tail in enumerate((below, above)):
        if math.isinf(law.support[side]):
            outer = np.flatnonzero(kept & (tail < 0.5))
            units = np.floor(-normal_score(tail[outer], 1.0)).astype(int)
            last = _last_unit_to_trust(law, side, np.bincount(units, np.abs(weights * values)[outer]))
            if last is None:
                divergence += math.copysign(math.inf, values[outer[-side]])
            else:
                kept[outer[units > last]] = False
    if divergence:
        return divergence, math.inf, nodes
    places, weights, values, below, above = (column[kept] for column in (places, weights, values, below, above))
    # By parts, the mean is the sum of each rise in the function times the probability beyond it.
    bound = doubt(law, error, places[:-1], below[:-1], above[1:]) @ np.abs(np.diff(values))
    return float(weights @ values / weights.sum()), float(bound) + left_over, Nodes(places, weights, values, left_over)


def _last_unit_to_trust(law: Law, side: int, sizes: Array) -> int | None:
    """From what each unit of normal score adds in one tail: how far the sum should go, or None if it diverges.

    A light tail is continued as a lognormal one, over which even a finite exponential moment rises again in the end.
    """
    # The last unit is cut short.
    if law.tail_orders[side] < math.inf:
        return None if sizes[-2:].sum() > _STILL_ADDING * sizes.sum() else len(sizes)
    falls = np.flatnonzero(np.diff(sizes[:-1]) <= 0)
    if len(sizes) < 3 or (falls.size and falls[-1] == len(sizes) - 3):
        return len(sizes)
    least = int(falls[-1]) + 1 if falls.size else 0
    is_past_the_cells = least + 1 >= -normal_score(reach(law, side), 1.0)
    return least if is_past_the_cells and sizes[least] else None
