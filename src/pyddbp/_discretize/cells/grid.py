"""The partitions of a whole network, as the refinement loop changes them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from pyddbp._discretize.cells import crossings, seeding
from pyddbp._discretize.cells.partition import BASE_CELLS, Breakpoints, Cells, Layout, listed_cells
from pyddbp._discretize.cells.points import ParentCells
from pyddbp._discretize.cells.remesh import Belief, LayoutFit, overflow, remesh
from pyddbp._discretize.factors.bound_laws import NOTHING, family_name
from pyddbp._discretize.factors.conditionals import conditional_table
from pyddbp._discretize.lowering.factor_graph import Factor, FactorGraph, Variable
from pyddbp._discretize.lowering.terms import variables_of
from pyddbp._program.domain import MAX_COMBINATIONS, MAX_LISTED_ON_LATTICE
from pyddbp._propagation.potentials import Sparse
from pyddbp._types import Array

#: How many lattice points or point masses get a cell each, whatever the resolution; a leaf can afford more.
_USUAL_POINTS, _MOST_POINTS, _LEAF_ENTRIES = 128, 5000, 300_000
#: Where neighbouring points may differ in mass, wider cells smooth that over alike at every resolution, unseen.
_JAGGED_POINTS = 2048
#: Point masses beyond the heaviest so many pass for a density. In a network of many variables, a quarter are kept.
USUAL_ATOMS, _MANY_VARIABLES = 1024, 16
#: A discretized parent's size, for guessing whether a table will be too large.
_USUAL_CELLS = 64
#: An overflow of this many times what is negligible means that the posterior is plainly cut off.
_FAR_BEYOND = 1e7


class Grid:
    def __init__(self, network: FactorGraph) -> None:
        self.network = network
        self.multiple = 2.0
        self._halvings = 0
        #: Whether compound laws must keep their relative accuracy in very far tails.
        self.deep = False
        #: Whether the cells cover every prior as well as its posterior.
        self.follows_priors = False
        self.layouts: dict[int, Layout] = {}
        self._listed = _listed_variables(network)
        self.cells = dict(self._listed)
        self.breakpoints = {index: Breakpoints() for index in network.variables if index not in self._listed}
        self._parents = {parent for factor in network.factors() for parent in factor.parents}
        computed = [v.index for v in network.variables.values() if v.is_deterministic and v.index in self.breakpoints]
        #: The listed variables whose probabilities decide which of a child's many point masses are kept.
        self._ranked = network.ancestors(computed).intersection(self._listed)
        self._tests: dict[Factor | None, list[crossings.Crossing]] = {
            factor: crossings.tests_of(factor) for factor in network.factors() if self._any_adaptive(factor.parents)
        }
        views = [term for term in network.queries.values() if self._any_adaptive(variables_of([term]))]
        self._tests[None] = list(crossings.tests_of_terms(views))

    def _any_adaptive(self, variables: Iterable[int]) -> bool:
        return any(index in self.breakpoints for index in variables)

    @property
    def resolution(self) -> int:
        return round(BASE_CELLS * self.multiple)

    def frame(self, factor: Factor, cells: Mapping[int, Cells] | None = None) -> ParentCells:
        return ParentCells(factor.parents, cells or self.cells, self.resolution, self.deep)

    def sizes(self, multiple: float) -> dict[int, int]:
        """About how many cells each variable has at a multiple, without cutting them."""
        sizes = {}
        for index, variable in self.network.variables.items():
            if index in self._listed:
                sizes[index] = self._listed[index].size
                continue
            layout, step = self.layouts.get(index), variable.domain.step
            size = (
                round(((layout.base if layout else BASE_CELLS) + self.breakpoints[index].breaks.size // 2) * multiple)
                + 2
            )
            if step:
                span = round((layout.edges[-1] - layout.edges[0]) / step) + 2 if layout else 2 * size
                size = span if span <= max(self._point_allowance(variable), 4 * size) else 2 * size
            sizes[index] = size + (
                self.cells[index].atoms.size + 2 * self.breakpoints[index].pins.size if layout else 0
            )
        return sizes

    def _point_allowance(self, variable: Variable) -> int:
        if variable.index in self._parents:
            return _JAGGED_POINTS if _may_be_jagged(variable) else _USUAL_POINTS
        if variable.is_deterministic:
            return _MOST_POINTS
        rows = math.prod(self._listed[p].size if p in self._listed else _USUAL_POINTS for p in variable.parents)
        return leaf_points(rows)

    def atom_limit(self, variable: Variable) -> int:
        """The same at the usual resolutions, since only equal sets of atoms can be extrapolated."""
        usual = USUAL_ATOMS if len(self.breakpoints) <= _MANY_VARIABLES else USUAL_ATOMS // 4
        return max(self._point_allowance(variable), 2 * self.resolution, usual)

    def seed(self, reach: float) -> None:
        """Lay out every variable from its parents, out to the normal score `reach`."""
        for variable in self.network.variables.values():
            self.seed_one(variable, reach)
        self.finish_seeding()

    def seed_one(self, variable: Variable, reach: float, guide: Callable[[Array], Array | None] | None = None) -> None:
        """`guide` may know the variable's quantiles at normal scores better than independent parents would."""
        self._find_breakpoints(variable)
        if variable.index in self._ranked:
            self._weigh(variable)
        elif variable.index in self.breakpoints:
            guided = seeding.guided_layout(variable, guide, reach) if guide else None
            self.layouts[variable.index] = guided or seeding.first_layout(variable, self.frame(variable), reach)
            if not guided:
                self._add_breakpoints(variable.index, Breakpoints(self._jumps(variable, self.frame(variable))))
            self._cut(variable)

    def _weigh(self, variable: Variable) -> None:
        frame, own = self.frame(variable), self.cells[variable.index]
        table = conditional_table(variable, frame, own, lumped=True, atom_limit=0, max_bytes=math.inf)
        if isinstance(table, Sparse):
            weights = np.bincount(table.index[-1], table.values * frame.weights()[tuple(table.index[:-1])], own.size)
        else:
            weights = frame.weights().ravel() @ table.values.reshape(-1, own.size)
        # Dependent parents, or evidence, may favour a value that this rough prior rules out.
        own.source = weights + 1e-11 / own.size

    def finish_seeding(self) -> None:
        self._find_all_breakpoints((*self.network.likelihoods, None))

    def _find_all_breakpoints(self, factors: Iterable[Factor | None]) -> None:
        if sum(self._find_breakpoints(factor) for factor in factors):
            # New edges may give children new point masses.
            self.cut(self.multiple)

    def _jumps(self, variable: Variable, frame: ParentCells) -> Array:
        if variable.domain.step or all(
            family_name(branch.law) in ("Normal", "LogNormal") for branch in variable.branches
        ):
            return NOTHING
        return seeding.jumps(variable, frame, self.breakpoints)

    def add_breaks(self, index: int, places: Array) -> None:
        """Keep edges at these places from the next cut on."""
        self._add_breakpoints(index, Breakpoints(places))

    def _add_breakpoints(self, index: int, found: Breakpoints) -> bool:
        old = self.breakpoints[index]
        self.breakpoints[index] = old.joined(found)
        return self.breakpoints[index] is not old

    def _find_breakpoints(self, factor: Factor | None) -> bool:
        """Put edges where the factor, or with None the queries, need them. Say whether any is new."""
        changed = False
        for test in self._tests.get(factor, ()):
            for index in test.variables:
                if index in self.breakpoints and self._add_breakpoints(
                    index, crossings.breakpoints_for(test, index, self.cells)
                ):
                    changed = True
                    self._cut(self.network.variables[index])
        return changed

    def _cut(self, variable: Variable) -> None:
        index = variable.index
        cells = self.layouts[index].cut(
            self.multiple / 2**self._halvings,
            self._halvings,
            variable.domain,
            self.breakpoints[index],
            self._point_allowance(variable),
        )
        if not cells.step and seeding.may_have_atoms(variable, self.cells):
            atoms, weights = seeding.point_masses(variable, self.frame(variable), self.atom_limit(variable))
            cells = cells.with_atoms(atoms, weights) if atoms.size else cells
        self.cells[index] = cells

    def cut(self, multiple: float, halvings: int = 0) -> None:
        self.multiple, self._halvings = multiple * 2**halvings, halvings
        for index in self.breakpoints:
            self._cut(self.network.variables[index])

    def is_lumped(self, index: int) -> bool:
        """Whether mass beyond a variable's cells is kept in its end cells. Below evidence it would be misweighted."""
        return self.follows_priors or index not in self.network.informed

    def remesh(self, beliefs: Mapping[int, Sequence[Belief]]) -> tuple[dict[int, Layout], list[LayoutFit]]:
        """Better layouts, and how the present ones fit."""
        beyond = {index: overflow(self.cells[index], beliefs[index], self.is_lumped(index)) for index in self.layouts}
        # Evidence ties ranges together: while one is cut short, another's empty cells may be empty for that reason.
        held_back = any(max(beyond[index]) > _FAR_BEYOND for index in self.layouts if not self.is_lumped(index))
        layouts, fits = {}, []
        for index, layout in self.layouts.items():
            values, may_trim = (
                self.network.variables[index].domain,
                not held_back or len(beyond) == 1 or self.is_lumped(index),
            )
            layouts[index], fit = remesh(
                layout, self.cells[index], values, self.breakpoints[index], beliefs[index], beyond[index], may_trim
            )
            fits.append(fit)
        return layouts, fits

    def adopt(self, layouts: dict[int, Layout], multiple: float) -> None:
        wider = any(
            new.edges[0] < self.cells[index].edges[0] or new.edges[-1] > self.cells[index].edges[-1]
            for index, new in layouts.items()
        )
        self.layouts = layouts
        self.cut(multiple)
        if wider:
            # New ground may hold kinks that could not be seen before.
            self._find_all_breakpoints(self._tests)


