"""Tables of monotone functions of a normal score, above all quantiles, which a compiled program reads at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyddbp._kernels.program import Spline
from pyddbp._laws.family import Family
from pyddbp._laws.inversion import rising_scores, scores_between
from pyddbp._lazy import lazy
from pyddbp._types import Array

#: The tail probability of a score beyond this is not a float.
LAST_SCORE = 37.5
#: A fitted table errs by no more than moving its argument this far would. That is its error in the units of rtol too.
TABLE_ERROR = 2e-6
#: Scores beyond this have a probability of 1e-15, and may err this many times more.
_FAR, _FAR_LOOSENING = 8.0, 100.0
#: The first knots are close where the mass is, so that most pieces need few halvings.
_POSITIVE_KNOTS = np.array([*np.arange(0.5, 6, 0.5), 6, 7, _FAR, 10, 14, 22, LAST_SCORE])
FIRST_KNOTS = np.concatenate((-_POSITIVE_KNOTS[::-1], [0.0], _POSITIVE_KNOTS))
#: A piece is sampled at even quarters, which its halves use again. The cubic goes through all but the middle one.
_QUARTERS, _FITTED = np.linspace(0, 1, 5), [0, 1, 3, 4]
_TO_POWERS = np.linalg.inv(np.vander(_QUARTERS[_FITTED], increasing=True))
#: A function that needs more pieces than this at once is noise or a staircase, and gets no table.
_MOST_PIECES = 4096
#: A discrete family with more likely values than this gets no table either.
_MOST_STEPS = 1 << 16
#: Values are clipped to these, so that their differences stay finite.
_LEAST_LOG, _LARGEST = -750.0, 1e300
#: Octaves of the buckets by which the kernel reads a table quickly. They reach a score of 14, or else 8,190.
_OCTAVES, _OCTAVES_OF_ASINH = 3, 12
#: A bucket may err by this many times a table's error, as a share of its rise. That is half of the error about 0.
_BUCKET_ERROR = 16


@dataclass(frozen=True, eq=False)
class SplineTable:
    """A piecewise cubic that is level beyond its knots.

    `powers` has a row of four coefficients for each knot. A piece stays between its own start and the next.
    """

    knots: Array
    powers: Array
    #: How closely it was fitted, or 0 if it is exact.
    error: float = 0.0
    #: Whether the cubics give the function's log, and whether they take the asinh of its argument.
    in_logs: bool = False
    of_asinh: bool = False
    #: A fitted table that the argument goes through first. The two are then read at the cost of one.
    inner: SplineTable | None = None

    @lazy
    def jumps(self) -> bool:
        """Whether it is a staircase."""
        return not self.powers[:, 1:].any()

    @lazy
    def spline(self) -> Spline:
        starts = self.powers[:, 0]
        ends = np.append(starts[1:], starts[-1])
        pieces = np.column_stack((self.knots, self.powers, np.minimum(starts, ends), np.maximum(starts, ends)))
        octaves = (_OCTAVES_OF_ASINH if (self.inner or self).of_asinh else _OCTAVES) if self.error or self.jumps else 0
        inner = self.inner.spline if self.inner else None
        return Spline(pieces, inner, self.of_asinh, self.in_logs, octaves, _BUCKET_ERROR * self.error)

    def __call__(self, places: Array) -> Array:
        found = np.empty(np.shape(places))
        self.spline.read(np.ascontiguousarray(places, dtype=float).ravel(), found.reshape(-1))
        return found


def staircase(knots: Array, values: Array) -> SplineTable:
    """Each value holds from its knot on, and the first one before that too."""
    return SplineTable(knots, np.column_stack((values, np.zeros((len(values), 3)))))


def broken_line(knots: Array, values: Array) -> SplineTable:
    """A knot that is given twice makes a jump."""
    slopes = np.nan_to_num(np.append(np.diff(values) / np.diff(knots), 0.0), posinf=0.0, neginf=0.0)
    return SplineTable(knots, np.column_stack((values, slopes, np.zeros((len(values), 2)))))


def fitted(
    function: Callable[[Array], Array], knots: Array = FIRST_KNOTS, in_logs: bool = False, error: float = TABLE_ERROR
) -> SplineTable | None:
    """Halve the pieces until each is within `error`, or is no wider than that. None if they grow too many."""

    def exact(places: Array) -> Array:
        found = function(places.ravel()).reshape(places.shape)
        return np.clip(np.log(found), _LEAST_LOG, -_LEAST_LOG) if in_logs else np.clip(found, -_LARGEST, _LARGEST)

    starts, widths = knots[:-1], np.diff(knots)
    values = exact(np.append(starts[:, None] + widths[:, None] * _QUARTERS[:-1], knots[-1]))
    kept = [np.array([[knots[-1], values[-1], 0, 0, 0]])]
    values = np.column_stack((values[:-1].reshape(-1, 4), values[4::4]))
    while len(starts):
        if len(starts) > _MOST_PIECES or np.isnan(values).any():
            return None
        rises = values - values[:, :1]
        powers = rises[:, _FITTED] @ _TO_POWERS.T
        misses = np.abs(powers @ 0.5 ** np.arange(4) - rises[:, 2])
        is_far = np.abs(starts + widths / 2) > _FAR
        room = error * np.where(is_far, _FAR_LOOSENING, 1.0)
        # A function that has all but reached its bound is as good as the rounding of its values allows.
        noise = 1e-13 * np.maximum(np.abs(values[:, 0]), float(in_logs))
        is_good = (2 * misses <= room * np.abs(rises[:, 4]) / widths + noise) | (widths <= np.where(is_far, 0.25, room))
        powers = np.nan_to_num(powers[:, 1:] / widths[:, None] ** np.arange(1, 4))
        kept.append(np.column_stack((starts, values[:, 0], powers))[is_good])
        starts, widths = starts[~is_good], widths[~is_good] / 2
        starts, widths = np.append(starts, starts + widths), np.tile(widths, 2)
        known, values = np.vstack((values[~is_good, :3], values[~is_good, 2:])), np.empty((len(starts), 5))
        values[:, ::2], values[:, 1::2] = (
            known,
            exact(starts[:, None] + widths[:, None] * _QUARTERS[1::2]) if len(known) else 0,
        )
    pieces = np.concatenate(kept)
    pieces = pieces[pieces[:, 0].argsort()]
    return SplineTable(pieces[:, 0], pieces[:, 1:], error, in_logs)


def choice_table(values: Array, masses: Array) -> SplineTable:
    """The value that a score picks. Levels are counted from the nearer end, so that rare choices survive."""
    values, masses = values[masses > 0], masses[masses > 0]
    return staircase(np.append(-2 * LAST_SCORE, scores_between(masses)), values)


def quantile_table(family: Family, *parameters: Any) -> SplineTable | None:
    """`family.at_score` for parameters that are valid numbers."""

    def exact(scores: Array) -> Array:
        return family.at_score(scores, *parameters)

    if not family.discrete:
        # The log of a positive quantile is nearly a parabola in both tails, however heavy or thin they are.
        return fitted(exact, in_logs=family.support(*parameters)[0] == 0)
    if family.points is not None:
        return choice_table(family.points, np.ravel(family.point_masses(*parameters)))
    low, high = exact(np.array([-_FAR, _FAR]))
    if not high - low < _MOST_STEPS:
        return None
    # Far out, only the values at a few hundred scores are listed.
    far = np.arange(_FAR, LAST_SCORE, 0.125)
    values = np.union1d(np.arange(low, high + 1), exact(np.append(-far, far)))
    values = values[np.isfinite(values)]
    ends = rising_scores(family.cdf(values[:-1], *parameters), family.sf(values[:-1], *parameters))
    return staircase(np.append(-2 * LAST_SCORE, ends), values)
