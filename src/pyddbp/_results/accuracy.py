"""Errors in the units of `rtol`: a marginal's own, and how far apart two marginals are."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from pyddbp._kernels.curve import ErrorNorm
from pyddbp._laws.law import Law
from pyddbp._types import Array

if TYPE_CHECKING:
    from pyddbp._results.marginal import Marginal

#: The least probability that is held to a relative error, and how many times `rtol` that error may be. So may the
#: error of the mean of a rare payment, and that of the log of the evidence.
SMALLEST, RARE = 1e-4, 10.0
#: The quantiles that are compared: close together in the tails, where errors change fastest.
_LOWER_LEVELS = [0.001, 0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45]
LEVELS = np.array([*_LOWER_LEVELS, 0.5, *(1 - level for level in reversed(_LOWER_LEVELS))])
#: TVaR is an average, so a few levels show its error.
_TVAR_LEVELS = np.array([0.001, 0.25, 0.5, 0.75, 0.9, 0.975, 0.99, 0.995, 0.999])
#: The heaviest point masses that are compared. The quantiles and the tails show what the others add up to.
_MOST_POINTS = 256
_NO_POINTS = np.empty(0)


def count_error(marginal: Marginal, *errors: float) -> Marginal:
    """Make a marginal own up to these errors, in the units of `rtol`. Nothing else sets a marginal's error.

    The greatest that it has been given stands, so no later step can hide one. An error of nan is unknown: inf.
    """
    marginal._error = math.inf if any(map(math.isnan, errors)) else max((marginal._error, *errors))
    return marginal


def discrepancy(best: Marginal, other: Marginal, *, smallest: float = SMALLEST) -> float:
    """The least rtol at which `other` is within the allowed errors of `best`. It may be inf, but never nan."""
    if best._law is not None and other._law is not None:
        return distance(best._law, other._law, smallest)
    with np.errstate(all="ignore"):
        wanted = best._label_masses()
        worst = float((np.abs(other._label_masses() - wanted) / allowed_probability(wanted, smallest)).max())
    return math.inf if math.isnan(worst) else worst


def distance(best: Law, other: Law, smallest: float = SMALLEST) -> float:
    return _norm(best, smallest).distance(other.mixture)


def figures(marginal: Marginal, at: Marginal, smallest: float = SMALLEST) -> tuple[Array, Array]:
    """The figures that `discrepancy` compares, at the places that `at` chooses, and their allowed errors at rtol 1.

    All are finite. A figure that diverges in `at` is 0, and a quantile on a jump or in a gap gives way to the
    probabilities around it.
    """
    if marginal._law is None or at._law is None:
        with np.errstate(all="ignore"):
            return marginal._label_masses(), allowed_probability(at._label_masses(), smallest)
    norm = _norm(at._law, smallest)
    found = np.empty((2, norm.size))
    norm.figures(marginal._law.mixture, found)
    return found[0], found[1]


def _norm(law: Law, smallest: float) -> ErrorNorm:
    places, masses = law.points or (_NO_POINTS, _NO_POINTS)
    if len(places) > _MOST_POINTS:
        places = places[np.argsort(-masses, kind="stable")[:_MOST_POINTS]]
    return ErrorNorm(law.mixture, LEVELS, _TVAR_LEVELS, _tail_levels(smallest), places, smallest)


def allowed_probability(probabilities: Array, smallest: float = SMALLEST) -> Array:
    """The error that each is allowed at an rtol of 1."""
    return np.minimum(1.0, RARE * np.maximum(np.minimum(probabilities, 1 - probabilities), smallest))


@lru_cache(maxsize=16)
def _tail_levels(smallest: float) -> Array:
    far = np.geomspace(smallest, 1e-3, max(2, math.ceil(2 * math.log10(1e-3 / smallest))), endpoint=False)
    return np.concatenate((far if smallest < 1e-3 else [], _LOWER_LEVELS, [0.5]))
