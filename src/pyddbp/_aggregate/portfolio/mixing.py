"""The law of one entry picked from a list: an event loss table.

With many entries, each value of the mixture's density costs a pass over all of them. So it is read once, on panels that
are halved until they agree with the exact masses between their edges, and a curve through those stands in for it.
"""

from __future__ import annotations

from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from pyddbp._aggregate.pieces import FamilyPiece
from pyddbp._aggregate.piecewise_law import PiecewiseLaw
from pyddbp._aggregate.portfolio.entries import EntryLaws
from pyddbp._aggregate.portfolio.parts import ContinuousPart
from pyddbp._laws.families.smoothed import SmoothedFamily
from pyddbp._laws.family import Family
from pyddbp._laws.inversion import QUARTILES, weighted_quantiles
from pyddbp._laws.masses import law_of_cells
from pyddbp._laws.quadrature import TWO_NODES, legendre
from pyddbp._rounding import merge
from pyddbp._types import Array

#: Up to this many continuous parts stay as they are, at about a millisecond each.
_FEW_PARTS = 24
#: The Gauss nodes of a panel, and the cells into which it is cut for the curve.
_NODES, _CELLS = 6, 16
#: The first edges, in factors of e from the median. They go on in steps of the last until the mass runs out.
_FIRST_STEPS = (1.5, 1.5, 1.5, 1.5, 2.0, 3.0, 4.0, 8.0)
#: The mass that may lie beyond the panels: next to a bound, and in an open tail, where moments may come from far out.
_NEAR_BOUND, _IN_OPEN_TAIL = 1e-10, 1e-24
#: A total's tail is held to rtol down to 1e-4. Claims that are rarer than this in a total are held to absolute error.
_RARE = 2e-5
#: Passes over one entry that halving may spend: about two seconds. Long lists get this many panels all the same.
_MOST_PASSES, _LEAST_PANELS, _MOST_PANELS = 2e6, 120, 1000
#: The heaviest ends of parts get an edge each, since the density may jump there.
_MOST_BREAKS, _NOTABLE_END = 12, 0.01


def mixed(laws: EntryLaws, weights: Array, tolerance: float, claims: float) -> tuple[PiecewiseLaw, float]:
    """The mixture of the entries, and its relative error in a total of about so many `claims` from it."""
    values = np.concatenate([[], *(np.broadcast_to(value, weights.shape) for value, _ in laws.atoms)])
    masses = np.concatenate([[], *(mass * weights for _, mass in laws.atoms)])
    atoms = PiecewiseLaw.discrete(values, masses)
    parts = [part._replace(weight=part.weight * weights) for part in laws.parts]
    parts = [part.take(part.mass > 0) for part in parts if part.mass.any()]
    if sum(len(part.weight) for part in parts) <= _FEW_PARTS:
        singles = [part.take(place) for part in parts for place in range(len(part.weight))]
        return PiecewiseLaw(atoms.values, atoms.masses, tuple((float(one.mass), one.piece()) for one in singles)), 0.0
    mixture = _Mixture(parts)
    piece, error = _tabulated(mixture, tolerance, max(claims * mixture.mass, 1.0))
    return PiecewiseLaw(atoms.values, atoms.masses, ((mixture.mass, piece),)), error


