"""A law as weighted points, close enough together for one function to be averaged over them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyddbp._laws.inversion import FARTHEST_SCORE, normal_score
from pyddbp._laws.law import ABOVE, BELOW, MASS, Law
from pyddbp._laws.quadrature import normal_density
from pyddbp._types import Array

#: Panels start a quarter of a score wide, over which the normal density is all but a quartic.
_FIRST_SCORES = np.linspace(-FARTHEST_SCORE, FARTHEST_SCORE, 297)
_FIFTHS = np.linspace(0, 1, 5)
_BOOLE, _SIMPSON = np.array([7, 32, 12, 32, 7]) / 90, np.array([1, 4, 2, 4, 1]) / 12
#: A panel is halved while its two rules differ by this share of the whole. A jump takes about 20 halvings.
_TOLERANCE, _MOST_HALVINGS, _MOST_PANELS = 1e-9, 45, 20_000
#: Beyond this score a law is only a continuation. It shows whether a mean diverges, and is not worth refining.
_FAR_SCORE = 12.0
#: A lattice with no more points than this is summed point by point.
_MOST_LISTED = 1_000_000


class Nodes(NamedTuple):
    """Sorted places with their weights and the function's values."""

    places: Array
    weights: Array
    values: Array
    #: The error that the panels leave in the weighted sum.
    error: float


def nodes_for(law: Law, function: Callable[[Array], Array]) -> Nodes:
    parts = []
    if law.points:
        parts.append(Nodes(law.points.places, law.weights[0] * law.points.masses, function(law.points.places), 0.0))
    if law.spread:
        curve = law.without_points()
        found = _listed(curve, function) or _by_panels(curve, function)
        parts.append(found._replace(weights=law.weights[1] * found.weights, error=law.weights[1] * found.error))
    places, weights, values = (np.concatenate(column) for column in list(zip(*parts, strict=True))[:3])
    order = np.flatnonzero(weights > 0)
    order = order[places[order].argsort(kind="stable")]
    return Nodes(places[order], weights[order], values[order], sum(part.error for part in parts))


def _listed(curve: Law, function: Callable[[Array], Array]) -> Nodes | None:
    if not curve.step:
        return None
    low, high = np.rint(curve.at_score(np.array([-_FAR_SCORE, _FAR_SCORE])) / curve.step)
    if not high - low < _MOST_LISTED:
        return None
    places = np.arange(low, high + 1) * curve.step
    return Nodes(places, curve.values(MASS, places), function(places), 0.0)


def _by_panels(curve: Law, function: Callable[[Array], Array]) -> Nodes:
    """Adaptive quadrature over the normal score. The rules include the panels' ends, so they see any jump."""
    assert curve.spread is not None
    edges = curve.spread.edges * (curve.step or 1.0)
    knots = normal_score(curve.values(BELOW, edges), curve.values(ABOVE, edges))
    scores = np.union1d(_FIRST_SCORES, knots[np.abs(knots) < FARTHEST_SCORE])
    starts, widths = scores[:-1], np.diff(scores)
    kept, error, size = [], 0.0, 0.0
    for halvings in range(_MOST_HALVINGS + 1):
        scores = starts[:, None] + widths[:, None] * _FIFTHS
        places = curve.at_score(scores)
        heights, values = widths[:, None] * normal_density(scores), function(places.ravel()).reshape(places.shape)
        terms = np.nan_to_num(heights * values, posinf=0.0, neginf=0.0)
        is_near = np.abs(starts) < _FAR_SCORE
        size = max(size, float(np.abs(terms[is_near] @ _BOOLE).sum()))
        gaps = np.abs(terms @ (_BOOLE - _SIMPSON))
        rough = (gaps > _TOLERANCE * size) & is_near
        if halvings == _MOST_HALVINGS or np.count_nonzero(rough) > _MOST_PANELS:
            error, rough = float(gaps[rough].sum()), np.zeros_like(rough)
        kept.append(np.array([places, heights * _BOOLE, values])[:, ~rough].reshape(3, -1))
        if not rough.any():
            break
        starts, widths = np.append(starts[rough], starts[rough] + widths[rough] / 2), np.tile(widths[rough] / 2, 2)
    places, weights, values = np.concatenate(kept, axis=1)
    finite = np.isfinite(places)
    return Nodes(places[finite], weights[finite], values[finite], error)
