"""One network's grid, tables and propagator, solved within a budget."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from pyddbp._discretize.cells.grid import Grid
from pyddbp._discretize.cells.importance import beliefs_to_follow, lost_moments
from pyddbp._discretize.cells.partition import BASE_CELLS, Layout
from pyddbp._discretize.cells.remesh import LayoutFit
from pyddbp._discretize.cells.seeding import USUAL_REACH
from pyddbp._discretize.factors.likelihoods import FAINT
from pyddbp._discretize.factors.tabulate import Tabulator, uses_template
from pyddbp._discretize.refinement.propagator import Price, Propagator, Solution
from pyddbp._errors import ModelError, ResourceLimitError, impossible_evidence, over_budget
from pyddbp._language.question import Exactly
from pyddbp._types import Array

#: The normal scores to which the first cells are widened in turn. The last is where floats end.
_REACHES = (USUAL_REACH, 13.0, 24.0, 37.0)
#: Beside a point mass, a density counts for so little that it decides only where the point masses are impossible.
_LOG_DENSITY_WEIGHT = -60.0
#: The error, in the units of rtol, of each unit of mass beyond the cells. It is ten times what a probability of
#: 1e-4 would suffer, since moments may suffer more.
LEAK = 1e4
#: The most cells of one variable that one restart isolates, since each gets cells of its own.
_MOST_PEAKS = 8


@dataclass(frozen=True, slots=True)
class Limits:
    rtol: float
    max_memory: int
    #: The price of all halvings together. Prices are counted, not timed, so answers repeat.
    nanoseconds: float
    progress: Callable[[str, float], None]


class Solver:
    def __init__(self, grid: Grid, propagator: Propagator, limits: Limits) -> None:
        self.grid, self.propagator, self.limits = grid, propagator, limits
        self.network = grid.network
        self.tables = Tabulator(grid, limits.max_memory, limits.rtol)
        self.has_compound = any(map(uses_template, self.network.factors()))
        #: Whether a cell has ever been wide enough to hide a peak.
        self._has_peaks = False
        self.rounds = 0
        #: The price of the halvings so far.
        self.spent = 0.0

    def price(self, multiple: float) -> Price:
        price = self.propagator.price(self.grid.sizes(multiple), BASE_CELLS * multiple)
        # Quadrature over narrow laws costs more than the sizes of the tables suggest.
        return price._replace(
            nanoseconds=price.nanoseconds + self.tables.extra_work * (multiple / self.grid.multiple) ** 2
        )

    def fits(self, price: Price) -> bool:
        return price.memory <= self.limits.max_memory and self.spent + price.nanoseconds <= self.limits.nanoseconds

    def require_room(self, multiple: float) -> Price:
        price, limits = self.price(multiple), self.limits
        if price.memory > limits.max_memory or price.nanoseconds > 3 * limits.nanoseconds:
            raise over_budget(price.memory, limits.max_memory, [self.network.variables[v].node for v in price.widest])
        return price

    def blurs(self, has_width: Callable[[int], bool]) -> bool:
        """Whether any table depends on the width of a parent's cells. Bounds of evidence lie on edges, and do not."""
        factors = [*self.network.variables.values(), *(own for own in self.network.likelihoods if own.seen is not None)]
        return any(has_width(parent) for factor in factors for parent in factor.parents)

    def has_width(self, index: int) -> bool:
        return self.grid.cells[index].spreads

    def _attempt(self) -> Solution | None:
        self.rounds += 1
        self.tables.start_round()
        return self.propagator.solve(self.tables)

    def solve_first(self, multiple: float) -> Solution:
        """Widen the first cells until the evidence has some probability on them."""
        grid, tables = self.grid, self.tables
        can_widen = (grid.breakpoints or self.has_compound) and self.network.likelihoods
        for tables.log_density_weight in (-math.inf, _LOG_DENSITY_WEIGHT):
            for reach in _REACHES if can_widen else _REACHES[:1]:
                grid.deep, grid.multiple = reach > USUAL_REACH, multiple
                self.propagator.seed(tables, reach)
                self.require_room(multiple)
                solution = self._attempt()
                if solution is not None and not self._is_too_faint(solution):
                    return solution
            if not tables.is_mixed:
                break
        raise self._no_answer()

    def solve(self) -> Solution:
        solution = self._attempt()
        if solution is not None and self._is_too_faint(solution):
            self.grid.deep = True
            solution = self._attempt()
        if solution is None:
            raise self._lost_evidence() or self._no_answer()
        return solution

    def _lost_evidence(self) -> Exception | None:
        """Two level sets can meet in a single point, and cells that close in on it at last fall between them."""
        exact = [seen for seen in self.network.likelihoods if seen.is_deterministic and isinstance(seen.seen, Exactly)]
        if len(exact) < 2 or all(len(seen.parents) < 2 for seen in exact):
            return None
        return ResourceLimitError(
            f"The evidence on {exact[0].node!r} and {exact[1].node!r} leaves less room than cells can resolve. "
            "Observe their parents directly, or use method='sample'."
        )

    def _is_too_faint(self, solution: Solution) -> bool:
        """Whether the evidence is rare enough for a compound law's rounding noise to pass for it."""
        rare = self.tables.is_faint or solution.surprise < math.log(FAINT)
        return rare and self.has_compound and not self.grid.deep

    def _no_answer(self) -> Exception:
        if self.network.likelihoods:
            return impossible_evidence(likelihood.node for likelihood in self.network.likelihoods)
        last = list(self.network.variables.values())[-1].node
        return ModelError(f"Node {last!r}, or one that it names, has no valid value. Check its parameters.")

    def remesh(self, solution: Solution) -> tuple[dict[int, Layout], list[LayoutFit]]:
        beliefs = beliefs_to_follow(self.grid, self.propagator, solution, self.limits.rtol, self._has_peaks)
        return self.grid.remesh(beliefs)

    def density_correction(self, solution: Solution) -> float:
        """What to add to log_z to give densities their true weight. How log_z moves with that weight counts them."""
        tables = self.tables
        if tables.log_density_weight == -math.inf:
            return 0.0
        tables.log_density_weight -= 10
        densities = round((solution.log_z - self.solve().log_z) / 10)
        tables.log_density_weight += 10
        return -densities * tables.log_density_weight

    def with_hidden_peaks(self, solution: Solution) -> Solution:
        """Given the last solution, the posterior if every peak that a cell may hide is there."""
        tables = self.tables
        if solution.plain or not tables.may_hide_peak:
            return solution
        self._has_peaks = tables.wants_envelope = True
        envelope = self.solve()
        tables.wants_envelope, envelope.plain = False, solution
        return envelope

    def hidden_errors(self, envelope: Solution) -> dict[int, Array]:
        """For each cell of a likelihood's parent, the error in the units of rtol if it does hide a peak."""
        if envelope.plain is None:
            return {}
        errors, seen = {}, {parent for likelihood in self.network.likelihoods for parent in likelihood.parents}
        for index in seen.intersection(self.grid.layouts):
            cells, masses = self.grid.cells[index], envelope.plain.masses[index]
            squares = np.square(cells.middles - masses @ cells.middles)
            hidden = np.maximum(envelope.masses[index] - masses * envelope.plain_share, 0.0)
            # Far away, even a slight mass moves the standard deviation.
            errors[index] = (hidden * np.fmax(LEAK, 0.5 * squares / (masses @ squares)))[: cells.intervals]
        return errors

    def isolate_peaks(self, errors: Mapping[int, Array]) -> None:
        """Keep the edges of the cells that may hide the most, so that every later cut divides those cells further."""
        for index, own in errors.items():
            edges, worst = self.grid.cells[index].edges, own.argsort()[-_MOST_PEAKS:]
            worst = worst[own[worst] > self.limits.rtol / _MOST_PEAKS]
            self.grid.add_breaks(index, np.union1d(edges[worst], edges[worst + 1]))

    def leak(self, solution: Solution) -> float:
        """The error, in the units of rtol, that mass beyond the cells could cause."""
        grid = self.grid
        beyond = [
            masses[end] * grid.cells[index].guard_factor(side, grid.is_lumped(index))
            for index, masses in solution.masses.items()
            for side, end in enumerate((0, grid.cells[index].intervals - 1))
            if grid.cells[index].guards[side]
        ]
        return LEAK * float(max(beyond, default=0.0)) + lost_moments(grid, self.propagator, solution)

    @property
    def is_out_of_range(self) -> bool:
        """Whether some tail goes on past the range of floats, where no cells can follow it."""
        return any(own.guards[side] and not own.can_extend(side) for own in self.grid.cells.values() for side in (0, 1))
