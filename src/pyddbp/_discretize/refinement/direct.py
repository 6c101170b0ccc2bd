"""The marginal of a mixture of laws with known parameters. No cell blurs them, so one set of exact masses is enough."""

from __future__ import annotations

import numpy as np

from pyddbp._discretize.cells.grid import USUAL_ATOMS, leaf_points
from pyddbp._discretize.cells.partition import Cells, Marks, listed_cells
from pyddbp._discretize.cells.remesh import Belief, remesh
from pyddbp._discretize.cells.seeding import USUAL_REACH, guide_points, inner_jumps, pooled_layout
from pyddbp._discretize.factors.bound_laws import NOTHING, Rows
from pyddbp._discretize.factors.conditionals import masses_in
from pyddbp._discretize.lowering.terms import Algebra
from pyddbp._discretize.refinement.judge import smallest_checked
from pyddbp._discretize.refinement.readout import Level, Reader
from pyddbp._discretize.refinement.self_check import mixed_moments, moment_error
from pyddbp._discretize.refinement.solver import LEAK
from pyddbp._program.domain import Domain
from pyddbp._results.accuracy import count_error
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

#: The multiples of the base resolution to try. Lattices are kept, so later rounds cost less than the first.
MULTIPLES = (8, 16, 32)
#: So few cells may be too few for errors to fall as they should, so their estimate is raised by this factor.
_CAUTION = 4


def read_mixture(
    rows: Rows, weights: Array, values: Domain, rtol: float, is_read_far: bool
) -> tuple[Marginal, Cells] | None:
    """The marginal and its cells, or None if they would need the refinement loop. The weights sum to 1."""
    smallest = smallest_checked(is_read_far)
    marks = Marks() if values.step else Marks(inner_jumps(rows.breaks(), values))
    reader = Reader(Algebra().variable(0, values), None, marks.breaks, smallest, has_poles=False)
    if values.values is not None:
        cells = listed_cells(values.values)
        return reader.marginal(Level(cells, weights.dot(masses_in(cells, rows, True, 0)))), cells
    if moments := rows.moments():
        reader.moments = mixed_moments(weights, *moments)
    layout = pooled_layout([guide_points(rows, weights, USUAL_REACH)], values, USUAL_REACH, are_draws=True)
    points = leaf_points(len(weights))
    atom_limit = 0 if values.step else max(points, USUAL_ATOMS)
    places, atom_masses = rows.atoms(atom_limit) if atom_limit else (NOTHING, NOTHING)
    for multiple in MULTIPLES:
        cells = layout.cut(multiple, 0, values, marks, points)
        if cells.step and cells.spreads:
            # Cells of several lattice points may smooth over a jagged mass function, which the refinement loop checks.
            return None
        cells = cells.with_atoms(places, weights.dot(atom_masses)) if places.size else cells
        masses = weights.dot(masses_in(cells, rows, True, atom_limit))
        leak = LEAK * max(masses[0] * cells.guards[0], masses[cells.intervals - 1] * cells.guards[1])
        if not (leak <= 0.1 * rtol and 0 < (total := masses.sum()) < np.inf):
            return None
        estimate = reader.interpolated(Level(cells, masses / total))
        count_error(estimate.marginal, _CAUTION * estimate.error, moment_error(estimate), leak)
        if estimate.marginal.error <= rtol:
            return estimate.marginal, cells
        belief = Belief(estimate.level.masses, 0.0, far_tails=is_read_far)
        layout, _ = remesh(layout, cells, values, marks, [belief], (0.0, 0.0), may_trim=True)
    return None
