"""A numeric law: point masses mixed with a density or a lattice."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from pyddbp._kernels.curve import Curve, Mixture
from pyddbp._types import Array

#: The figures that a law gives, as in curve_mixture.pxi.
BELOW, ABOVE, DENSITY, MASS, QUANTILE, UPPER_QUANTILE, TAIL_MEAN, EXCESS = range(8)
_NO_POINTS = np.empty(0), np.empty(0)
#: The highest level whose figures are promised.
_TOP = 0.999
#: A tail that would move no figure by more than this, even if it were left out, needs no second look.
_HARMLESS = 5e-6
#: The second look starts a tail where it has this many times the mass.
_INNER_MARGIN = 20.0


class Points(NamedTuple):
    """Sorted distinct places with masses that sum to 1."""

    places: Array
    masses: Array


class Spread(NamedTuple):
    """The arguments of a `Curve`. With a `step`, they are in units of it."""

    edges: Array
    masses: Array
    breaks: Array
    support: tuple[float, float]
    tail_index: tuple[float, float]
    beyond: tuple[float, float]
    step: float


class Law:
    """One of the parts may be missing. The weights sum to 1, and `exact_moments` replace the computed ones."""

    def __init__(
        self,
        points: Points | None,
        spread: Spread | None,
        weights: tuple[float, float],
        exact_moments: tuple[float, float] | None = None,
        margin: float = 1.0,
    ) -> None:
        self.points, self.spread, self.weights = points, spread, weights
        self.step = spread.step if spread else 0.0
        self._curve = Curve(*spread[:-1], self.step > 0, margin) if spread else None
        places, masses = points or _NO_POINTS
        self.mixture = Mixture(self._curve, self.step, places, masses, weights)
        self.exact_moments: tuple[float, float] | None = None
        self._tail_error: float | None = None
        if exact_moments:
            self.correct_moments(*exact_moments)

    def __reduce__(self) -> tuple[Any, ...]:
        return Law, (self.points, self.spread, self.weights, self.exact_moments), {"_tail_error": self._tail_error}

    @property
    def is_continuous(self) -> bool:
        return self.points is None and not self.step

    @property
    def has_density(self) -> bool:
        return self.spread is not None and not self.step

    @property
    def support(self) -> tuple[float, float]:
        return self.mixture.low, self.mixture.high

    @property
    def tail_orders(self) -> tuple[float, float]:
        """The order from which moments diverge, in the lower and the upper tail."""
        return (self._curve.lower_order, self._curve.upper_order) if self._curve else (math.inf, math.inf)

    @property
    def moments(self) -> tuple[float, float]:
        """The mean and the variance."""
        return self.mixture.mean, self.mixture.variance

    def correct_moments(self, mean: float, variance: float) -> None:
        """The exact mean also corrects the model of a heavy upper tail, when that model can explain the difference."""
        mixture, curve = self.mixture, self._curve
        self.exact_moments = mixture.mean, mixture.variance = float(mean), float(variance)
        if curve is not None:
            missing = mean - mixture.computed_mean
            is_upper = math.isfinite(curve.low) or curve.lower_order > curve.upper_order
            explained = is_upper and abs(missing) < self._tail_deviation(curve)
            mixture.missing_excess = (missing if explained else 0.0) if mean < math.inf else math.inf

    def _tail_deviation(self, curve: Curve) -> float:
        return self.weights[1] * curve.tail_deviation * (self.step or 1.0)

    def values(self, figure: int, x: Array) -> Array:
        """`x` is a flat, contiguous array of floats."""
        found = np.empty(len(x))
        self.mixture.values(figure, x, found)
        return found

    def at_score(self, scores: Array) -> Array:
        """The quantiles at normal scores, each from its nearer end."""
        found, lower = np.empty(scores.shape), scores <= 0
        found[lower] = self.values(QUANTILE, ndtr(scores[lower]))
        found[~lower] = self.values(UPPER_QUANTILE, ndtr(-scores[~lower]))
        return found

    def without_points(self) -> Law:
        """The law of the density or the lattice alone, if there is one."""
        return Law(None, self.spread, (0.0, 1.0)) if self.points and self.spread else self

    def continued_from_further_in(self) -> Law:
        """The same cells, with the models of heavy tails started earlier, which shows how much those matter."""
        return Law(self.points, self.spread, self.weights, self.exact_moments, margin=_INNER_MARGIN)

    def mirrored(self) -> Law:
        """The law of -X."""
        points = self.points and Points(-self.points.places[::-1], self.points.masses[::-1].copy())
        spread = None
        if self.spread:
            edges, masses, breaks, (low, high), tail_index, beyond, step = self.spread
            ends = (-high, -low), tail_index[::-1], beyond[::-1]
            spread = Spread(-edges[::-1], masses[::-1].copy(), -breaks[::-1], *ends, step)
        return Law(points, spread, self.weights)

    @property
    def tail_error(self) -> float:
        """The error, in the units of rtol, that comes of continuing a heavy tail past the cells."""
        if self._tail_error is None:
            self._tail_error = self._measure_tail_error() if self._may_have_tail_error() else 0.0
        return self._tail_error

    def _may_have_tail_error(self) -> bool:
        curve = self._curve
        if curve is None or curve.tail_variance <= 2 * _HARMLESS * curve.variance < math.inf:
            return False
        # With exact moments only the TVaR is in doubt, and by no more than the tail adds to it.
        return not (
            self.exact_moments and self._tail_deviation(curve) < _HARMLESS * (1 - _TOP) * self._top_size() < math.inf
        )

    def _top_size(self) -> float:
        """The error that the highest TVaR is allowed at an rtol of 1."""
        mixture = self.mixture
        return max(mixture.scale(), mixture.value(TAIL_MEAN, _TOP) - mixture.value(QUANTILE, 0.5))

    def _measure_tail_error(self) -> float:
        """Finer cells cannot show it, since they stop at the same depth. Starting the tail further in does."""
        own, other = self.mixture, self.continued_from_further_in().mixture
        scale, top, sd = own.scale(), own.value(QUANTILE, _TOP), math.sqrt(own.variance)
        figures = (
            (own.mean, other.mean, max(scale, min(abs(own.mean), sd))),
            (sd, math.sqrt(other.variance), max(sd, 1e-10 * scale)),
            (own.value(EXCESS, top), other.value(EXCESS, top), (1 - _TOP) * self._top_size()),
        )
        errors = [abs(value - found) / allowed for value, found, allowed in figures if math.isfinite(value)]
        return math.inf if any(map(math.isnan, errors)) else max(errors, default=0.0)
