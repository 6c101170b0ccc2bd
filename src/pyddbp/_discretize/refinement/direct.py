"""The marginal of a mixture of laws with known parameters. No cell blurs them, so one set of exact masses is enough."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from pyddbp._discretize.cells.grid import USUAL_ATOMS, leaf_points
from pyddbp._discretize.cells.partition import Breakpoints, Cells, listed_cells
from pyddbp._discretize.cells.remesh import Belief, remesh
from pyddbp._discretize.cells.seeding import USUAL_REACH, guide_points, inner_jumps, pooled_layout
from pyddbp._discretize.factors.bound_laws import NOTHING, Rows
from pyddbp._discretize.factors.conditionals import masses_in
from pyddbp._discretize.lowering.terms import Algebra
from pyddbp._discretize.refinement.estimator import smallest_checked
from pyddbp._discretize.refinement.readout import CellReader, Level
from pyddbp._discretize.refinement.self_check import jagged_probes, jaggedness, moment_error
from pyddbp._discretize.refinement.solver import LEAK
from pyddbp._laws.masses import mixed_moments
from pyddbp._program.domain import Domain
from pyddbp._results.accuracy import count_error, discrepancy
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

#: The multiples of the base resolution to try. Lattices are kept, so later rounds cost less than the first.
MULTIPLES = (8, 16, 32)
#: So few cells may be too few for errors to fall as they should, so their estimate is raised by this factor.
_CAUTION = 4
#: Masses that are off by this many times rtol will not be mended by more cells.
_PLAINLY_JAGGED = 8
#: The lattice points of all rows together that may be read one by one, in about a fifth of a second.
_MOST_POINTS = 2**20
#: Fewer than any rule of quadrature has.
_FEW_ROWS = 16


class RowMixture(NamedTuple):
    """The weights sum to 1, unless they are all 0."""

    rows: Rows
    weights: Array

    def masses(self, cells: Cells, atom_limit: int, known: dict[Rows, Array]) -> Array:
        """Mixtures of the same rows share their table through `known`."""
        if self.rows not in known:
            known[self.rows] = masses_in(cells, self.rows, True, atom_limit)
        return self.weights.dot(known[self.rows])

    def at(self, points: Array, step: float) -> Array:
        """The masses at points of a lattice. Asking a law for them makes it resolve its steps, which many rows blur."""
        if len(self.weights) <= _FEW_ROWS:
            return self.weights.dot(self.rows.point(points)[0])
        below = self.weights.dot(self.rows.tails(np.add.outer(points, [-step / 2, step / 2]).ravel(), 0)[0])
        return below[1::2] - below[::2]

    def moments(self) -> tuple[float, float] | None:
        moments, kept = self.rows.moments(), self.weights > 0
        return moments and mixed_moments(self.weights[kept], moments[0][kept], moments[1][kept])


class MixtureMarginal(NamedTuple):
    marginal: Marginal
    cells: Cells
    #: How far each rival lies from the marginal, in the units of rtol.
    distances: list[float]


def read_mixture(
    mixture: RowMixture,
    values: Domain,
    rtol: float,
    is_read_far: bool,
    rivals: Sequence[RowMixture] = (),
    is_hopeless: Callable[[list[float]], bool] = lambda distances: False,
) -> MixtureMarginal | None:
    """None if it would need the refinement loop. It stops short of rtol where the distances make it `is_hopeless`."""
    rows, weights = mixture
    breakpoints = Breakpoints() if values.step else Breakpoints(inner_jumps(rows.breaks(), values))
    points = leaf_points(len(weights))
    atom_limit = 0 if values.step or values.values is not None else max(points, USUAL_ATOMS)
    places, atom_masses = rows.atoms(atom_limit) if atom_limit else (NOTHING, NOTHING)
    # Point masses that are too many to keep make up a far tail that no curve can follow.
    is_read_far = is_read_far and not 0 < atom_limit == places.size
    reader = CellReader(
        Algebra().variable(0, values), None, breakpoints.breaks, smallest_checked(is_read_far), has_poles=False
    )

    def distances(best: Marginal, cells: Cells, atom_limit: int, known: dict[Rows, Array]) -> list[float]:
        found = [math.inf] * len(rivals)
        for place, rival in enumerate(rivals):
            if rival.weights.any():
                other = copy(reader)
                other.moments = rival.moments()
                found[place] = discrepancy(best, other.marginal(Level(cells, rival.masses(cells, atom_limit, known))))
        return found

    known: dict[Rows, Array] = {}
    if values.values is not None:
        cells = listed_cells(values.values)
        marginal = reader.marginal(Level(cells, mixture.masses(cells, 0, known)))
        return MixtureMarginal(marginal, cells, distances(marginal, cells, 0, known))
    reader.moments = mixture.moments()
    layout = pooled_layout([guide_points(rows, weights, USUAL_REACH)], values, USUAL_REACH, are_draws=True)
    apart: list[float] = []
    for multiple in MULTIPLES:
        cells, known = layout.cut(multiple, 0, values, breakpoints, points), {}
        cells = cells.with_atoms(places, weights.dot(atom_masses)) if places.size else cells
        masses = mixture.masses(cells, atom_limit, known)
        leak = LEAK * max(masses[0] * cells.guards[0], masses[cells.intervals - 1] * cells.guards[1])
        if not (leak <= 0.1 * rtol and 0 < (total := masses.sum()) < np.inf):
            return None
        estimate = reader.interpolated(Level(cells, masses / total))
        count_error(estimate.marginal, _CAUTION * estimate.error, moment_error(estimate), leak)
        if (probes := jagged_probes(estimate.level, len(weights))).size:
            count_error(
                estimate.marginal, jagged := jaggedness(estimate.marginal, probes, mixture.at(probes, cells.step))
            )
        # The same cells serve the rivals, so that coarse ones already tell how far those lie.
        apart = distances(estimate.marginal, cells, atom_limit, known) if multiple == MULTIPLES[0] else apart
        if estimate.marginal.error <= rtol or is_hopeless(apart):
            return MixtureMarginal(estimate.marginal, cells, apart)
        if probes.size and jagged > _PLAINLY_JAGGED * rtol:
            # No curve will do. Each lattice point gets a cell or, if they are too many, the heaviest count as atoms.
            points = round((layout.edges[-1] - layout.edges[0]) / cells.step) + 1
            if points * len(weights) > _MOST_POINTS:
                return read_mixture(mixture, values._replace(step=0.0), rtol, False, rivals, is_hopeless)
            continue
        belief = Belief(estimate.level.masses, 0.0, far_tails=is_read_far)
        layout, _ = remesh(layout, cells, values, breakpoints, [belief], (0.0, 0.0), may_trim=True)
    return None
