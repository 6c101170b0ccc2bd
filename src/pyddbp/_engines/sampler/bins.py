"""Lay out the point masses and cells in which one node's draws are counted, from a pilot sample."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from pyddbp._laws.inversion import scores_between
from pyddbp._program.domain import Domain
from pyddbp._program.domain import distinct as distinct_values
from pyddbp._rounding import are_apart, slack
from pyddbp._types import Array

#: Edges stand at even steps of the normal score, down to a probability of 1e-17.
_DEEPEST_SCORE, SPACING = 8.4, 0.2
#: Where masses are exact, cells are split until their steps are even this far out, each this many ways at a time.
_RESOLVED_SCORE, _SPLIT = 4.8, np.linspace(0, 1, 5)
#: Edges past the pilot's extremes, in units of the spread of its outermost draws.
_FURTHER = np.concatenate(([0.2, 0.4, 0.6], np.geomspace(1, 100, 9)))
#: Values are clipped here, so that their squares can be summed.
LARGEST = 1e140
#: A value that the pilot drew this often is a point mass.
_REPEATS = 3
#: A lattice that spans few points is counted point by point, and so is one that is not smooth, up to a limit.
_FEW_POINTS, _MOST_POINTS = 2000, 60_000
#: On a smooth lattice, a point with this mass is counted by itself.
_HEAVY = 2e-3
#: The mass of an atom at which the density may jump; and the draws on each side by which a gap is judged.
_BREAKING, _NEIGHBOURS = 0.005, 16


class Bins:
    """Slots count the `atoms` first. Then come the mass below the `edges`, the cells, and the mass above."""

    def __init__(self, values: Array, weights: Array, domain: Domain, known_atoms: Array, spacing: float) -> None:
        order = values.argsort()
        values, weights = np.clip(values[order], -LARGEST, LARGEST), weights[order] / weights.sum()
        self.centre = float(values[weights.cumsum().searchsorted(0.5)])
        self.step = domain.step
        self.atoms = _atoms(values, weights, domain, known_atoms)
        room = slack(self.atoms)
        self._ends = ends = np.maximum.accumulate(
            np.column_stack((np.nextafter(self.atoms - room, -np.inf), self.atoms + room)).ravel()
        )
        spread = ends.searchsorted(values) % 2 == 0
        self.edges = _edges(values[spread], weights[spread], domain, spacing)
        if self.step and self.edges.size:
            # The cells must not spread their mass over the points that are counted by themselves.
            sides, counts = np.unique(np.rint(self.atoms / self.step) + np.array([[-0.5], [0.5]]), return_counts=True)
            self.edges = np.union1d(self.edges, sides[counts == 1] * self.step)
        #: A density often jumps at a heavy point mass, as at the ends of a layer.
        self.breaks = np.empty(0)
        if len(self.edges) and not self.step:
            masses = np.bincount(ends.searchsorted(values[~spread]) // 2, weights[~spread], len(self.atoms))
            self.breaks = self.atoms[
                (masses > _BREAKING) & (self.atoms > self.edges[0]) & (self.atoms < self.edges[-1])
            ]
            self.edges = np.union1d(self.edges, self.breaks)
        self._domain, self._spacing = domain, spacing
        self._assign()

    def split(self, masses: Array) -> bool:
        """Split the cells that hold too much, given exact masses between the `bounds`. That finds a density's ends."""
        cells = np.bincount(self.owners, masses, self.size)[len(self.atoms) :]
        if self.step or len(self.edges) < 2 or not cells.sum() > 0:
            return False
        scores = np.clip(scores_between(cells), -_RESOLVED_SCORE, _RESOLVED_SCORE)
        crowded = np.flatnonzero(np.diff(scores, prepend=-_RESOLVED_SCORE, append=_RESOLVED_SCORE) > 2 * self._spacing)
        reach, low, high = np.ptp(self.edges), self._domain.low, self._domain.high
        edges = np.concatenate(([max(low, self.edges[0] - reach)], self.edges, [min(high, self.edges[-1] + reach)]))
        added = np.setdiff1d(edges[crowded, None] + np.diff(edges)[crowded, None] * _SPLIT, [*self.edges, low, high])
        self.edges = np.union1d(self.edges, added)
        self._assign()
        return bool(len(added))

    def _assign(self) -> None:
        ends = self._ends
        #: Each stretch up to one of these bounds belongs to one slot.
        self.bounds = np.union1d(ends, self.edges)
        inside = np.append(self.bounds, np.inf)
        among = ends.searchsorted(inside)
        self.owners = np.where(among % 2, among // 2, len(self.atoms) + self.edges.searchsorted(inside))
        self.size = len(self.atoms) + len(self.edges) + 1

    def slots(self, values: Array) -> Array:
        return self.owners[self.bounds.searchsorted(values)]


def _atoms(values: Array, weights: Array, domain: Domain, known_atoms: Array) -> Array:
    if domain.values is not None:
        return domain.values
    starts = np.flatnonzero(np.append(True, are_apart(values)))
    counts = np.diff(starts, append=len(values))
    distinct, repeated = values[starts + counts // 2], counts >= _REPEATS
    if not domain.step:
        # Point masses too light for the pilot are mostly sums of heavier ones. A wrong guess just stays empty.
        heaviest = distinct[repeated][np.argsort(-counts[repeated])[:16]]
        seen = distinct[counts > 1] if repeated.any() else heaviest
        guesses = (np.add.outer(heaviest, heaviest).ravel(), known_atoms[:_FEW_POINTS])
        return distinct_values(np.concatenate((seen, *guesses)))
    units = np.rint(distinct / domain.step)
    listed, span = units[repeated & (np.add.reduceat(weights, starts) > _HEAVY)], units[-1] - units[0]
    if span < _FEW_POINTS or _is_comb(units, counts):
        middle = units[counts.cumsum().searchsorted(len(values) / 2)]
        first = max(units[0] - span - 8, middle - _MOST_POINTS // 2, np.ceil(domain.low / domain.step - 0.25))
        last = min(units[-1] + span + 8, first + _MOST_POINTS, np.floor(domain.high / domain.step + 0.25))
        listed = np.union1d(listed, np.arange(first, last + 1))
    return listed * domain.step


def _is_comb(units: Array, counts: Array) -> bool:
    """Whether two draws are equal clearly more often than they are neighbours. Smooth cells would hide that."""
    equal, neighbours = counts @ (counts - 1), (counts[:-1] * counts[1:]) @ (np.diff(units) == 1)
    return bool(equal > 1.02 * neighbours + 5 * np.sqrt(equal))


def _edges(values: Array, weights: Array, domain: Domain, spacing: float) -> Array:
    """Equal steps in normal score."""
    if len(values) < 4 * _NEIGHBOURS:
        return np.empty(0)
    levels = ndtr(-np.arange(0, _DEEPEST_SCORE, spacing)[::-1])
    below, above = (side.cumsum().searchsorted(levels * weights.sum()) for side in (weights, weights[::-1]))
    index = np.concatenate((below, len(values) - 1 - above[:-1]))
    edges = values[np.clip(index // 4 * 4, 4, len(values) - 5)]
    # The sample will go deeper than its pilot.
    further = [values[4] + (values[4] - values[12]) * _FURTHER, values[-5] + (values[-5] - values[-13]) * _FURTHER]
    edges = np.concatenate((edges, *further, _around_gaps(values)))
    if domain.step:
        edges = (np.rint(edges / domain.step) + 0.5) * domain.step
    return np.unique(edges[(edges > domain.low) & (edges < domain.high)])


def _around_gaps(values: Array) -> Array:
    """Edges that step into each wide gap from both sides, so that no cell smears its mass across one."""
    reach = _NEIGHBOURS
    left, right = values[reach : -reach - 1], values[reach + 1 : -reach]
    before, after = left - values[: -2 * reach - 1], values[2 * reach + 1 :] - right
    edges = [np.empty(0)]
    for at in np.flatnonzero((right - left > 4 * np.minimum(before, after)) & (np.minimum(before, after) > 0))[:32]:
        for start, stride in ((left[at], before[at]), (right[at], -after[at])):
            steps = stride * np.append(0.0, 0.25 * 3.0 ** np.arange(12))
            edges.append(start + steps[np.abs(steps) < (right[at] - left[at]) / 2])
    return np.concatenate(edges)
