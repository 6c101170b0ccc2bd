"""The cells that a node's posterior is read in, and the marginal that their masses give."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyddbp._engines.learning.coordinates import finite, from_line, to_line
from pyddbp._engines.learning.pieces import Piece
from pyddbp._laws.inversion import scores_between, weighted_quantiles
from pyddbp._program.domain import Domain
from pyddbp._results.build import from_cells, from_points
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

#: The first edges, in rough standard deviations. They reach far, since a tail may be heavy.
_LADDER = np.sinh(0.4 * np.arange(-20, 21))
#: Edges beyond the ends, in lengths of all the cells.
_FURTHER = 2.0 ** np.arange(-2, 5)
#: For so many cells in all, each stretch between breaks has one.
_CELLS_FOR_A_SPLIT = 16
#: Edges are placed again, at most so often, until no cell spans more than this many even shares of the normal scores.
_MOST_PASSES, _WIDEST = 8, 3.5
#: How much a cell's length counts beside its share of the normal scores, and how much the change in its log density.
_LENGTH, _STEEPNESS = 0.4, 0.1
#: If more than this share of the variance lies beyond the edges, the sums cannot be trusted to have reached its end.
_FAR_VARIANCE = 0.02


class PosteriorCells(NamedTuple):
    """Sums over cells are their masses, with what lies beyond each end, and then the two `powers` about the centre."""

    domain: Domain
    edges: Array
    centre: float = 0.0
    #: Places where the density may jump. They are all edges.
    breaks: Array = np.zeros(0)

    def sums(self, piece: Piece) -> Array:
        return np.concatenate((piece.masses(self.edges), piece.powers(self.centre)))

    def marginal(self, sums: Array, labels: tuple[str, ...] | None = None) -> Marginal:
        domain, masses = self.domain, np.maximum(sums[:-2], 0.0)
        if domain.values is not None:
            return from_points(domain.values, masses[: len(domain.values)], labels)
        held = np.flatnonzero(masses[1:-1])
        if not held.size:
            raise ValueError("no cell has mass")
        edges, inner = self.edges[held[0] : held[-1] + 2], masses[held[0] + 1 : held[-1] + 2]
        below, above = masses[: held[0] + 1].sum(), masses[held[-1] + 2 :].sum()
        low, high = domain.low - domain.step / 2, domain.high + domain.step / 2
        # A bound that is near closes the last cell. One that is far is left to the tail.
        if 0 < edges[0] - low < 8 * (edges[1] - edges[0]):
            edges, inner, below = np.append(low, edges), np.append(below, inner), 0.0
        if 0 < high - edges[-1] < 8 * (edges[-1] - edges[-2]):
            edges, inner, above = np.append(edges, high), np.append(inner, above), 0.0
        return from_cells(
            edges,
            inner,
            breaks=np.intersect1d(self.breaks, edges[1:-1]) if len(self.breaks) else None,
            support=(domain.low, domain.high),
            step=domain.step,
            tail_index=domain.tails,
            beyond=(below, above),
            moments=self._moments(sums),
        )

    def placed(self, sums: Array, count: int, reach: float) -> PosteriorCells:
        """So many cells for the distribution that gave these sums, out to a normal score of `reach`."""
        if self.domain.values is not None:
            return self
        masses, places = np.maximum(sums[:-2], 0.0), to_line(self.edges, *_bounds(self.domain))
        if np.abs(scores_between(masses)[[0, -1]]).min() < reach - 1:
            # A rare, wide part was missed at first. Until it is seen, it is taken to halve from edge to edge.
            further, shares = np.ptp(places) * _FURTHER, 0.5 ** np.arange(1, len(_FURTHER) + 2)
            places = np.concatenate((places[0] - further[::-1], places, places[-1] + further))
            masses = np.concatenate((masses[0] * shares[::-1], masses[1:-1], masses[-1] * shares))
        scores = scores_between(masses)
        first = min(max(int(np.searchsorted(scores, -reach, "right")) - 1, 0), len(scores) - 2)
        last = max(min(int(np.searchsorted(scores, reach)), len(scores) - 1), first + 1)
        scores, places = scores[first : last + 1].clip(-reach - 0.5, reach + 0.5), places[first : last + 1]
        lower, middle, upper = np.interp([-1.0, 0.0, 1.0], scores, places)
        spread = max((upper - lower) / 2, 1e-6 * (places[-1] - places[0]))
        heights = np.log(masses[first + 1 : last + 1] / np.diff(places) + 1e-300)
        changes = np.abs(np.diff(np.maximum(heights, heights.max() - reach**2 / 2), prepend=np.nan, append=np.nan))
        arcs = np.diff(scores) + _LENGTH * np.diff(np.arcsinh((places - middle) / spread))
        arcs = np.append(0.0, (arcs + _STEEPNESS * np.nan_to_num(changes[1:] + changes[:-1])).cumsum())
        return self._at(np.interp(np.linspace(0, arcs[-1], count + 1), arcs, places))

    def is_fit(self, sums: Array, count: int, reach: float) -> bool:
        """Whether no cell holds too much of the distribution."""
        if self.domain.values is not None:
            return True
        spans = np.diff(scores_between(np.maximum(sums[:-2], 0.0)).clip(-reach + 1, reach - 1))
        return bool((spans * (np.diff(self.edges) > 1.5 * self.domain.step)).max() < _WIDEST * 2 * reach / count)

    def _at(self, places: Array) -> PosteriorCells:
        domain, bounds = self.domain, _bounds(self.domain)
        edges, step = (
            from_line(places.clip(-700, 700) if any(own is not None for own in bounds) else places, *bounds)[0],
            domain.step,
        )
        if step:
            edges = (np.floor(edges / step).clip(domain.low / step, domain.high / step - 1) + 0.5) * step
            edges = np.append(edges, [edges[0] - step, edges[-1] + step]).clip(
                domain.low - step / 2, domain.high + step / 2
            )
        else:
            edges = edges[(edges > domain.low) & (edges < domain.high)]
        edges = np.unique(edges[np.abs(edges) < 1e300])
        if len(self.breaks) and len(edges) > 2:
            # Each stretch between breaks has a curve of its own, which needs several cells and more at each level.
            ends = self.breaks[np.abs(self.breaks) < 1e300]
            breaks = np.append(
                ends, np.linspace(ends[:-1], ends[1:], len(places) // _CELLS_FOR_A_SPLIT, endpoint=False)
            )
            breaks = breaks[(breaks > domain.low) & (breaks < domain.high)]
            room = np.abs(edges[:, None] - breaks).min(axis=1, initial=np.inf)
            edges = np.union1d(edges[room > np.gradient(edges) / 4], breaks)
        if len(edges) < 2:
            raise ValueError("the values are too close together for cells")
        return self._replace(edges=edges)

    def _moments(self, sums: Array) -> tuple[float, float] | None:
        masses, total = sums[:-2], sums[:-2].sum()
        shift, square = sums[-2:] / total
        variance = square - shift**2
        middles = np.append(self.edges[0], np.append((self.edges[1:] + self.edges[:-1]) / 2, self.edges[-1]))
        seen = np.square(
            np.maximum(np.abs(middles - self.centre), np.abs(np.append(self.edges, self.edges[-1]) - self.centre))
        )
        outermost = (masses * seen)[[0, 1, -2, -1]].sum() if not self.domain.step else 0.0
        is_sound = (
            0 < variance < math.inf and max(square - masses @ seen / total, outermost / total) < _FAR_VARIANCE * square
        )
        return (self.centre + shift, variance) if is_sound else None


def fitted_cells(
    domain: Domain, breaks: Array, piece: Piece, count: int, reach: float, spend: Callable[[float], None]
) -> PosteriorCells:
    """Cells for a distribution of which this piece is a fair sample."""
    if (points := domain.values) is not None:
        return PosteriorCells(domain, np.append((points[1:] + points[:-1]) / 2, math.inf))
    quantiles = weighted_quantiles(*piece.sample(), np.array([0.1, 0.5, 0.9]))
    places = np.nan_to_num(to_line(quantiles, *_bounds(domain)), posinf=700.0, neginf=-700.0)
    spread = (places[2] - places[0]) / 2.5 or max(1.0, abs(places[1]) / 1e3)
    cells = PosteriorCells(domain, quantiles, float(quantiles[1]), breaks)._at(places[1] + spread * _LADDER)
    for _ in range(_MOST_PASSES):
        spend(piece.cost(len(cells.edges)))
        found = np.append(piece.masses(cells.edges), [0.0, 0.0])
        is_fit = cells.is_fit(found, min(count, len(_LADDER) // 2), reach)
        cells = cells.placed(found, count, reach)
        if is_fit:
            break
    return cells


def _bounds(domain: Domain) -> tuple[float | None, float | None]:
    return finite(domain.low - domain.step), finite(domain.high + domain.step)
