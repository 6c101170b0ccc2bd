"""Fill the gaps between narrow laws along one continuous cause.

Given the economy, a large book's loss is all but certain, and its laws at the points of a rule would make a comb. But
their shape changes slowly, and their mean and deviation are smooth. So each law also stands at the points up to its
neighbours, moved to the mean and deviation there. Near a bound, where a law has point masses, it is wide and stays put.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtr

from pyddbp._aggregate.rows import Rows
from pyddbp._engines.listing.quadrature import interpolated, interpolated_weights
from pyddbp._program.domain import Domain
from pyddbp._types import Array

#: Laws that lie no more than this many deviations apart need no filling, and that is how far apart the filling lies.
_APART = 1.0
#: The most points from one law to the next.
_MOST_PARTS = 48
#: Half of a law's weight moves where its mean is this many deviations from a bound; the share rises over this width
#: in the logarithm, which is smooth enough for the rule.
_CLEAR, _BLEND = 4.0, 0.25


def parts_needed(means: Array, deviations: Array, weights: Array) -> int:
    """Into how many parts the steps must be cut."""
    apart = np.abs(np.gradient(means)) / deviations
    most = apart[weights > 1e-6 * weights.max()].max()
    return min(math.ceil(most / _APART), _MOST_PARTS) if math.isfinite(most) else 1


def filled(rows: Rows, row: Array, weights: Array, values: Domain) -> tuple[Rows, Array]:
    """`row` and `weights` are those of each point of a rule, in order. Gives other rows, and their weights."""
    moments = rows.moments()
    if moments is None or len(row) < 4 or not (np.isfinite(moments).all() and moments[1].min() > 0):
        return rows, np.bincount(row, weights, len(rows.valid))
    means, deviations = moments[0][row], np.sqrt(moments[1][row])
    if (parts := parts_needed(means, deviations, weights)) < 2:
        return rows, np.bincount(row, weights, len(rows.valid))
    point, offset = (own.ravel() for own in np.meshgrid(np.arange(len(row)), np.arange(1 - parts, parts) / parts))
    inside = (point + offset >= 0) & (point + offset <= len(row) - 1)
    point, offset = point[inside], offset[inside]
    mean, deviation = interpolated(means, point + offset), np.exp(interpolated(np.log(deviations), point + offset))

    def moving(mean: Array, deviation: Array) -> Array:
        room = np.maximum(np.minimum(mean - values.low, values.high - mean), 0) / deviation
        return ndtr(np.log(room / _CLEAR) / _BLEND)

    shares = (1 - np.abs(offset)) / parts * interpolated_weights(weights, point + offset) * moving(mean, deviation)
    kept = shares > 1e-12 * weights[point]
    factors = deviation[kept] / deviations[point[kept]]
    moved = rows.with_moved(row[point[kept]], factors, mean[kept] - factors * means[point[kept]])
    staying = np.bincount(row, weights * (1 - moving(means, deviations)), len(rows.valid))
    return moved, np.append(staying, shares[kept])
