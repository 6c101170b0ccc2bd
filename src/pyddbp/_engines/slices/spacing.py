"""Where the edges of cells go, from a sketch of a distribution."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyddbp._laws.inversion import normal_score
from pyddbp._program.domain import distinct
from pyddbp._types import Array

#: Cells reach out to this probability in each tail.
DEPTH = 1e-16
#: The cells that each factor of e in the distance from the median gets, against those for one normal score.
_PER_LOG = 0.6
#: Edges closer than this, relative to their size, are one edge.
_SAME_PLACE = 1e-12
#: Points close in on a bound by this factor each, until they are as near as rounding lets them.
_CLOSING = 0.4 ** np.arange(1, 36)


class RoughMasses(NamedTuple):
    """Rough masses between sorted points."""

    points: Array
    masses: Array

    def scores(self) -> Array:
        masses = np.maximum(self.masses, 0.0) / np.maximum(self.masses, 0.0).sum()
        below, above = np.append(0.0, masses.cumsum()), np.append(masses[::-1].cumsum()[::-1], 0.0)
        return normal_score(np.maximum(below, DEPTH), np.maximum(above, DEPTH))


def towards_bounds(points: Array, low: float, high: float, middle: float) -> Array:
    """Sorted points within two bounds, and more of them near each bound that is finite."""
    closing = [bound + np.append(0.0, (middle - bound) * _CLOSING) for bound in (low, high) if np.isfinite(bound)]
    return distinct(np.concatenate([points, *closing]).clip(low, high), _SAME_PLACE)


def spaced(sketch: RoughMasses, step: float, breaks: Array, focus: RoughMasses | None = None) -> Array:
    """Edges at even steps of the normal score and the log of the distance, with at least three cells between breaks.

    A `focus` adds cells where its own mass lies.
    """
    points, scores = sketch.points, sketch.scores()
    first, last = np.flatnonzero(np.diff(scores) > 0)[[0, -1]]
    points, scores = points[first : last + 2], scores[first : last + 2]
    lower, median, upper = np.interp([-0.7, 0.0, 0.7], scores, points)
    measure = scores + _PER_LOG * np.arcsinh((points - median) / (upper - lower))
    if focus is not None:
        finer = np.union1d(points, focus.points.clip(points[0], points[-1]))
        measure = np.interp(finer, points, measure) + np.interp(finer, focus.points, focus.scores().clip(-5, 5))
        points = finer
    ends = with_places(points[[0, -1]], [breaks[(breaks > points[0]) & (breaks < points[-1])]])
    marks = np.interp(ends, points, measure)
    counts = np.maximum(np.ceil(np.diff(marks) / step), 3).astype(int)
    inner = [np.linspace(marks[k], marks[k + 1], count + 1)[1:-1] for k, count in enumerate(counts)]
    return with_places(np.interp(np.concatenate([marks[:0], *inner]), measure, points), [ends])


def with_places(points: Array, places: Sequence[Array]) -> Array:
    """Both, sorted, without the points that only rounding parts from a place or from one another."""
    exact = distinct(np.concatenate(places), _SAME_PLACE)
    points = distinct(points, _SAME_PLACE)
    if exact.size:
        nearest = exact[np.searchsorted(exact[:-1] + 0.5 * np.diff(exact), points)]
        points = points[np.abs(points - nearest) > _SAME_PLACE * np.abs(points)]
    return np.sort(np.concatenate([points, exact]))
