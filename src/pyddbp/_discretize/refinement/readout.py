"""From cell masses at several resolutions to a marginal and its error."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyddbp._discretize.cells.partition import Cells, segment_starts
from pyddbp._discretize.lowering.terms import Term
from pyddbp._kernels.intervals import extrapolate, merge_pairs, unseen_error
from pyddbp._program.tails import HEAVY_INDEX, POWER_TAIL_FROM, has_slope, tail_slope
from pyddbp._results.accuracy import discrepancy
from pyddbp._results.build import from_cells, from_points
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

#: Richardson's shares 1 / (2**p - 1), for errors of the orders p = 2 and 4. See docs/mathematics.md, "Extrapolation".
SECOND_ORDER, _FOURTH_ORDER = 1 / 3, 1 / 15
#: The error as a multiple of the gap between extrapolations: the gain times the gap's share of the plain step, within
#: these bounds. They are calibrated, as docs/mathematics.md says under "The error estimate".
_GAIN, _LEAST_FACTOR, _MOST_FACTOR = 2.2, 0.3, 1.5
#: A tail that has not reached its slope is read down to this multiple of its guard's mass, and never past the second.
_CLEAR_OF_GUARD, _DEEPEST_START = 1e4, 1e-36
#: A coarser level's power tail starts at this many times the probability, so that the gap shows that doubt too.
_FURTHER_IN = 100.0


class Level(NamedTuple):
    """One variable's posterior at one resolution."""

    cells: Cells
    masses: Array


class CellEstimate(NamedTuple):
    level: Level
    marginal: Marginal
    error: float


def extrapolated(fine: Level, coarse: Level, share: float) -> Level:
    """Richardson's extrapolation of the log masses: go on past `fine`, by `share` of the step from `coarse`."""
    cells, other = fine.cells, coarse.cells
    if (cells.atoms.size or other.atoms.size) and not np.array_equal(cells.atoms, other.atoms):
        return fine
    return Level(cells, extrapolate(cells.edges, fine.masses, other.edges, coarse.masses, share))


def _merged_in_pairs(level: Level, starts: Array) -> Level | None:
    """Breaks, guards and single lattice points keep their edges. None if that leaves nothing to merge."""
    cells, masses = level
    starts = starts.copy()
    if cells.guards[0]:
        starts[1:2] = 1
    if cells.guards[1]:
        starts[-1] = 1
    edges, ends, merged = merge_pairs(cells.edges, cells.ends, masses, starts)
    if len(merged) == len(masses):
        return None
    return Level(Cells(edges, ends, cells.atoms, cells.step, False, cells.guards), merged)


