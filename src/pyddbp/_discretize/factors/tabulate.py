"""Build a network's tables on its present cells, and say what they would cost."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from pyddbp._aggregate.form_law import FormLaw
from pyddbp._discretize.cells.grid import Grid
from pyddbp._discretize.cells.partition import Cells
from pyddbp._discretize.cells.points import COMPOUND_ROW_WORK, FORMULA_WORK, ParentCells
from pyddbp._discretize.factors.condense import points_needed
from pyddbp._discretize.factors.conditionals import conditional_table
from pyddbp._discretize.factors.likelihoods import DATUM_WORK, LikelihoodTable, Tabulation, tempered
from pyddbp._discretize.factors.normal_data import is_averaged
from pyddbp._discretize.lowering.factor_graph import EvidenceFactor, Factor, Variable
from pyddbp._discretize.lowering.terms import Term, variables_of
from pyddbp._graph.cliques import cell_count
from pyddbp._language.core import Aggregate, names_in
from pyddbp._laws.family_functions import Cdf, FamilyFunction
from pyddbp._propagation.potentials import Table
from pyddbp._types import Array

#: Nanoseconds of Python for one table of any size.
_OVERHEAD = 3e5
#: Measured nanoseconds for a row of a function's table, an entry of a normal's, a point read from a compound law,
#: and the transform of one severity.
_FUNCTION_WORK, _NORMAL_WORK, _READING_WORK, _SEVERITY_WORK = 70, 25, 50, 1e6
#: And for adding a branch's entry to a table.
_SUM_WORK = 3
#: Above this resolution, compound laws lengthen their lattices in step with it.
_USUAL_RESOLUTION = 64
#: A row is evaluated at four corners, for its point masses and again for its table. An inverse takes a few steps.
_VALUES_IN_A_ROW, _FORMULAS_IN_A_QUANTILE = 8, 5


class Tabulator:
    """Also keeps what the tables revealed, for the refinement loop to act on."""

    def __init__(self, grid: Grid, max_memory: int, rtol: float) -> None:
        self.grid, self._max_memory, self._rtol = grid, max_memory, rtol
        #: The log of what a density counts for beside a point mass at the same place.
        self.log_density_weight = -math.inf
        #: Whether likelihoods are tempered, and whether they are envelopes of their peaks.
        self.searching, self.wants_envelope = True, False
        self.met_invalid = self.is_mixed = self.is_faint = self.is_tempered = self.may_hide_peak = False
        self.error = 0.0
        self._extra_work: list[float] = []
        self._settled: dict[Variable, Table] = {}

    def start_round(self) -> None:
        self.is_tempered, self.may_hide_peak, self.error, self._extra_work = False, False, 0.0, []

    @property
    def extra_work(self) -> float:
        """The nanoseconds that the last round spent on quadrature points beyond one for each cell."""
        return math.fsum(self._extra_work)

    def _note(self, frame: ParentCells) -> None:
        self._extra_work.append(frame.extra_work)
        if frame.met_invalid:
            self.met_invalid = True
        if frame.error > self.error:
            self.error = frame.error

    def conditional(self, variable: Variable, parents: Mapping[int, Cells] | None = None) -> Table:
        """`parents` may stand in for the grid's cells."""
        if variable in self._settled:
            return self._settled[variable]
        grid, frame = self.grid, self.grid.frame(variable, parents)
        table = conditional_table(
            variable,
            frame,
            grid.cells[variable.index],
            lumped=grid.is_lumped(variable.index),
            atom_limit=grid.atom_limit(variable),
            max_bytes=self._max_memory / 2,
        )
        self._note(frame)
        if not any(index in grid.layouts for index in variable.scope) and not uses_template(variable):
            self._settled[variable] = table
        return table

    def log_likelihood(self, likelihoods: list[EvidenceFactor]) -> Array:
        """The sum of the tables of likelihoods that have the same parents."""
        frame = self.grid.frame(likelihoods[0])
        total, repeated = np.zeros(frame.shape), False
        data = sum(len(own.seen) if isinstance(own.seen, np.ndarray) else 1 for own in likelihoods)
        rules = Tabulation(self._rtol, self.log_density_weight, self.wants_envelope, data)
        for likelihood in likelihoods:
            found = LikelihoodTable(likelihood, frame, rules)
            total += found.table
            repeated |= found.is_at_middles
            if found.is_mixed:
                self.is_mixed = True
            if found.is_faint:
                self.is_faint = True
            if found.may_hide_peak:
                self.may_hide_peak = True
        self._note(frame)
        if self.searching and repeated and sum(cells.spreads for cells in frame.cells.values()) > 1:
            total, much = tempered(total)
            if much:
                self.is_tempered = True
        return total


def uses_template(factor: Factor) -> bool:
    return any(isinstance(branch.law, FormLaw) for branch in factor.branches)


def work_of(factor: Variable | EvidenceFactor, sizes: Mapping[int, int], resolution: float) -> float:
    """About how many nanoseconds the factor's table takes. Only ratios and orders of magnitude matter."""
    columns = sizes[factor.index] if isinstance(factor, Variable) else 1
    data = max(points_needed(factor), 1) if isinstance(factor, EvidenceFactor) else 1
    work, rows = _OVERHEAD, cell_count(factor.parents, sizes)
    for branch in factor.branches:
        work += sum([_work_of_functions(term, sizes) for term in branch.arguments if term.arguments])
        if branch.law is None:
            work += _FUNCTION_WORK * rows
        elif is_averaged(branch):
            work += _NORMAL_WORK * rows * columns
        elif isinstance(branch.law, FormLaw):
            claim = form.severity if isinstance(form := branch.law.form, Aggregate) else form
            varying = {p for k in names_in(claim) for p in branch.arguments[int(k)].variables or ()}
            severities = cell_count(varying, sizes)
            work += (COMPOUND_ROW_WORK * rows + _SEVERITY_WORK * severities) * max(resolution / _USUAL_RESOLUTION, 1)
            work += _READING_WORK * rows * columns * data
        elif len(factor.branches) > 1 and isinstance(factor, Variable):
            # A branch's law is worked out only for the parents that it names, and not for each value of a switch.
            work += (FORMULA_WORK * cell_count(variables_of(branch.arguments), sizes) + _SUM_WORK * rows) * columns
        else:
            work += rows * (FORMULA_WORK * columns if data == 1 else DATUM_WORK * data)
    return work


def _work_of_functions(term: Term, sizes: Mapping[int, int]) -> float:
    """A family's cdf or quantile costs far more than the arithmetic that a row's price allows for."""
    work = 0.0
    for part in term.schedule():
        if isinstance(part.kind, FamilyFunction):
            each = FORMULA_WORK * (1 if isinstance(part.kind, Cdf) else _FORMULAS_IN_A_QUANTILE)
            work += _VALUES_IN_A_ROW * each * cell_count(variables_of([part]), sizes)
    return work


def memory_of(factor: Variable | EvidenceFactor, sizes: Mapping[int, int]) -> float:
    """The bytes of the temporary arrays behind the factor's table."""
    rows = cell_count(factor.parents, sizes)
    if isinstance(factor, Variable) and not factor.is_deterministic:
        return 16 * rows * sizes[factor.index]
    return 56 * rows
