"""Compound sums: one severity under many counts."""

from __future__ import annotations

import math

import numpy as np

from pyddbp._aggregate.asymptote import one_big_claim
from pyddbp._aggregate.atoms import Atoms
from pyddbp._aggregate.batch import Accuracy, Batch
from pyddbp._aggregate.fields import ABOVE, BELOW, DENSITY, ERROR, STEP
from pyddbp._aggregate.memo import Memo
from pyddbp._aggregate.store import LatticeStore
from pyddbp._aggregate.tilts import Tilts
from pyddbp._aggregate.totals import CompoundTotals
from pyddbp._kernels.planner import MAX_SIZE, refinement
from pyddbp._lazy import lazy
from pyddbp._rounding import equal, floor
from pyddbp._types import Array

#: Small tails are held to this relative error, as far as short lattices reach it.
_FAR_TOLERANCE = 2e-3
#: Under this probability, an untilted lattice has too few digits left to be the last word.
_REMOTE = 1e-7
#: Where the other claims move it by more than this share, a tail is the bulk's own and not one big claim's.
_ONE_CLAIM_ERROR = 0.1
#: The most masses of short lattices to list, over all rows.
_MOST_LISTED = 2**22


class CompoundBatch(Batch):
    """The exact terms, plus the rest from lattices; in the far tails, an asymptote or tilted lattices."""

    def __init__(self, totals: CompoundTotals, memo: Memo | None, error: float = 0.0) -> None:
        self._totals, self._memo, self.error = totals, memo, error
        self._severity, self._counts = totals.severity, totals.counts
        self.size, self.step = len(self._counts), self._severity.distribution.step

    @lazy
    def _offset(self) -> Array:
        return self._counts.mean * self._severity.origin

    @lazy
    def _store(self) -> LatticeStore:
        self._note(self._severity.misfit)
        return LatticeStore(self._totals, self._totals.planner.describe, True, self._memo)

    @lazy
    def _tilts(self) -> tuple[Tilts, LatticeStore]:
        tilts = Tilts(self._severity, self._counts, self._totals.extent.fields)
        return tilts, LatticeStore(self._totals, tilts.describe, False, self._memo)

    def _note(self, error: float) -> None:
        self.error = np.inf if math.isnan(error) else max(self.error, error)

    @property
    def atoms(self) -> Atoms:
        return self._totals.terms.atoms

    def most_on_atoms(self) -> float:
        return self._totals.terms.most_on_atoms

    def short_lattice(self) -> Array | None:
        if not self._totals.fits_lattice:
            return None
        extent, offset, (least, most) = self._totals.extent.fields, self._offset / self.step, self.support()
        low, high = extent.low + offset, extent.high + offset
        # Deep tails reach about three times as far as the usual range.
        further = 2 * (high - low) * self._totals.deep
        first = np.floor(np.maximum(low - further, least / self.step).min())
        last = np.ceil(np.minimum(high + further, most / self.step).max())
        if (last - first + self.size) * self.size > _MOST_LISTED:
            return None
        return np.arange(first, last + 1) * self.step

    def support(self) -> tuple[Array, Array]:
        return self._totals.support

    def breaks(self) -> Array:
        return self._totals.terms.breaks()

    def moments(self) -> tuple[Array, Array]:
        return self._totals.moments()

    def guide(self, scores: Array) -> Array:
        (low, high), found = self.support(), self._totals.extent.guide(scores)
        if self._severity.is_moved:
            found = self._offset[:, None] + self._severity.unit * found
        return np.minimum(np.maximum(found, low[:, None]), high[:, None])

    def diffuse(self, row: Array, x: Array, accuracy: Accuracy) -> Array:
        row, x = np.ascontiguousarray(row, dtype=np.int64), np.ascontiguousarray(x, dtype=float)
        terms, least_rest = self._totals.terms, 0.0 if accuracy.deep else 1e-15
        exact = terms.diffuse(row, x, accuracy.with_density)
        if not (len(x) and terms.rest_share > least_rest):
            return exact
        y, on_point = self._coordinates(row, x, accuracy)
        found = self._read_lattices(row, y, exact, least_rest, accuracy)
        for side in (BELOW, ABOVE):
            if self._severity.heavy[side] or accuracy.deep:
                self._extend(side, row, x, y, exact, found, accuracy)
        if on_point is not None:
            found[DENSITY] *= on_point
        return exact + found

    def _coordinates(self, row: Array, x: Array, accuracy: Accuracy) -> tuple[Array, Array | None]:
        """Where to read the lattices and, if claims have a step, whether each x is a multiple of it."""
        severity = self._severity
        if not severity.whole:
            return (x - self._offset[row] if severity.origin else x), None
        steps = x / severity.unit
        point = floor(steps)
        y = point - np.rint(self._offset / severity.unit)[row]
        # On a coarse lattice, each point's mass lies spread over one step around it.
        return y + (0.0 if accuracy.pointwise else 0.5), equal(steps, point)

    def _read_lattices(self, row: Array, y: Array, exact: Array, least_rest: float, accuracy: Accuracy) -> Array:
        store, planner = self._store, self._totals.planner
        far_tolerance = accuracy.tolerance if accuracy.deep else _FAR_TOLERANCE * accuracy.leniency
        tolerances = accuracy.tolerance * accuracy.leniency * self._totals.leniency, far_tolerance

        def judge(found: Array, job: Array, sizes: Array) -> tuple[float, Array | None]:
            return planner.judge(found, exact, row, job, sizes, accuracy.pointwise, *tolerances)

        codes = planner.choose(row, y, least_rest)
        found, error = store.read(codes, y, judge, accuracy)
        self._note(error)
        self.lattice_points = store.computed_points
        # The teeth of a comb that no affordable lattice shows are no further apart than a step.
        self._note(0.3 * planner.settle(found, row, codes))
        return found[:ERROR]

    def _extend(
        self, side: int, row: Array, x: Array, y: Array, exact: Array, found: Array, accuracy: Accuracy
    ) -> None:
        """Improve `found` in the far tail on one side."""
        terms, known = self._totals.terms, found[side] + exact[side]
        remote = known < (_REMOTE * terms.active * (terms.rest > 0))[row]
        if not np.count_nonzero(remote):
            return
        end = self.support()[side][row]
        chosen = (remote & (x <= end if side else x >= end) & np.isfinite(x)).nonzero()[0]
        if chosen.size and self._severity.heavy[side]:
            own = row[chosen]
            far = one_big_claim(self._severity, self._counts, own, x[chosen], bool(side), accuracy.with_density)
            noise, tails = self._totals.extent.fields.noise[own], found[side]
            agrees = np.abs(far.tail - known[chosen]) < 100 * noise
            better = agrees & ((far.error < np.minimum(noise, _ONE_CLAIM_ERROR * far.tail)) | (tails[chosen] == 0))
            taken = chosen[better]
            tails[taken] = np.maximum(far.tail[better] - exact[side][taken], 0.0)
            if accuracy.with_density:
                found[DENSITY, taken] = np.maximum(far.density[better] - exact[DENSITY, taken], 0)
            if not accuracy.deep:
                return
            chosen = chosen[~(better & (far.error <= accuracy.tolerance * far.tail) & (far.tail > 0))]
        if chosen.size and accuracy.deep:
            self._read_tilted(side, chosen, row, y, exact, found, accuracy)

    def _read_tilted(
        self, side: int, chosen: Array, row: Array, y: Array, exact: Array, found: Array, accuracy: Accuracy
    ) -> None:
        tilts, store = self._tilts
        codes = tilts.choose(row[chosen], y[chosen], 2.0 * side - 1)
        chosen, codes = chosen[codes >= 0], codes[codes >= 0]
        if not chosen.size:
            return

        floor = 1e-50 + (0.0 if side else 1e-8 * self._totals.terms.idle[row[chosen]])

        def relative_error(read: Array) -> Array:
            if accuracy.pointwise:
                on_step = read[STEP] * (np.abs(read[DENSITY]) + exact[DENSITY, chosen])
                return read[ERROR] / (on_step + 1e-3 * np.abs(read[side]) + floor)
            return read[ERROR] / (np.abs(read[side]) + exact[side, chosen] + floor)

        def judge(read: Array, job: Array, sizes: Array) -> tuple[float, Array | None]:
            error, errors = relative_error(read), np.zeros(len(sizes))
            np.fmax.at(errors, job, error)
            factors = [refinement(excess) for excess in (errors / accuracy.tolerance).tolist()]
            return float(error.max()), np.minimum(sizes * factors, MAX_SIZE // 16)

        read, error = store.read(codes, y[chosen], judge, accuracy)
        self._note(error)
        found[side, chosen], found[DENSITY, chosen] = np.maximum(read[side], 0), np.maximum(read[DENSITY], 0)