def _may_be_jagged(variable: Variable) -> bool:
    """Whether it is a sum on a lattice, and some term takes longer steps than it does, as in 3 * n - 2 * m."""
    step = variable.domain.step
    if not (step and variable.is_deterministic and (term := variable.branches[0].arguments[0]).kind == "sum"):
        return False
    return any(abs(own) * part.domain.step > 1.5 * step for own, part in zip(term.data[1], term.arguments, strict=True))


def leaf_points(rows: int) -> int:
    """How many lattice points get a cell each, in a variable that has no children and so many rows."""
    return min(max(_LEAF_ENTRIES // rows, _USUAL_POINTS), _MOST_POINTS)


def _listed_variables(network: FactorGraph) -> dict[int, Cells]:
    """The variables that keep a cell for each value. A long list is partitioned if it would swell a table."""
    lists = {index: v.domain.values for index, v in network.variables.items() if v.domain.values is not None}
    crowded: set[int] = set()
    for factor in network.factors():
        sizes = [lists[parent].size if parent in lists else _USUAL_CELLS for parent in factor.parents]
        if len(sizes) > 1 and math.prod(sizes) > MAX_COMBINATIONS:
            crowded.update(p for p, size in zip(factor.parents, sizes, strict=True) if size > MAX_LISTED_ON_LATTICE)
    return {index: listed_cells(values) for index, values in lists.items() if index not in crowded}
