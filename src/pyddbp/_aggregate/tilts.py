"""Choose lattices for points so far out that their probabilities are lost in rounding.

Weighting the claims by exp(tilt * claim) moves the total's mass to such a point, where the transform then has its full
relative accuracy. The weights are divided out afterwards.
"""

from __future__ import annotations

import numpy as np

from pyddbp._aggregate.claim_counts import Counts
from pyddbp._aggregate.fields import Extents
from pyddbp._aggregate.severity import Severity
from pyddbp._aggregate.totals import Jobs
from pyddbp._kernels.planner import BASE_SIZE, ROOM
from pyddbp._laws.quadrature import log_sum
from pyddbp._types import Array

#: Tilts and cuts are whole powers of two to these roots, so that points can share them.
_TILT_ROOT = 8
_CUT_ROOT = 4
#: A weaker tilt than the best has a narrower window. It may lose this much, as a log, of the best's accuracy.
_SLACK = 5.0
#: Minus the log of the tilted mass that a window may leave out.
_WINDOW = 32.0
#: Points with a bound below exp of this are left at 0.
_HOPELESS = -230.0
#: The largest exponent of one claim's weight.
_MAX_EXPONENT = 600.0
#: Each point takes a row of bounds, a few hundred long; this many keep them to megabytes.
_POINTS_AT_ONCE = 4096


class Tilts:
    def __init__(self, severity: Severity, counts: Counts, extent: Extents) -> None:
        self._severity, self._counts, self._extent = severity, counts, extent
        self._grids: dict[tuple[float, float, float, float], int] = {}
        self._jobs: dict[tuple[int, int, float], int] = {}

    def choose(self, row: Array, y: Array, sign: float) -> Array:
        """A job's code for each point in the upper (sign 1) or the lower (sign -1) tail, or -1 if there is none."""
        sketch, extent = self._severity.sketch, self._extent
        # Mirrored, both tails are upper tails.
        places, y = sign * sketch.places, sign * y
        start = extent.low[row] if sign > 0 else -extent.high[row]
        if sign > 0 and self._severity.heavy[0]:
            start = np.maximum(start, np.minimum(extent.bulk_low[row], -y))
        needed = np.maximum(y - start + abs(self._severity.outline.median), 1e-300)
        cuts = np.minimum(2 ** (np.ceil(_CUT_ROOT * np.log2(needed)) / _CUT_ROOT), max(places.max(), 0.0))
        codes = np.full(len(y), -1, dtype=np.int64)
        for cut in np.unique(cuts):
            chosen = np.flatnonzero(cuts == cut)
            for part in np.array_split(chosen, 1 + len(chosen) // _POINTS_AT_ONCE):
                codes[part] = self._choose_under(float(cut), places, row[part], y[part], sign)
        return codes

    def _choose_under(self, cut: float, places: Array, row: Array, y: Array, sign: float) -> Array:
        masses = self._severity.sketch.masses
        rows, row_index = np.unique(row, return_inverse=True)
        distance = np.abs(y - sign * self._extent.middle[row])
        nearness = np.maximum(np.abs(y), 0.5 if self._severity.whole else 1e-100)
        strongest = 4000 / max(distance.min(), 1e-100)
        # Without a cut no weight can overflow, and next to 0 the tilt must be as strong as the point is near.
        strongest = min(strongest, _MAX_EXPONENT / cut) if cut else max(strongest, _MAX_EXPONENT / nearness.min())
        weakest = min(1 / max(distance.max(), 1e-100), strongest / 4)
        powers = np.arange(np.floor(_TILT_ROOT * np.log2(weakest)), _TILT_ROOT * np.log2(strongest))
        rates = 2 ** (powers / _TILT_ROOT)
        rates = np.concatenate([[0.0], rates])
        exponents = np.outer(rates, np.minimum(places, cut))
        weights = np.exp(log_sum(exponents + np.log(masses), 1))
        cumulants = self._counts.log_pgf(rows[:, None], weights, np.expm1(exponents) @ masses)
        cumulants = np.where(np.isnan(cumulants) | (weights < 1e-250), np.inf, cumulants)

        # A tilt is usable only if a stronger one exists to bound its window.
        usable = np.where(np.isfinite(cumulants[:, 1:]), cumulants[:, :-1], np.inf)
        # The chance of no claim is known exactly, and must not hide what lies beside it.
        zero = np.array(self._severity.zero_mass)
        gain = usable - self._counts.log_pgf(rows[:, None], zero, zero - 1)
        usable += np.log(np.fmax(-np.expm1(-gain), 1e-13))
        bounds = usable[row_index] - np.outer(y, rates[:-1])
        best = bounds.min(axis=1)
        level = (bounds <= best[:, None] + _SLACK).argmax(axis=1)
        if not cut:
            # Next to 0 the bound is nearly flat in the tilt, yet only a strong one gives a fine enough lattice.
            level = np.maximum(level, np.minimum(rates.searchsorted(1 / nearness), len(rates) - 2))
        pairs, pair = np.unique(row_index * len(rates) + level, return_inverse=True)
        owner, level = np.divmod(pairs, len(rates))
        # Chernoff bounds again, now for the tilted total.
        gaps = rates - rates[level, None]
        ends = (cumulants[owner] - cumulants[owner, level, None] + _WINDOW) / gaps
        high = np.where(gaps > 0, ends, np.inf).min(axis=1)
        low = np.where(gaps < 0, ends, -np.inf).max(axis=1)
        untilted = self._extent.low if sign > 0 else -self._extent.high
        least, most = np.full(len(pairs), np.inf), np.full(len(pairs), -np.inf)
        np.minimum.at(least, pair, y)
        np.maximum.at(most, pair, y)
        # Mass that wraps from the near side lands where it counts for nothing, once the window is long enough.
        reach = np.where(rates[level] > 0, 2 * _WINDOW / rates[level], np.inf)
        high = np.maximum(np.minimum(np.minimum(high, most + 8 * reach), np.inf if cut else 0.0), most)
        low = np.minimum(np.maximum(np.maximum(low, untilted[rows[owner]]), least - 4 * reach), least)
        span = np.maximum(
            np.maximum(1.25 * ROOM * (high - low), cut / 16), BASE_SIZE if self._severity.whole else 1e-200
        )
        codes = [
            self._register(int(owner_row), float(rate), cut, float(length), float(middle), sign)
            for owner_row, rate, length, middle in zip(
                rows[owner], rates[level], 2 ** np.ceil(np.log2(span)), (low + high) / 2, strict=True
            )
        ]
        return np.where(best > _HOPELESS, np.array(codes)[pair], -1)

    def _register(self, row: int, rate: float, cut: float, length: float, middle: float, sign: float) -> int:
        if not np.isfinite(length):
            return -1
        far_cut = length + min(abs(self._severity.outline.median), length)
        cuts = (-far_cut, cut) if sign > 0 else (-cut, far_cut)
        grid = self._grids.setdefault((length, *cuts, sign * rate), len(self._grids))
        start = round(32 * (sign * middle / length - 0.43)) * length / 32
        return self._jobs.setdefault((row, grid, start), len(self._jobs))

    def describe(self, codes: Array) -> Jobs:
        row, grid, start = np.array(list(self._jobs))[codes].T
        used, grid = np.unique(grid.astype(np.int64), return_inverse=True)
        return Jobs(row.astype(np.int64), grid.astype(np.int64), start, np.array(list(self._grids))[used])
