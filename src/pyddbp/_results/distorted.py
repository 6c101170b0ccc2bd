"""The law whose probability of exceeding each value is a distortion of another's."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pyddbp._laws.inversion import FARTHEST_SCORE, least_float, normal_score
from pyddbp._laws.law import ABOVE, QUANTILE, UPPER_QUANTILE, Law
from pyddbp._laws.masses import law_of_cells, law_of_points
from pyddbp._results.accuracy import RARE, distance
from pyddbp._results.doubt import doubt
from pyddbp._types import Array

Distortion = Callable[[Array], Array]

#: Probabilities near 1 have few digits to spare, so the lower tail is continued from this score.
_LOWEST = -6.31
#: In normal scores. Each cell is halved afterwards.
_SPACING = 0.1
#: Edges lie at these normal scores of the law, and at the same of the distorted law.
_SCORES = np.concatenate((np.arange(_LOWEST, 8, _SPACING), np.arange(8.2, 20, 5 * _SPACING)))
#: A rise of g by this much from one float to the next is a jump, which gets a cell this narrow beside the IQR.
_JUMP, _JUMP_WIDTH = 1e-9, 1e-9
#: In those widths. Cells widen by steps, so that a jump that the doubt has moved is seen near where it lands.
_AROUND_A_JUMP = 2.0 ** np.arange(25)
#: A cell that is this much narrower than both its neighbours lies between two edges that were meant to be one.
_ACCIDENTAL = 1e-3
#: The squares of greater values could overflow.
_LARGEST = 1e100
#: A probability that stands for the far tail, where g shows whether it keeps a tail's weight.
_FAR = np.array([1e-30])


class Distorted(NamedTuple):
    law: Law
    #: In the units of `rtol`: of every figure, and of the mean alone.
    error: float
    price_error: float


def distort(law: Law, error: float, g: Distortion) -> Distorted:
    """The errors are what would change with the doubt about the probabilities, fewer edges or another continuation."""
    edges, breaks = _edges(law, g) if law.spread else (np.empty(0), np.empty(0))
    middles = edges[:-1] / 2 + edges[1:] / 2
    halved = np.union1d(edges, (np.floor(middles / law.step) + 0.5) * law.step if law.step else middles)
    found = _through(law, halved, breaks, lambda x, above: g(above))
    rivals = [
        _through(law, halved, breaks, lambda x, above: g(above + doubt(law, error, x, 1 - above, above))),
        _through(law, edges, breaks, lambda x, above: g(above)),
    ]
    error = max(error, *(distance(found, rival) for rival in rivals))
    price, variance = found.moments
    allowed = max(found.mixture.scale(), law.mixture.scale(), min(abs(price), math.sqrt(variance)))
    if law.mixture.value(QUANTILE, 0.25) == law.mixture.value(QUANTILE, 0.75):
        allowed *= RARE
    prices = np.array([rival.moments[0] for rival in (*rivals, found.continued_from_further_in())])
    price_error = 0.0 if all(np.array_equal(own, price, equal_nan=True) for own in prices) else math.inf
    if np.isfinite([price, *prices]).all():
        price_error = float(np.abs(prices - price).sum() / allowed)
    if law.moments[1] == math.inf and law.support[0] > -math.inf and g(_FAR) >= _FAR:
        # The divergence may be proved for a tail that is too rare for any cell.
        found.correct_moments(math.inf if law.moments[0] == math.inf else price, math.inf)
    return Distorted(found, error, price_error)


def _edges(law: Law, g: Distortion) -> tuple[Array, Array]:
    """Edges for the distorted curve, and those among them at which its density may jump."""
    assert law.spread is not None
    curve, unit = law.without_points(), law.step or 1.0
    # A formula such as 1 - (1 - s) ** 3 is rounding noise for a small s.
    scores = _SCORES if g(_FAR) > 0 else _SCORES[_SCORES < -_LOWEST]
    targets = ndtr(-scores)
    levels = least_float(lambda s, at: g(s) >= targets[at], np.ones(len(targets)))
    places = law.values(UPPER_QUANTILE, levels)
    jumps = places[g(levels) - g(np.nextafter(levels, 0)) > _JUMP]
    width = law.step / 2 or _JUMP_WIDTH * law.mixture.scale()
    breaks = np.concatenate((law.spread.breaks * unit, jumps - width, jumps + width))
    if law.step:
        edges = np.concatenate((places - width, places + width, curve.at_score(scores) + width, breaks))
        edges = (np.floor(_with_inner(edges, law.spread.edges * unit) / unit) + 0.5) * unit
    else:
        breaks = np.append(breaks, law.points.places if law.points else [])
        edges = _with_inner(_thinned(np.concatenate((places, curve.at_score(scores))), law, g), law.spread.edges)
        widths = np.diff(edges, prepend=-np.inf)
        edges = edges[widths > _ACCIDENTAL * np.minimum(np.roll(widths, 1), np.roll(widths, -1))]
        edges = np.append(edges, jumps[:, None] + width * np.append(-_AROUND_A_JUMP, _AROUND_A_JUMP))
    edges, low, high = edges[np.abs(edges) < _LARGEST], curve.support[0] - law.step / 2, curve.support[1] + law.step / 2
    breaks = breaks[(breaks >= max(low, edges.min())) & (breaks <= min(high, edges.max()))]
    edges = np.unique(np.clip(np.concatenate((edges, breaks, [low, high])), low, high))
    return edges[np.isfinite(edges)], breaks


def _with_inner(edges: Array, own: Array) -> Array:
    """Add the law's own edges within their range. Quantiles step over a gap, and those show where it lies."""
    return np.union1d(edges, own[(own > edges.min()) & (own < edges.max())])


