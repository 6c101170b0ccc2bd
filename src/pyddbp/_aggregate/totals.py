"""What is known of one severity's totals under many counts, before any point is asked for. It never changes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyddbp._aggregate.claim_counts import Counts
from pyddbp._aggregate.combs import longest_steps
from pyddbp._aggregate.exact_terms import ExactTerms
from pyddbp._aggregate.extent import TotalExtent
from pyddbp._aggregate.fields import Grids, GridWeights
from pyddbp._aggregate.severity import Severity
from pyddbp._kernels import extent, lattice
from pyddbp._kernels.planner import EXACT_SIZE, MAX_SIZE, Planner
from pyddbp._lazy import lazy
from pyddbp._types import Array

#: Lattice points between two of the partial sums that the kernels store.
_BLOCK = 16


class Jobs(NamedTuple):
    """Lattices to compute, each for one row and one grid."""

    row: Array
    grid: Array
    #: Where each job's window starts.
    start: Array
    #: A table of `Grids`.
    grids: Array


class Lattices(NamedTuple):
    """Lattices of one size, in the form that `lattice.read` takes."""

    tables: Array
    partial: Array
    headers: Array


class Spectra(NamedTuple):
    """For each job, the transform of what the exact terms leave of its total, divided by exp(log_scale)."""

    values: Array
    log_scale: Array
    #: The mass that the cuts took from it.
    lost: Array
    #: For each grid, a claim's `GridWeights`, which tell on which side that mass lies.
    weights: Array


class CompoundTotals:
    #: The most points of one lattice, and of one that holds every multiple of the step though fewer might do.
    most_points, exact_points = MAX_SIZE, EXACT_SIZE
    #: The multiple of the usual tolerance to which its lattices are held.
    leniency = 1.0

    def __init__(self, severity: Severity, counts: Counts, tolerance: float, deep: bool) -> None:
        self.severity, self.counts, self._tolerance = severity, counts, tolerance
        self.deep = deep

    @lazy
    def extent(self) -> TotalExtent:
        return TotalExtent(self.severity, self.counts, min(max(20 * self._tolerance, 1e-5), 1e-3))

    @lazy
    def fits_lattice(self) -> bool:
        """Whether one short lattice holds every point mass of each row, so that no formula need list them."""
        return self.severity.whole and (self.extent.fields.high - self.extent.fields.low).max() < EXACT_SIZE / 2

    @lazy
    def terms(self) -> ExactTerms:
        return ExactTerms(self.severity, self.counts, not self.fits_lattice, 1e-60 if self.deep else 1e-16)

    @lazy
    def support(self) -> tuple[Array, Array]:
        bounds = np.empty((2, len(self.counts)))
        extent.support(self.counts.table, *self.severity.distribution.support, bounds)
        return bounds[0], bounds[1]

    def moments(self) -> tuple[Array, Array]:
        counts, (mean, variance) = self.counts, self.severity.distribution.moments
        if math.isfinite(mean) and math.isfinite(variance):
            return counts.mean * mean, counts.mean * variance + counts.variance * mean * mean
        some = counts.mean > 0
        return np.where(some, mean * counts.mean, 0.0), np.where(some, variance, 0.0)

    def _longest_steps(self) -> Array:
        return longest_steps(self.severity, self.counts, self.terms.rest, self.extent.fields.deviation, self._tolerance)

    @lazy
    def planner(self) -> Planner:
        severity, counts, terms, claim = self.severity, self.counts, self.terms, self.severity.sketch
        # Where one claim is possible, it outweighs two well before their smallest sizes.
        zero = severity.zero_mass
        small = claim.lower(zero + 1e-4 * (1 - zero)), claim.lower(zero + 1e-8 * (1 - zero))
        claims = small, severity.outline.median, claim.table.item(0) >= 0, severity.whole
        return Planner(self.extent.table, counts.table, terms.rest, terms.active, self._longest_steps(), *claims)

    def lattices(self, jobs: Jobs, size: int, damps: bool) -> Lattices:
        """With `damps`, a tilt only damps what wraps around, so that the end of its window means nothing."""
        severity, row, grids = self.severity, jobs.row, jobs.grids.copy()
        step = Grids(*grids.T).step
        np.maximum(step / size, float(severity.whole), out=step)
        rest = self._spectra(jobs, grids, size)
        tables, totals = np.fft.irfft(rest.values, size), np.empty((len(row), 5))
        totals.T[:] = jobs.start, rest.log_scale, rest.lost, self.terms.rest[row], self.counts.mean[row]
        partial, headers = np.empty((len(row), 2, size // _BLOCK + 1)), np.empty((len(row), 8))
        claim_size = severity.outline.mean_size
        lattice.unfold(
            tables, jobs.grid, grids, rest.weights, totals, severity.whole, damps, claim_size, partial, headers
        )
        return Lattices(tables, partial, headers)

    def _spectra(self, jobs: Jobs, grids: Array, size: int) -> Spectra:
        counts, row, grid = self.counts, jobs.row, jobs.grid
        claims = self.severity.transforms(grids, size)
        own = GridWeights(*claims.weights.take(grid, axis=0).T)
        log_scale = np.maximum(counts.log_pgf(row, own.total, own.excess), -1e200)
        spectra = counts.spectrum(row, claims.values, grid, own.total, own.excess)
        cut = np.minimum(own.under + own.over, 1.0)
        lost = -np.expm1(counts.log_pgf(row, 1 - cut, -cut))
        self.terms.remove(spectra, lost, row, grid, log_scale, claims, grids)
        return Spectra(spectra, log_scale, lost, claims.weights)