class _Mixture:
    """The normalised sum of parts, in a coordinate u that is logarithmic away from a bound or from the middle."""

    def __init__(self, parts: list[ContinuousPart]) -> None:
        self.mass = float(sum(part.mass.sum() for part in parts))
        parts = [part.changed(lambda values, own=part: values + 0 * own.weight) for part in parts]  # type: ignore[misc]
        sides = [part.take((part.scale > 0) == rises) for part in parts for rises in (True, False)]
        self._parts = [part._replace(weight=part.weight / self.mass) for part in sides if part.weight.size]
        self._ends = [part.ends for part in self._parts]
        self._past_top = [self._tail(part, part.high if part.scale[0] > 0 else part.low) for part in self._parts]
        self.size = sum(len(part.weight) for part in self._parts)
        self.low, self.high = min(low.min() for low, _ in self._ends), max(high.max() for _, high in self._ends)
        lower, self.median, upper = self._rough_quartiles()
        bounds = [end for end in (self.low, self.high) if np.isfinite(end)]
        self._centre = bounds[0] if bounds else self.median
        self._unit = max(1e-200, 1e-12 * abs(self._centre)) if bounds else max(upper - lower, 1e-200) / 2

    def _rough_quartiles(self) -> Array:
        """From a few entries of each part, taken at even steps of its mass."""
        places, masses, shares = [], [], (np.arange(32) + 0.5) / 32
        for part in self._parts:
            passed = part.mass.cumsum()
            few = part.take(passed.searchsorted(shares * passed[-1]))
            places.append((few.shift + few.scale * few.quantiles(np.array([-1.0, 0, 1]), len(shares))).ravel())
            masses.append(np.full(len(places[-1]), passed[-1]))
        return weighted_quantiles(np.concatenate(places), np.concatenate(masses), QUARTILES)

    def place(self, u: Array) -> Array:
        return self._centre + self._unit * np.sinh(u)

    def coordinate(self, x: Array) -> Array:
        return np.arcsinh((x - self._centre) / self._unit)

    @staticmethod
    def _tail(part: ContinuousPart, draw: Array) -> Array:
        return (part.law.sf if part.scale[0] > 0 else part.law.cdf)(draw, *part.parameters)

    def above(self, u: float) -> float:
        x, total = self.place(np.array(u)), 0.0
        for part, (low, high), past_top in zip(self._parts, self._ends, self._past_top, strict=True):
            total += part.mass[low >= x].sum()
            if (cut := (low < x) & (x < high)).any():
                own = part.take(cut)
                total += own.weight @ (self._tail(own, (x - own.shift) / own.scale) - past_top[cut])
        return total

    def density(self, u: Array) -> Array:
        """In the coordinate, at sorted points."""
        x, total = self.place(u)[:, None], np.zeros(len(u))
        for part, (low, high) in zip(self._parts, self._ends, strict=True):
            own = part.take((low < x[-1]) & (x[0] < high))
            draws = (x - own.shift) / own.scale
            total += np.where((own.low < draws) & (draws < own.high), own.density(draws), 0.0).sum(axis=1)
        return total * self._unit * np.cosh(u)

    def breaks(self) -> Array:
        ends = np.concatenate([end for pair in self._ends for end in pair])
        places, masses = merge(ends, np.concatenate([part.mass for part in self._parts for _ in range(2)]))
        masses = np.where((self.low < places) & (places < self.high), masses, 0.0)
        heaviest = np.argsort(-masses)[:_MOST_BREAKS]
        return places[heaviest[masses[heaviest] > _NOTABLE_END]]

    def tail_index(self) -> tuple[float, float]:
        least = np.full(2, np.inf)
        for part in self._parts:
            orders = part.law.tail_index(*part.parameters) if isinstance(part.law, Family) else (0.0, 0.0)
            ends = zip(orders, (part.low, part.high), strict=True)
            own = [np.where(np.isfinite(end), np.inf, order).min() for order, end in ends]
            least = np.minimum(least, own if part.scale[0] > 0 else own[::-1])
        return least.item(0), least.item(1)


class _Panel(NamedTuple):
    start: float
    end: float
    #: The mixture's mass above each of those.
    from_start: float
    from_end: float
    masses: Array
    #: An estimate of the greatest error in the mass up to a point inside.
    miss: float


@cache
def _interpolation() -> tuple[Array, Array, Array]:
    """The Gauss nodes, and what takes values there to two Gauss nodes in each cell: in full, and one degree less."""
    nodes = legendre(_NODES)[0]
    inner = ((2 * np.arange(_CELLS)[:, None] + 1 + TWO_NODES) / _CELLS - 1).ravel()
    fit, basis = np.linalg.inv(legvander(nodes, _NODES - 1)), legvander(inner, _NODES - 1)
    return nodes, basis @ fit, basis[:, :-1] @ fit[:-1]


