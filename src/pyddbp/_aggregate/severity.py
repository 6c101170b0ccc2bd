"""A severity in the coordinates of its lattices, and its transforms on them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pyddbp._aggregate.piecewise_law import PiecewiseLaw
from pyddbp._aggregate.sketch import Sketch
from pyddbp._kernels import lattice, sketch
from pyddbp._lazy import lazy
from pyddbp._types import Array

_NO_PANELS = np.empty((0, 8))
#: The frequencies of lattices up to this size are computed only once.
_KEPT_SIZE = 2**13


class Transforms(NamedTuple):
    """A measure on each of several lattices: cut, tilted, and normalised by its weight."""

    #: The discrete Fourier transform, less 1.
    values: Array
    #: A table of `Weights`, with a row for each lattice.
    weights: Array


class Outline(NamedTuple):
    median: float
    #: The mean of abs(y), without the rarest claims.
    mean_size: float
    #: Whether each tail falls more slowly than any exponential, by a clear margin.
    heavy_low: bool
    heavy_high: bool


def _differences(size: int) -> Array:
    """z - 1 at the frequencies of a lattice."""
    return np.expm1(np.arange(size // 2 + 1) * (-2j * np.pi / size))


_kept_differences, _latest_differences = lru_cache(_differences), lru_cache(1)(_differences)


class Severity:
    """A claim is `origin + unit * y`. Lattices hold y, which is an integer if the claims have a step.

    Only a fixed count allows an `origin` other than 0. It puts the least claim at 0, where lattices are finest, or
    failing that the median, so that a narrow total far from 0 needs no long lattice.
    """

    def __init__(self, distribution: PiecewiseLaw, movable: bool) -> None:
        self.distribution = distribution
        self.whole = distribution.step > 0
        self.unit = distribution.step or 1.0
        values, masses = distribution.values, distribution.masses
        zero = int(values.searchsorted(0.0))
        zero_mass = masses.item(zero) if zero < len(values) and not values[zero] else 0.0
        self.origin = self._origin() if movable and zero_mass < 0.01 else 0.0
        self.is_moved = self.origin != 0 or self.unit != 1
        #: A claim of 0 is as good as none, unless the origin has moved.
        self.zero_mass = 0.0 if self.origin else zero_mass
        #: The other point masses, in the claims' own units.
        self.atom_values = np.delete(values, zero) if self.zero_mass else values
        self.atom_masses = np.delete(masses, zero) if self.zero_mass else masses
        self.atom_mass = float(self.atom_masses.sum()) if len(values) else 0.0
        self.continuous_mass = distribution.continuous_mass

    def _origin(self) -> float:
        lower, median, upper = map(self.distribution.sketch.lower, (0.1, 0.5, 0.9))
        least = self.distribution.support[0]
        return float(least if median - least <= 10 * (upper - lower) else median)

    def inside(self, values: Array) -> Array:
        moved = (values - self.origin) / self.unit if self.is_moved else values
        return np.rint(moved) if self.whole else moved

    @lazy
    def sketch(self) -> Sketch:
        return self.distribution.sketch.moved(self.origin, self.unit) if self.is_moved else self.distribution.sketch

    @lazy
    def outline(self) -> Outline:
        return Outline(*sketch.outline(self.sketch.table))

    @lazy
    def heavy(self) -> tuple[bool, bool]:
        """For the lower and the upper tail. Point masses alone have no formula by which to continue one."""
        return self.outline[2:] if self.distribution.pieces else (False, False)

    @lazy
    def misfit(self) -> float:
        """The relative error of the panels: in their masses, and against the exact mean and variance."""
        worst = 0.0
        for (weight, piece), panels in zip(self.distribution.pieces, self.distribution.panels, strict=True):
            worst = max(worst, weight * panels.misfit)
            exact = piece.moments()
            if exact and 0 < exact[1] < np.inf and min(panels.tail_index) > 4:
                mean, variance = panels.moments()
                worst = max(worst, weight * (abs(mean - exact[0]) / exact[1] ** 0.5 + abs(variance / exact[1] - 1) / 2))
        return worst

    @lazy
    def _panels(self) -> Array:
        tables = []
        for (weight, _), panels in zip(self.distribution.pieces, self.distribution.panels, strict=True):
            edges = self.inside(panels.edges)[:, None]
            tables.append(np.concatenate([edges[:-1], edges[1:], panels.coefficients(weight)], axis=1))
        return tables[0] if len(tables) == 1 else np.concatenate([_NO_PANELS, *tables])

    def transforms(self, grids: Array, size: int) -> Transforms:
        """On lattices of `size` points, one for each row of a table of `Grids`."""
        return self._transform(self._panels, self.distribution.values, self.distribution.masses, grids, size)

    def atom_transforms(self, grids: Array, size: int) -> Transforms:
        """The same for a claim that is known to be one of `atom_values`."""
        return self._transform(_NO_PANELS, self.atom_values, self.atom_masses / self.atom_mass, grids, size)

    def _transform(self, panels: Array, values: Array, masses: Array, grids: Array, size: int) -> Transforms:
        tails, weights = np.zeros((len(grids), size)), np.zeros((len(grids), 4))
        lattice.spread(panels, self.inside(values), masses, grids, tails, weights)
        return _from_tails(tails, weights)


def transforms_apart(claims: Sequence[tuple[Array, Array]], grid: Array, size: int) -> Transforms:
    """On one grid, with a row for each of several claims, which are point masses in the lattice's coordinates."""
    tails, weights = np.zeros((len(claims), size)), np.zeros((len(claims), 4))
    for row, (values, masses) in enumerate(claims):
        if values.size:
            lattice.spread(_NO_PANELS, values, masses, grid[None], tails[row : row + 1], weights[row : row + 1])
    return _from_tails(tails, weights)


def _from_tails(tails: Array, weights: Array) -> Transforms:
    spectra, size = np.fft.rfft(tails), tails.shape[1]
    spectra *= _kept_differences(size) if size <= _KEPT_SIZE else _latest_differences(size)
    return Transforms(spectra, weights)
