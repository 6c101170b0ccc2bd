"""What the partitions should follow: the posterior, and the far tails on which queried moments depend."""

from __future__ import annotations

import numpy as np

from pyddbp._aggregate.form_law import FormLaw
from pyddbp._discretize.cells.grid import Grid
from pyddbp._discretize.cells.partition import Cells
from pyddbp._discretize.cells.remesh import Belief
from pyddbp._discretize.factors.tabulate import uses_template
from pyddbp._discretize.lowering.factor_graph import FactorGraph, Variable
from pyddbp._discretize.lowering.terms import Term
from pyddbp._discretize.refinement.propagator import Propagator, Solution
from pyddbp._laws.family import Family
from pyddbp._program.tails import HEAVY_INDEX, POWER_TAIL_FROM, STRETCH, has_slope, tail_slope
from pyddbp._types import Array

#: Each costs a propagation, so only the heaviest tails are followed back to their parents.
_MOST_TILTS = 4
#: A moment that owes more than this share to the outer ten-thousandth of probability needs its tail followed.
_HEAVY = 0.025
#: No tail is followed past the first probability, and one that already has its known slope not past the second.
_DEEPEST, _DEEPEST_POWER = 1e-40, 1e-15
#: Tails with less probability may be cut off. Beside a narrow peak, a level floor holds variance at far less.
_NEGLIGIBLE, _NEGLIGIBLE_BESIDE_PEAKS = 1e-12, 1e-20
#: A measured slope is lowered by its usual error, as in curve_fit.pxi.
_SLOPE_ERROR = 0.03
#: The share of rtol that a moment may lose to the tails which are cut off.
_LOST_SHARE = 1e-4


def beliefs_to_follow(
    grid: Grid, propagator: Propagator, solution: Solution, rtol: float, has_peaks: bool
) -> dict[int, list[Belief]]:
    has_floor = has_peaks and any(own.is_mixture and len(own.parents) == 1 for own in grid.network.likelihoods)
    negligible = _NEGLIGIBLE_BESIDE_PEAKS if has_floor else min(_NEGLIGIBLE, 1e-6 * rtol)
    # A far tail comes from the far tails of the causes, so those need cells there too.
    far = grid.network.ancestors(
        term.variables[0]
        for term in grid.network.queries.values()
        if term.variables and is_read_far(term, grid.network)
    )
    # As in branch and bound, a cell is dropped only if the most it may hold is negligible beside what is surely there.
    least = negligible * solution.plain_share
    beliefs = {index: [Belief(solution.masses[index], least, 0.0, index in far)] for index in grid.layouts}
    for index in beliefs if solution.plain_share < 0.5 else ():
        assert solution.plain is not None
        beliefs[index].append(Belief(solution.plain.masses[index], negligible, -1.0))
    for index, prior in solution.priors.items():
        if index in beliefs:
            view = Belief(prior, min(negligible, solution.prior_depth), -1.0)
            beliefs[index] = [view] if prior is solution.masses[index] else [*beliefs[index], view]
    tilts = []
    for term in grid.network.queries.values():
        index = term.variables[0] if term.variables else -1
        if index in grid.layouts and not has_exact_moments(term, grid):
            tilts.append((*_moment_weights(term, grid.cells[index], solution.masses[index]), index))
    heavy = sorted((tilt for tilt in tilts if tilt[0] > _HEAVY), key=lambda tilt: -tilt[0])
    for rank, (_, weights, floor, index) in enumerate(heavy):
        spreads = rank < _MOST_TILTS and grid.network.variables[index].parents
        own = solution.masses[index] * weights
        tilted = (propagator.tilted(index, weights) if spreads else {}) or {index: own / own.sum()}
        for other, masses in tilted.items():
            if other in beliefs and (other == index or _differs(masses, solution.masses[other])):
                beliefs[other].append(Belief(masses, _LOST_SHARE * rtol, floor))
    return beliefs


def is_read_far(term: Term, network: FactorGraph) -> bool:
    """Whether a query is a compound sum with light tails and no evidence, whose small probabilities are promised."""
    (index,) = term.variables or ()
    return (
        uses_template(network.variables[index]) and index not in network.informed and min(term.domain.tails) == np.inf
    )


def _differs(tilted: Array, plain: Array) -> bool:
    return bool(tilted[plain < 1e-2 * tilted].sum() > 1e-3)


def has_exact_moments(term: Term, grid: Grid) -> bool:
    """Whether a query is a draw with formulas for its moments, at parameters that no partition blurs."""
    if term.kind != "variable" or term.data in grid.network.informed or term.data not in grid.layouts:
        return False
    variable: Variable = grid.network.variables[term.data]
    law = variable.branches[0].law
    known = isinstance(law, Family) or (isinstance(law, FormLaw) and getattr(law.form, "kind", "") == "sum")
    if not known or len(variable.branches) > 1 or any(parent in grid.layouts for parent in variable.parents):
        return False
    frame = grid.frame(variable)
    return frame.bind(variable.branches[0], frame.middles)[0].moments() is not None


def _moment_weights(term: Term, cells: Cells, masses: Array) -> tuple[float, Array, float]:
    """What the highest finite moment up to the second owes to the far tails; weights that favour it; their floor."""
    assert term.variables is not None
    variable, spread = term.variables[0], masses[: cells.intervals]
    values = np.asarray(term.evaluate({variable: cells.middles}))
    values = np.where(np.isfinite(values), values, 0.0)
    order, floor = 2, _DEEPEST
    for side, direction in enumerate((1, -1)):
        if term.domain.tails[side] <= HEAVY_INDEX and spread.sum() > POWER_TAIL_FROM:
            edges = np.asarray(term.evaluate({variable: cells.edges}))
            view = direction * (term.direction or 1)
            slope, _ = tail_slope(edges[::view], spread[::view], POWER_TAIL_FROM, STRETCH * POWER_TAIL_FROM)
            index = max(term.domain.tails[side], slope - _SLOPE_ERROR)
            floor = _DEEPEST_POWER if has_slope(edges[::view], spread[::view], term.domain.tails[side]) else floor
            order = min(order, 2 if index > 2 else 1 if index > 1 else 0)
    ranked = np.argsort(cells.middles, kind="stable") if cells.atoms.size else np.arange(cells.size)
    passed = np.cumsum(masses[ranked])
    weights = np.abs(values - values[ranked[np.searchsorted(passed, 0.5 * passed[-1])]]).clip(max=1e140) ** order
    total = weights @ masses
    far = ranked[np.minimum(passed, np.cumsum(masses[ranked][::-1])[::-1]) < 1e-4]
    return (float(weights[far] @ masses[far] / total) if total > 0 else 0.0), weights, floor


def lost_moments(grid: Grid, propagator: Propagator, solution: Solution) -> float:
    """The share of a queried variance that lies beyond the cells of an integer, where point masses make the tail.

    A density's tail is continued past its cells. That of exp(count) cannot be.
    """
    lattices = [index for index in grid.layouts if grid.cells[index].step]
    lost = 0.0
    for term in grid.network.queries.values() if lattices else ():
        index = term.variables[0] if term.variables else -1
        if index in grid.layouts and grid.cells[index].atoms.size:
            heaviness, weights, _ = _moment_weights(term, grid.cells[index], solution.masses[index])
            tilted = propagator.tilted(index, weights) if heaviness > 1e-3 else {}
            ends = [
                tilted[own][end] for own in lattices if own in tilted for end in (0, -1) if grid.cells[own].guards[end]
            ]
            lost = max([lost, *(100 * float(mass) for mass in ends)])
    return lost
