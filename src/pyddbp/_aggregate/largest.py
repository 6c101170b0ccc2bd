"""The greatest of a random number of claims, whose distribution function is G(F(x)), and 0 for none."""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr

from pyddbp._aggregate.atoms import Atoms
from pyddbp._aggregate.batch import Accuracy, Batch
from pyddbp._aggregate.claim_counts import Counts
from pyddbp._aggregate.piecewise_law import PiecewiseLaw
from pyddbp._laws.masses import masses_between
from pyddbp._laws.quadrature import TWO_NODES
from pyddbp._lazy import lazy
from pyddbp._rounding import count_up_to, distinct
from pyddbp._types import Array

#: The two Gauss nodes of the unit interval.
_GAUSS = (1 + TWO_NODES) / 2


class LargestBatch(Batch):
    def __init__(self, severity: PiecewiseLaw, counts: Counts) -> None:
        self._severity, self._counts = severity, counts
        self.size = len(counts)
        self.step = severity.step
        self._rows = np.arange(len(counts))[:, None]

    def _rise(self, row: Array, below: Array, gap: Array, above: Array) -> Array:
        """G(below + gap) - G(below), where the three chances total 1, with relative accuracy however small it is."""
        counts = self._counts
        top = counts.log_pgf(row, below + gap, -above)
        drop = counts.log_pgf(row, below, -np.minimum(above + gap, 1)) - top
        slopes = [counts.log_slope(row, below + share * gap, -above - (1 - share) * gap) for share in _GAUSS]
        # The difference cancels over a short gap, where two Gauss nodes integrate G' all but exactly.
        short = np.abs(slopes[1] - slopes[0]) < 1e-3
        integral = 0.5 * gap * (np.exp(slopes[0]) + np.exp(slopes[1]))
        return np.where(short & (drop > -1e-3), integral, np.nan_to_num(np.exp(top) * -np.expm1(drop)))

    @lazy
    def _at_atoms(self) -> Array:
        """At each of the claims' point masses: the chance below it, and that above it."""
        values = self._severity.values
        tails = self._severity.diffuse(values, with_density=False)[:2]
        tails[0, 1:] += np.cumsum(self._severity.masses)[:-1]
        tails[1, :-1] += np.cumsum(self._severity.masses[::-1])[-2::-1]
        return tails

    @lazy
    def atoms(self) -> Atoms:
        below, above = self._at_atoms
        none = np.exp(self._counts.log_pgf(self._rows, np.zeros(1), -np.ones(1)))
        given = np.hstack([none, self._rise(self._rows, below, self._severity.masses, above)])
        values, position = distinct(np.append(0.0, self._severity.values))
        masses = np.zeros((self.size, len(values)))
        np.add.at(masses.T, position, given.T)
        if len(values) <= self.size:
            return Atoms(values, np.eye(len(values)), masses)
        return Atoms(values, masses, np.eye(self.size))

    @lazy
    def _stretches(self) -> tuple[Array, Array, Array, Array]:
        """For the stretches between point masses: where each starts and ends, and the mass before and after it."""
        below, above = self._at_atoms
        masses = self._severity.masses
        start, end = np.append(0.0, below + masses), np.append(above + masses, 0.0)
        diffuse = self._severity.diffuse(self._severity.values, with_density=False)
        total = self._severity.continuous_mass
        lower, upper = np.concatenate([[0], diffuse[0], [total]]), np.concatenate([[total], diffuse[1], [0]])
        gaps = np.maximum(masses_between(lower, upper), 0)
        rises = self._rise(self._rows, start, gaps, end)
        before, after = np.zeros((2, *rises.shape))
        before[:, 1:], after[:, :-1] = np.cumsum(rises, axis=1)[:, :-1], np.cumsum(rises[:, ::-1], axis=1)[:, -2::-1]
        return np.array([start, lower[:-1], upper[:-1]]), np.array([end, lower[1:], upper[1:]]), before, after

    def diffuse(self, row: Array, x: Array, accuracy: Accuracy) -> Array:
        if not self._severity.pieces:
            return np.zeros((3, len(x)))
        starts, ends, before, after = self._stretches
        stretch = count_up_to(self._severity.values, x)
        (start, start_below, start_above), (end, end_below, end_above) = starts[:, stretch], ends[:, stretch]
        below, above, density = self._severity.diffuse(x)
        behind = np.maximum(np.where(below < above, below - start_below, start_above - above), 0)
        ahead = np.maximum(np.where(below < above, end_below - below, above - end_above), 0)
        return np.array(
            [
                before[row, stretch] + self._rise(row, start, behind, end + ahead),
                after[row, stretch] + self._rise(row, start + behind, ahead, end),
                np.nan_to_num(np.exp(self._counts.log_slope(row, start + behind, -end - ahead)) * density),
            ]
        )

    def guide(self, scores: Array) -> Array:
        exceeding = np.minimum(self._counts.exceedance(self._rows, log_ndtr(scores)), 1)
        found = self._severity.sketch.at_tails(1 - exceeding, exceeding)
        none = (exceeding == 1) & (self._counts.least == 0)[:, None]
        low, high = self.support()
        return np.clip(np.where(none, np.minimum(found, 0), np.nan_to_num(found)), low[:, None], high[:, None])

    def support(self) -> tuple[Array, Array]:
        (least, most), counts = self._severity.support, self._counts
        low, high = np.where(counts.least > 0, least, min(least, 0)), np.where(counts.least > 0, most, max(most, 0))
        return np.where(counts.most > 0, low, 0.0), np.where(counts.most > 0, high, 0.0)

    def breaks(self) -> Array:
        return np.concatenate([self._severity.breaks(), self._severity.values[: 16 * len(self._severity.pieces)]])
