"""What is known of one severity's totals under many counts, before any point is asked for. It never changes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyddbp._aggregate.combs import longest_steps
from pyddbp._aggregate.counts import Counts
from pyddbp._aggregate.extent import Extent
from pyddbp._aggregate.severity import Severity
from pyddbp._aggregate.terms import ExactTerms
from pyddbp._kernels import extent, lattice
from pyddbp._kernels.ladder import EXACT_SIZE, Ladder
from pyddbp._lazy import lazy
from pyddbp._types import Array

#: Lattice points between two of the partial sums that the kernels store.
_BLOCK = 16


class Jobs(NamedTuple):
    """Lattices to compute, each for one row and one rung."""

    row: Array
    rung: Array
    #: Where each job's window starts.
    start: Array
    #: For each rung: (length, low cut, high cut, tilt).
    rungs: Array


class Sheet(NamedTuple):
    """Lattices of one size, in the form that `lattice.read` takes."""

    tables: Array
    partial: Array
    facts: Array


class Totals:
    def __init__(self, severity: Severity, counts: Counts, tolerance: float, deep: bool) -> None:
        self.severity, self.counts, self._tolerance = severity, counts, tolerance
        self.deep = deep

    @lazy
    def extent(self) -> Extent:
        return Extent(self.severity, self.counts, min(max(20 * self._tolerance, 1e-5), 1e-3))

    @lazy
    def fits_lattice(self) -> bool:
        """Whether one short lattice holds every point mass of each row, so that no formula need list them."""
        return self.severity.whole and np.ptp(self.extent.range, axis=0).max() < EXACT_SIZE / 2

    @lazy
    def terms(self) -> ExactTerms:
        return ExactTerms(self.severity, self.counts, not self.fits_lattice, 1e-60 if self.deep else 1e-16)

    @lazy
    def support(self) -> tuple[Array, Array]:
        bounds = np.empty((2, len(self.counts)))
        extent.support(self.counts.table, *self.severity.distribution.support, bounds)
        return bounds[0], bounds[1]

    @lazy
    def ladder(self) -> Ladder:
        severity, counts, terms, claim = self.severity, self.counts, self.terms, self.severity.sketch
        steps = longest_steps(severity, counts, terms.rest, self.extent.deviation, self._tolerance)
        # Where one claim is possible, it outweighs two well before their smallest sizes.
        zero = severity.zero_mass
        small = claim.lower(zero + 1e-4 * (1 - zero)), claim.lower(zero + 1e-8 * (1 - zero))
        facts = small, severity.outline.median, claim.table.item(0) >= 0, severity.whole
        return Ladder(self.extent.table, counts.table, terms.masses, steps, *facts)

    def sheet(self, jobs: Jobs, size: int, damps: bool) -> Sheet:
        """With `damps`, a tilt only damps what wraps around, so that the end of its window means nothing."""
        severity, counts, row, rung = self.severity, self.counts, jobs.row, jobs.rung
        rungs = jobs.rungs * (1 / size, 1.0, 1.0, 1.0)
        if severity.whole:
            rungs[:, 0] = np.maximum(rungs[:, 0], 1.0)
        claims = severity.transforms(rungs, size)
        sums = claims.sums.take(rung, axis=0)
        weight, excess = sums[:, 2], sums[:, 3]
        log_scale = np.maximum(counts.log_pgf(row, weight, excess), -1e200)
        spectra = counts.spectrum(row, claims.values, rung, weight, excess)
        cut = np.minimum(sums[:, 0] + sums[:, 1], 1.0)
        lost = -np.expm1(counts.log_pgf(row, 1 - cut, -cut))
        self.terms.remove(spectra, lost, row, rung, log_scale, claims, rungs)
        tables = np.fft.irfft(spectra, size)

        totals = np.array([jobs.start, log_scale, lost, self.terms.rest[row], counts.mean[row]])
        partial, facts = np.empty((len(row), 2, size // _BLOCK + 1)), np.empty((len(row), 8))
        claim_size = severity.outline.mean_size
        lattice.unfold(tables, rung, rungs, claims.sums, totals, severity.whole, damps, claim_size, partial, facts)
        return Sheet(tables, partial, facts)
