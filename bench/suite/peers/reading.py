"""Figures from a peer's raw output, with the methods of `bp.Marginal`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyddbp._types import Array


class Moments(NamedTuple):
    mean: float
    variance: float
    #: The mean that the lattice would have if it had no end. Rounding the claims moves it from the true mean.
    lattice_mean: float


class Lattice:
    """Masses on evenly spaced points. Quantiles are interpolated, which lets a peer use a much coarser grid.

    Given the exact moments, the points need only reach the highest quantile that is asked for.
    """

    def __init__(self, points: Array, masses: Array, moments: Moments | None = None) -> None:
        self._points, self._masses, self._below = points, masses, np.cumsum(masses)
        self._upper_edges = points + (points[1] - points[0]) / 2
        mean = points @ masses
        self._moments = moments or Moments(mean, (points - mean) ** 2 @ masses, mean)

    def mean(self) -> float:
        return self._moments.mean

    def std(self) -> float:
        return self._moments.variance**0.5

    def pmf(self, point: float) -> float:
        return self._masses[self._points == point].sum()

    def ppf(self, level: float) -> float:
        return np.interp(level, self._below, self._upper_edges)

    def tvar(self, level: float) -> float:
        quantile = self.ppf(level)
        shortfall = np.maximum(quantile - self._points, 0) @ self._masses
        return quantile + (self._moments.lattice_mean - quantile + shortfall) / (1 - level)


class Draws:
    def __init__(self, values: Array) -> None:
        self._values = np.ravel(values).astype(float)
        self.mean, self.std = self._values.mean, self._values.std

    def sf(self, x: float) -> float:
        return np.mean(self._values > x)

    def pmf(self, x: float) -> float:
        return np.mean(self._values == x)

    def ppf(self, level: float) -> float:
        return np.quantile(self._values, level)

    def tvar(self, level: float) -> float:
        return self._values[self._values >= self.ppf(level)].mean()
