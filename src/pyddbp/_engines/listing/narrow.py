"""Fill the gaps between narrow laws along one continuous cause.

Given the economy, a large book's loss is all but certain, and its laws at the points of a rule would make a comb. But
their shape changes slowly, and their mean is smooth. So each law also stands at the points up to its neighbours,
shifted to the mean there. Near a bound, where a law has point masses, it is wide and stays put.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pyddbp._aggregate.rows import FormRows
from pyddbp._laws.quadrature import interpolated, interpolated_weights
from pyddbp._program.domain import Domain
from pyddbp._types import Array

#: How far apart, in deviations, the shifted laws lie; and those that stay put, if a rule is to be worth reading.
_APART, _MOST_APART = 1.0, 2.0
#: Laws with less weight than this, beside the heaviest, may make a comb.
_SLIGHT = 1e-5
#: A share of a weight that is not worth a row.
_NOTHING = 1e-7
#: The most points from one law to the next.
_MOST_PARTS = 48
#: Half of a law's weight moves where its mean is this many deviations from a bound, and the same where its deviation
#: is this many steps of its lattice. The share rises over this width in the logarithm, which the rule can follow.
_CLEAR, _MANY_STEPS, _BLEND = 4.0, 30.0, 0.25
_NO_ROWS = np.empty(0, dtype=np.intp)


class Filled(NamedTuple):
    rows: FormRows
    weights: Array
    #: The row of which each added row is a copy.
    sources: Array = _NO_ROWS
    #: Whether gaps are left that plainly call for a finer rule.
    is_comb: bool = False


def filled(rows: FormRows, row: Array, weights: Array, values: Domain) -> Filled:
    """`row` and `weights` are those of each point of a rule, in order."""
    by_row = np.bincount(row, weights, len(rows.valid))
    moments, rows = rows.moments(), rows.in_mixture(by_row)
    unfilled = Filled(rows, by_row)
    if moments is None or len(row) < 4 or not (np.isfinite(moments).all() and moments[1].min() > 0):
        return unfilled
    means, deviations, step = moments[0][row], np.sqrt(moments[1][row]), rows.step
    apart, notable = np.abs(np.gradient(means)) / (deviations + step), weights / weights.max() > _SLIGHT
    if (parts := min(math.ceil(apart[notable].max() / _APART), _MOST_PARTS)) < 2:
        return unfilled
    room = np.maximum(np.minimum(means - values.low, values.high - means), 1e-300) / deviations
    clearance = np.log(np.minimum(np.minimum(room / _CLEAR, deviations / (_MANY_STEPS * step)), 1e3)) / _BLEND
    staying = weights * ndtr(-clearance)
    is_comb = apart[staying > _SLIGHT * weights.max()].max(initial=0) > _MOST_APART
    grid = np.arange(len(row))
    point, offset = (own.ravel() for own in np.meshgrid(grid, np.arange(1 - parts, parts) / parts))
    place = point + offset
    moving = interpolated_weights(grid, weights, place) * ndtr(interpolated(grid, clearance, place))
    shares = (1 - np.abs(offset)) / parts * moving
    kept = (place >= 0) & (place <= len(row) - 1) & (shares > _NOTHING * weights[point])
    shifts = (interpolated(grid, means, place) - means[point])[kept]
    plain = np.bincount(row, staying * (staying > _NOTHING * weights), len(rows.valid))
    moved = rows.with_shifted(plain > 0, row[point[kept]], np.rint(shifts / step) * step if step else shifts)
    return Filled(moved, np.append(plain, shares[kept]), row[point[kept]], is_comb)