def _thinned(edges: Array, law: Law, g: Distortion) -> Array:
    """Without the edges whose cells would hold only rounding noise. One or two at the median always stay."""
    edges = np.unique(edges[np.isfinite(edges)])
    above, distorted = law.without_points().values(ABOVE, edges), g(law.values(ABOVE, edges))
    own, other = (np.clip(normal_score(1 - s, s), -FARTHEST_SCORE, FARTHEST_SCORE) for s in (above, distorted))
    has_mass = (np.minimum(own, other) > _LOWEST - _SPACING) & (other < _SCORES[-1] + _SPACING)
    is_apart = np.diff(own + other, prepend=-np.inf) > _SPACING / 4
    return edges[(has_mass | (np.abs(own) < 2 * _SPACING)) & is_apart]


def _through(law: Law, edges: Array, breaks: Array, height: Callable[[Array, Array], Array]) -> Law:
    """The law whose probability of exceeding x is `height(x, above)`, where `above` is this law's."""
    places, masses = law.points or (np.empty(0), np.empty(0))
    onward = law.weights[0] * np.append(masses[::-1].cumsum()[::-1], 0.0)
    curve = law.without_points()

    def heights(x: Array, first_point: Array) -> Array:
        above = np.minimum(onward[first_point] + law.weights[1] * curve.values(ABOVE, x), 1.0)
        return height(x, np.where((first_point == 0) & (x <= curve.support[0] - law.step / 2), 1.0, above))

    each = np.arange(len(places))
    masses = np.maximum(heights(places, each) - heights(places, each + 1), 0.0) if len(places) else masses
    if law.spread is None:
        return law_of_points(places, masses)
    between = -np.diff(heights(edges, places.searchsorted(edges, "right")), prepend=1.0, append=0.0)
    taken = np.bincount(edges.searchsorted(places), masses, len(between))
    between = np.where(between - taken > 1e-14 * taken, between - taken, 0.0)
    lower, upper = (0.0 if order < math.inf else order for order in law.tail_orders)
    return law_of_cells(
        edges,
        between[1:-1],
        atoms=places,
        atom_masses=masses,
        breaks=breaks,
        support=curve.support,
        step=law.step,
        tail_index=(lower, upper),
        beyond=(between[0], between[-1]),
    )
