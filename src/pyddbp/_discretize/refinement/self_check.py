"""Exact moments of draws and compound sums, and the check of computed ones against them."""

from __future__ import annotations

import math

import numpy as np

from pyddbp._discretize.cells.grid import Grid
from pyddbp._discretize.factors.bound_laws import NOTHING
from pyddbp._discretize.factors.tabulate import uses_template
from pyddbp._discretize.lowering.terms import Term
from pyddbp._discretize.refinement.propagator import Propagator
from pyddbp._discretize.refinement.readout import CellEstimate, Level
from pyddbp._laws.masses import mixed_moments
from pyddbp._results.accuracy import RARE, SMALLEST
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

#: Points, over all rows, at which the masses of a lattice are checked one by one.
_JAGGED_PROBES = 2000
#: Each row gets at least so many, and only cells whose points have more than this mass, a third of the least promised.
_LEAST_PROBES, _NOTABLE_MASS = 48, 3e-5
#: Cells that reach further than this many deviations follow a variance which mostly lies beyond them.
_FAR_DEVIATIONS = 1e3


def exact_moments(index: int, grid: Grid, propagator: Propagator) -> tuple[float, float] | None:
    """The mean and variance of a variable that `has_exact_moments`, mixed over its parents' posterior."""
    variable = grid.network.variables[index]
    frame, joint = grid.frame(variable), propagator.joint(variable.parents)
    rows, shape = frame.bind(variable.branches[0], frame.middles)
    moments = rows.moments()
    if moments is None or joint is None:
        return None
    if not variable.parents:
        return mixed_moments(joint.ravel(), *moments)
    means, variances = (np.broadcast_to(moment.reshape(shape), joint.shape)[joint > 0] for moment in moments)
    return mixed_moments(joint[joint > 0], means, variances)


def compound_error(estimate: CellEstimate, term: Term, grid: Grid, propagator: Propagator) -> float:
    """How far a compound sum's marginal is from what its law knows exactly, in the units of rtol."""
    if (
        term.kind != "variable"
        or estimate.level.cells.is_listed
        or not uses_template(grid.network.variables[term.data])
    ):
        return 0.0
    return max(moment_error(estimate), _jaggedness(estimate, term.data, grid, propagator))


def moment_error(estimate: CellEstimate) -> float:
    law, edges = estimate.marginal._law, estimate.level.cells.edges
    if law is None or law.exact_moments is None or not 0 < law.exact_moments[1] < math.inf:
        return 0.0
    mean, variance = law.exact_moments
    sd = math.sqrt(variance)
    error = abs(law.mixture.computed_mean - mean) / sd
    # A variance that comes from beyond the cells says nothing about them.
    if max(edges[-1] - mean, mean - edges[0]) < _FAR_DEVIATIONS * sd:
        error = max(error, abs(math.sqrt(law.mixture.computed_variance) - sd) / sd)
    return error if math.isfinite(error) else 0.0


def _jaggedness(estimate: CellEstimate, index: int, grid: Grid, propagator: Propagator) -> float:
    """Claims of a few whole sizes give a jagged mass function, which cells of several points would smooth over."""
    variable = grid.network.variables[index]
    if not estimate.level.cells.step or len(variable.branches) > 1 or index in grid.network.informed:
        return 0.0
    if any(grid.cells[parent].spreads for parent in variable.parents):
        return 0.0
    points = jagged_probes(estimate.level, math.prod(grid.cells[parent].size for parent in variable.parents))
    if not points.size or (joint := propagator.joint(variable.parents)) is None:
        return 0.0
    frame = grid.frame(variable)
    rows, shape = frame.bind(variable.branches[0], frame.middles)
    masses = np.broadcast_to(rows.point(points)[0].reshape(*shape, -1), (*joint.shape, len(points)))
    return jaggedness(estimate.marginal, points, joint.ravel() @ masses.reshape(-1, len(points)))


def jagged_probes(level: Level, rows: int) -> Array:
    """Lattice points with a notable mass that share their cell."""
    cells, masses = level
    if not cells.step:
        return NOTHING
    wide = np.flatnonzero(~cells.flat & (masses * cells.step > _NOTABLE_MASS * np.diff(cells.edges)))
    if not wide.size:
        return NOTHING
    # Teeth differ in height, so each cell is probed across its width, as densely as the rows allow.
    probes = max(_JAGGED_PROBES // rows, _LEAST_PROBES)
    shares = (np.arange(probes // wide.size + 1) + 0.5) / (probes // wide.size + 1)
    places = cells.edges[wide, None] + np.diff(cells.edges)[wide, None] * shares
    points = np.unique(np.rint(places / cells.step)) * cells.step
    return points[:: (len(points) - 1) // (2 * probes) + 1]


def jaggedness(marginal: Marginal, points: Array, exact: Array) -> float:
    """The error of its masses at these points, in the units of rtol."""
    return float((np.abs(marginal.pmf(points) - exact) / (RARE * np.maximum(exact, SMALLEST))).max())