def _panel(mixture: _Mixture, start: float, end: float, from_start: float, from_end: float) -> _Panel:
    nodes, *degrees = _interpolation()
    heights, mass = mixture.density(start + (end - start) * (nodes + 1) / 2), max(from_start - from_end, 0.0)
    # Power laws and lognormal tails are polynomials in the logarithm.
    is_positive = heights.min() > 0
    fits = [np.exp(own @ np.log(heights)) if is_positive else np.maximum(own @ heights, 0) for own in degrees]
    fine, rough = (fit.reshape(_CELLS, 2).mean(axis=1) * (end - start) / _CELLS for fit in fits)
    if not 0 < fine.sum() < np.inf:
        return _Panel(start, end, from_start, from_end, np.full(_CELLS, mass / _CELLS), mass)
    miss = abs(fine.sum() - mass) + np.abs((fine - rough).cumsum()).max()
    return _Panel(start, end, from_start, from_end, fine * (mass / fine.sum()), min(miss, mass))


def _first_edges(mixture: _Mixture) -> dict[float, float]:
    """Edges from the median outwards, each with the mass above it."""
    middle = float(mixture.coordinate(np.array(mixture.median)))
    edges = {u: mixture.above(u) for u in (middle, *mixture.coordinate(mixture.breaks()).tolist())}
    for sign, bound in ((-1, mixture.low), (1, mixture.high)):
        last, u, steps = float(mixture.coordinate(np.clip(bound, -1e100, 1e100))), middle, iter(_FIRST_STEPS)
        # The mass below is known only as 1 less the mass above.
        negligible = _IN_OPEN_TAIL if bound == np.inf else _NEAR_BOUND
        while sign * (last - u) > 0 and (edges[u] if sign > 0 else 1 - edges[u]) > negligible:
            u += sign * next(steps, _FIRST_STEPS[-1])
            u = u if sign * (last - u) > 0.1 else last
            edges[u] = mixture.above(u)
    return dict(sorted(edges.items()))


def _errors(mixture: _Mixture, panels: list[_Panel], claims: float) -> Array:
    """What each panel's miss does to the tail beside it and, through the claims' mean, to the body of their total."""
    start, end, from_start, from_end, masses, miss = map(np.array, zip(*panels, strict=True))
    low, high = mixture.place(start), mixture.place(end)
    tail = np.minimum(from_end + _RARE / claims, 1 - from_start + 1e-3)
    size = np.sqrt(masses.sum(axis=1) @ np.square(np.minimum(np.abs(low), np.abs(high)) + (high - low) / 4))
    return miss * np.maximum(1 / tail, (high - low) / size * np.sqrt(claims))


def _tabulated(mixture: _Mixture, tolerance: float, claims: float) -> tuple[FamilyPiece, float]:
    first = _first_edges(mixture).items()
    panels = [_panel(mixture, a, b, from_a, from_b) for (a, from_a), (b, from_b) in pairwise(first)]
    most = len(panels) + np.clip(_MOST_PASSES / mixture.size, _LEAST_PANELS, _MOST_PANELS)
    while (errors := _errors(mixture, panels, claims)).max() > tolerance and len(panels) < most:
        start, end, from_start, from_end, *_ = panels[worst := int(errors.argmax())]
        from_middle = mixture.above(middle := (start + end) / 2)
        halves = (start, middle, from_start, from_middle), (middle, end, from_middle, from_end)
        panels[worst : worst + 1] = [_panel(mixture, *half) for half in halves]
    inner = [np.linspace(panel.start, panel.end, _CELLS + 1)[1:] for panel in panels]
    edges = np.clip(mixture.place(np.concatenate([[panels[0].start], *inner])), mixture.low, mixture.high)
    passed = np.concatenate([np.zeros(1), *(panel.masses for panel in panels)])
    # Next to a bound that is not 0, neighbouring edges may round to one number.
    edges, kept = np.unique(edges, return_inverse=True)
    beyond = max(1 - panels[0].from_start, 0.0) * (edges[0] > mixture.low), max(panels[-1].from_end, 0.0)
    curve = law_of_cells(
        edges,
        np.bincount(np.maximum(kept - 1, 0), passed),
        breaks=edges[np.abs(edges[:, None] - mixture.breaks()).argmin(axis=0)],
        support=(mixture.low, mixture.high),
        tail_index=mixture.tail_index(),
        beyond=beyond,
    )
    return FamilyPiece(SmoothedFamily(curve), ()), float(errors.max())
