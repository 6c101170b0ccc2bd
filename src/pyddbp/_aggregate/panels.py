"""Tabulate a density once, as polynomials on panels that reach far into both tails."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyddbp._aggregate.pieces import Piece
from pyddbp._kernels import panels
from pyddbp._laws.quadrature import legendre
from pyddbp._program.tails import slope_between
from pyddbp._types import Array

#: The kernel places the same nodes.
_NODES = legendre(6)[0]
#: Turns heights at the Gauss nodes into a polynomial's coefficients.
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True)).T

#: Panels start at these normal scores, which leave out 1e-47 on each side.
_SCORES = np.linspace(-14.5, 14.5, 59)
#: The most panels between two scores.
_MAX_PARTS = 24
#: Squares of values must not overflow.
_LARGEST = 1e140
#: A panel is halved while its polynomial misses its exact mass by more than this.
_MASS_TOLERANCE = 1e-10
#: A jump that no kink announces is never fitted. These stop the chase, and what is left counts as misfit.
_MAX_HALVINGS, _MAX_PANELS = 12, 2000


class Panels(NamedTuple):
    edges: Array
    masses: Array
    #: The mass for each unit of a coordinate that runs from -1 to 1 over a panel, at its Gauss nodes.
    heights: Array
    #: The masses, moved to the edges in a way that keeps each panel's mean.
    shares: Array
    #: The mean and the variance, without the tails past the last panels.
    body: tuple[float, float]
    #: The total mass that the polynomials missed before they were normalised, which measures their error.
    misfit: float
    #: The exponents of the power laws that match the last panels of the lower and the upper tail.
    tail_index: tuple[float, float]

    def coefficients(self, weight: float) -> Array:
        return self.heights.dot(weight * _FIT)

    def moments(self) -> tuple[float, float]:
        shift = float(self._beyond(1, 0.0))
        mean = self.body[0] + shift
        if not math.isfinite(mean):
            return mean, np.nan if math.isnan(mean) else np.inf
        return mean, float(self.body[1] + shift * shift + self._beyond(2, mean))

    def _beyond(self, order: int, centre: float) -> float:
        """What the power laws past the last panels add to a moment."""
        total = 0.0
        for end, sign, index in ((0, -1, self.tail_index[0]), (-1, 1, self.tail_index[1])):
            if index <= order * (1 + 1e-6):
                total += sign**order * np.inf
            elif index < np.inf:
                inner = self.edges[1 if end == 0 else -2]
                beyond = self.masses[end] / np.expm1(index * abs(np.log(abs(self.edges[end] / inner))))
                total += beyond * (self.edges[end] - centre) ** order * index / (index - order)
        return total


def _first_edges(piece: Piece) -> Array:
    """Quantiles, with more edges between them."""
    low, high = piece.low, piece.high
    quantiles = np.minimum(np.maximum(piece.at_score(_SCORES), max(low, -_LARGEST)), min(high, _LARGEST)).tolist()
    middle = len(_SCORES) // 2
    median, spread = quantiles[middle], quantiles[middle + 1] - quantiles[middle - 1]
    # An end that lies beyond the last quantile by more than the next step is never approached.
    ends = [low] if quantiles[0] - low <= quantiles[1] - quantiles[0] else []
    ends += [high] if high - quantiles[-1] <= quantiles[-1] - quantiles[-2] else []
    knots = np.array([*quantiles, *ends, *piece.kinks])
    # NaN goes to the end, where it adds no edge.
    knots.sort()
    edges = np.empty(len(knots) * _MAX_PARTS)
    count = panels.subdivide(knots, low, high, median, spread, _MAX_PARTS, edges)
    return edges[:count].copy() if count > 1 else np.array([edges[0], np.nextafter(edges[0], np.inf)])


def _tail_index(near: float, far: float, near_tail: float, far_tail: float) -> float:
    """The exponent that joins two far points of an unbounded tail."""
    index = slope_between((near_tail, far_tail), (near, far))
    return float(index) if near > 0 and 0 < index < 50 else np.inf


def tabulate(piece: Piece) -> Panels:
    edges = _first_edges(piece)
    for halvings in range(_MAX_HALVINGS + 1):
        count = len(edges) - 1
        nodes, masses, missed = np.empty((count, len(_NODES))), np.empty(count), np.empty(count)
        panels.place_nodes(edges, nodes)
        below, above = map(np.ascontiguousarray, piece.tails(edges))
        heights = np.array(piece.pdf(nodes.ravel()), dtype=float).reshape(nodes.shape)
        # Quantiles that underflow or overflow leave mass outside the edges.
        under, over = below[0] if piece.low > -np.inf else 0.0, above[-1] if piece.high < np.inf else 0.0
        worst, misfit = panels.fit(edges, below, above, under, over, heights, masses, missed)
        if worst <= _MASS_TOLERANCE or halvings == _MAX_HALVINGS:
            break
        middles = 0.5 * (edges[:-1] + edges[1:])[missed > _MASS_TOLERANCE]
        if len(edges) + len(middles) > _MAX_PANELS:
            break
        edges = np.unique(np.append(edges, middles))
    shares, back = np.empty(len(edges)), min(4, count)
    body = panels.summarise(edges, masses, heights, shares)
    lower = _tail_index(-edges[back], -edges[0], below[back], below[0]) if piece.low == -np.inf else np.inf
    upper = _tail_index(edges[-1 - back], edges[-1], above[-1 - back], above[-1]) if piece.high == np.inf else np.inf
    return Panels(edges, masses, heights, shares, body, misfit, (lower, upper))
