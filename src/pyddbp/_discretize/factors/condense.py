"""Stand a few hundred weighted points in for many data, so that a likelihood's cost stops growing with them."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from pyddbp._discretize.cells.points import ParentCells
from pyddbp._discretize.factors.closed_forms import log_likelihood
from pyddbp._discretize.factors.peaks import values_at
from pyddbp._discretize.lowering.factor_graph import EvidenceFactor
from pyddbp._laws.family import Family
from pyddbp._laws.quadrature import two_points
from pyddbp._rounding import ROUNDING
from pyddbp._types import Array

#: The groups to try first. Each becomes two points, so fewer than three data to a group are not worth condensing.
GROUPS, _DATA_PER_GROUP = 160, 3
#: So many of the widest gaps, in absolute and in relative terms, always part two groups.
_GAPS = 8
#: The points are checked out to this fall in the log posterior, which for a normal is at four deviations.
_CHECKED_FALL = 8.0


def points_needed(likelihood: EvidenceFactor, groups: int = GROUPS) -> int:
    """About how many points stand for the data."""
    distinct = len(likelihood.tally[0])
    return 2 * groups if distinct > _DATA_PER_GROUP * groups and _is_smooth_in_the_datum(likelihood) else distinct


def condensed(likelihood: EvidenceFactor, groups: int) -> tuple[Array, Array]:
    """Points and weights whose weighted log likelihood is nearly that of the data."""
    points, counts = likelihood.tally
    if points_needed(likelihood, groups) == len(points):
        return points, counts
    # Even steps of normal score leave the extreme data, which weigh most, in groups of their own.
    starts = (ndtr(np.linspace(-1, 1, groups) * np.sqrt(2 * np.log(len(points)))) * len(points)).astype(int)
    gaps = np.diff(points)
    widest = [np.argpartition(own, -_GAPS)[-_GAPS:] + 1 for own in (gaps, gaps / (abs(points[1:]) + abs(points[:-1])))]
    starts = np.unique(np.concatenate([[0], starts[starts < len(points)], *widest]))
    group = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(points)))
    # The error is of the fourth order in a group's width.
    nodes, weights = two_points(points, counts, group)
    return nodes.ravel(), weights.ravel()


def condensing_error(likelihood: EvidenceFactor, frame: ParentCells, table: Array) -> float:
    """How far a table from condensed data is from that of all the data, in the units of rtol.

    It is measured at the posterior's peak, and at the first and the last row where the posterior is still high.
    """
    (branch,), (points, counts) = likelihood.branches, likelihood.tally
    assert isinstance(branch.law, Family)
    table = np.broadcast_to(table, frame.shape).ravel()
    posterior = np.fmax(table + np.log(frame.weights().ravel() + np.finfo(float).tiny), -np.inf)
    high = np.flatnonzero(posterior > posterior.max() - _CHECKED_FALL)
    if not high.size:
        return 0.0
    rows = np.unique([high[0], posterior.argmax(), high[-1]])
    parameters = [
        np.broadcast_to(own, (*frame.shape, 1)).reshape(-1, 1)[rows] if np.ndim(own) else own
        for own in values_at(branch.arguments, frame.middles, slice(None))
    ]
    exact = log_likelihood(branch.law, points, parameters).density @ counts
    misses = table[rows] - exact
    misses *= np.abs(misses) > ROUNDING * np.abs(exact)
    # A common miss moves only log_evidence, which is allowed ten times rtol. An uneven one tilts the posterior.
    return float(max(np.abs(misses).max() / 10, np.ptp(misses) / 2)) if np.isfinite(misses).all() else np.inf


def _is_smooth_in_the_datum(likelihood: EvidenceFactor) -> bool:
    branch, *others = likelihood.branches
    if others or not isinstance(branch.law, Family) or likelihood.has_covariates:
        return False
    family = branch.law
    unknown = [term.data if term.is_constant else np.float64(np.nan) for term in branch.arguments]
    return not family.discrete and not family.kinks(*unknown) and not np.isnan(family.support(*unknown)).any()