class CellReader:
    """Reads one query, a function of one variable, from that variable's levels."""

    def __init__(
        self, term: Term, labels: tuple[str, ...] | None, breaks: Array, smallest: float, has_poles: bool
    ) -> None:
        self._term, self._labels, self._breaks, self._smallest = term, labels, breaks, smallest
        self._has_poles = has_poles
        #: The exact mean and variance, where they are known.
        self.moments: tuple[float, float] | None = None

    def estimate(self, levels: Sequence[Level], rtol: float) -> CellEstimate:
        """The best level that these give, its marginal, and that marginal's estimated error."""
        fine, coarse = levels[-1], levels[-2]
        once = extrapolated(fine, coarse, SECOND_ORDER)
        if len(levels) == 2:
            best = self.marginal(once)
            return CellEstimate(once, best, self.distance(best, coarse))
        earlier = extrapolated(coarse, levels[-3], SECOND_ORDER)
        twice = extrapolated(once, earlier, _FOURTH_ORDER)
        best = self.marginal(twice)
        gap = self.distance(best, earlier)
        if _MOST_FACTOR * gap <= rtol:
            return CellEstimate(twice, best, _MOST_FACTOR * gap)
        step = self.distance(best, coarse)
        if gap >= step:
            # Extrapolation did not help, so the two finest levels are the evidence.
            return CellEstimate(twice, best, _MOST_FACTOR * step)
        # The gap is the error of the last level but one. It shrinks sixteenfold if errors are as smooth as
        # extrapolation assumes, and the better it worked, the more of that is believed.
        return CellEstimate(twice, best, gap * min(max(_GAIN * gap / step, _LEAST_FACTOR), _MOST_FACTOR))

    def interpolated(self, level: Level) -> CellEstimate:
        """The marginal through exact masses. Its error is told by leaving out every other edge."""
        best, (cells, masses) = self.marginal(level), level
        if cells.is_listed:
            return CellEstimate(level, best, 0.0)
        if max(masses[0] * cells.guards[0], masses[cells.intervals - 1] * cells.guards[1]) > 0.1 * self._smallest:
            return CellEstimate(level, best, math.inf)
        starts = segment_starts(cells.edges, self._breaks)
        unseen = (
            0.0 if cells.step else unseen_error(cells.edges, masses, cells.atoms, starts, cells.guards, self._smallest)
        )
        coarse = _merged_in_pairs(level, starts)
        # The curve's error falls as the fourth power of the width, but not always beside a break.
        return CellEstimate(level, best, 0.0 if coarse is None else max(self.distance(best, coarse) / 2, unseen))

    def distance(self, best: Marginal, other: Level) -> float:
        return discrepancy(best, self.marginal(other, _FURTHER_IN), smallest=self._smallest)

    def marginal(self, level: Level, inward: float = 1.0) -> Marginal:
        """`inward` starts any power tail at so many times the usual probability."""
        cells, masses = level
        if not cells.is_listed:
            return self._smooth(cells, masses, inward)
        values = self._values(cells.middles)
        values = values if values.shape == masses.shape else np.broadcast_to(values, masses.shape)
        usable = np.isfinite(values)
        return from_points(values[usable], masses[usable], self._labels)

    def _values(self, points: Array) -> Array:
        assert self._term.variables is not None
        return np.asarray(self._term.evaluate({self._term.variables[0]: points}))

    def _smooth(self, cells: Cells, masses: Array, inward: float) -> Marginal:
        term, count = self._term, cells.intervals
        edges, breaks, spread = cells.edges, self._breaks, masses[:count]
        atoms, atom_masses, guards = cells.atoms, masses[count:], cells.guards
        flat, held = np.zeros(count, dtype=bool), cells.ends[0, :count]
        if cells.pinned.size:
            flat[cells.pinned] = True
        if term.kind != "variable":
            inner = self._values(cells.ends)
            edges, breaks = self._values(edges), self._values(breaks) if breaks.size else breaks
            # Where the function is flat, whole cells become a point mass.
            atoms, held, flat = inner[0, count:], inner[0, :count], ~(np.abs(inner[1] - inner[0])[:count] > 0)
            flat |= ~(term.direction * np.diff(edges) > 0)
        if np.count_nonzero(flat):
            atoms, atom_masses = np.append(atoms, held[flat]), np.append(atom_masses, spread[flat])
            atoms, atom_masses = atoms[np.isfinite(atoms)], atom_masses[np.isfinite(atoms)]
            if flat.all():
                return from_points(atoms, atom_masses)
            guards = guards[0] and not flat[0], guards[1] and not flat[-1]
            edges, spread = np.append(edges[:-1][~flat][0], edges[1:][~flat]), spread[~flat]
        if term.direction < 0:
            edges, spread, guards = edges[::-1], spread[::-1], guards[::-1]
        first, stop = self._trusted(edges, spread, guards, inward)
        beyond = sum(spread[:first].tolist()), sum(spread[stop:].tolist())
        support = [term.domain.low, term.domain.high]
        for side, (guarded, edge) in enumerate(zip(guards, (edges[first], edges[stop]), strict=True)):
            if not beyond[side] and (edge in breaks or not (guarded or cells.step)):
                support[side] = edge + (0.5 - side) * cells.step
        return from_cells(
            edges[first : stop + 1],
            spread[first:stop],
            atoms=atoms,
            atom_masses=atom_masses,
            breaks=breaks,
            support=(support[0], support[1]),
            step=cells.step,
            tail_index=term.domain.tails,
            beyond=beyond,
            moments=self.moments,
        )

    def _trusted(self, edges: Array, masses: Array, guards: tuple[bool, bool], inward: float) -> tuple[int, int]:
        """Leave out guard cells, infinite ends, and the far end of a power tail, which its parents' cells blur."""
        cut = [int(guarded or not math.isfinite(edges[end])) for guarded, end in zip(guards, (0, -1), strict=True)]
        for side, order in enumerate((1, -1)):
            if (index := self._term.domain.tails[side]) <= HEAVY_INDEX:
                own, start = (edges[::order], masses[::order]), POWER_TAIL_FROM
                # A tail that has not yet reached its known slope is read further out, unless a pole's cells blur it.
                if not self._has_poles and own[1][0] and not has_slope(*own, index):
                    start = min(max(_CLEAR_OF_GUARD * own[1][0] / masses.sum(), _DEEPEST_START), start)
                cut[side] = max(cut[side], _power_tail(*own, inward * start))
        return (cut[0], len(masses) - cut[1]) if sum(cut) < len(masses) else (0, len(masses))


def _power_tail(edges: Array, masses: Array, start: float) -> int:
    slope, depth = tail_slope(edges, masses, start, 100 * start)
    return depth if slope < HEAVY_INDEX + 0.5 else 0
