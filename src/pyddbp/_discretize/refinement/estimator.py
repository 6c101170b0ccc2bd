"""Turn solutions into the queried marginals, each with its error."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyddbp._discretize.cells.importance import has_exact_moments, is_read_far
from pyddbp._discretize.factors.bound_laws import NOTHING
from pyddbp._discretize.refinement.propagator import Solution
from pyddbp._discretize.refinement.readout import SECOND_ORDER, CellEstimate, CellReader, Level, extrapolated
from pyddbp._discretize.refinement.self_check import compound_error, exact_moments
from pyddbp._discretize.refinement.solver import LEAK, Solver
from pyddbp._errors import ModelError
from pyddbp._results.accuracy import count_error
from pyddbp._results.build import from_points
from pyddbp._results.marginal import Marginal

#: A chance agreement of two sequences must not count for more than smooth errors could explain: two halvings at the
#: fourth order.
_MOST_GAIN = 300


def smallest_checked(is_read_far: bool) -> float:
    """The least probability that is held to rtol. A compound sum with light tails is read further out."""
    return 1e-10 if is_read_far else 1e-4


@dataclass(slots=True)
class Refined:
    marginals: dict[str, Marginal]
    log_evidence: float
    #: Its error in the units of rtol, which the marginals of the other parts must carry too.
    evidence_error: float
    entropy_error: float = 0.0
    #: "memory", "work" or "range", if that stopped the refinement short.
    limit: str = ""


class Stage(NamedTuple):
    levels: dict[str, Level]
    log_z: float


@dataclass(slots=True)
class Halvings:
    """Solutions on cells that halve from each to the next, starting at a multiple of the base resolution."""

    base: float
    stages: list[Stage] = field(default_factory=list)

    @property
    def next_multiple(self) -> float:
        return self.base * 2.0 ** len(self.stages)

    @property
    def multiple(self) -> float:
        return self.next_multiple / 2

    def log_z(self, top: int = -1) -> float:
        return self.stages[top].log_z + (self.stages[top].log_z - self.stages[top - 1].log_z) * SECOND_ORDER


class Verdict(NamedTuple):
    estimates: dict[str, CellEstimate]
    log_z: float
    #: Like any small probability, the evidence's is allowed ten times rtol.
    log_z_error: float

    @property
    def worst(self) -> float:
        return max([self.log_z_error, *(estimate.error for estimate in self.estimates.values())])


class Estimator:
    def __init__(self, solver: Solver, labels: Mapping[str, tuple[str, ...]]) -> None:
        self._solver, self._grid, self._labels = solver, solver.grid, labels
        self._queries = solver.network.queries
        self._sources = {name: term.variables[0] for name, term in self._queries.items() if term.variables}
        has_poles = any(breakpoints.poles.size for breakpoints in self._grid.breakpoints.values())
        self._readers = {name: self._reader(name, index, has_poles) for name, index in self._sources.items()}

    def _reader(self, name: str, index: int, has_poles: bool) -> CellReader:
        term, breakpoints = self._queries[name], self._grid.breakpoints.get(index)
        smallest = smallest_checked(is_read_far(term, self._solver.network))
        return CellReader(
            term, self._labels.get(name), breakpoints.breaks if breakpoints else NOTHING, smallest, has_poles
        )

    def stage(self, solution: Solution) -> Stage:
        levels = {name: Level(self._grid.cells[index], solution.masses[index]) for name, index in self._sources.items()}
        return Stage(levels, solution.log_z)

    def find_exact_moments(self) -> None:
        for name, reader in self._readers.items():
            if reader.moments is None and has_exact_moments(self._queries[name], self._grid):
                reader.moments = exact_moments(self._sources[name], self._grid, self._solver.propagator)

    def read_directly(self, solution: Solution) -> Refined | None:
        """If no table blurs a parent's cells, the masses are exact and only the curve through them can be off."""
        solver, rtol = self._solver, self._solver.limits.rtol
        if solver.blurs(solver.has_width) or any(own.pins.size for own in self._grid.breakpoints.values()):
            return None
        if (leak := solver.leak(solution)) > 0.1 * rtol:
            return None
        law_error, estimates = solver.tables.error, {}
        self.find_exact_moments()
        for name, level in self.stage(solution).levels.items():
            estimates[name] = estimate = self._checked(name, self._readers[name].interpolated(level))
            if not level.cells.is_listed and max(estimate.error, estimate.marginal.error) > rtol:
                return None
        verdict, floor = Verdict(estimates, solution.log_z, 0.0), max(leak, law_error) if solution.sound else math.inf
        return self.finished(verdict, solver.density_correction(solution), floor)

    def verdict(self, sequence: Halvings, other: Halvings | None) -> Verdict:
        """Its own stages measure the error of the last extrapolation but one, and another sequence that of the last."""
        estimates = {}
        for name, reader in self._readers.items():
            estimate = reader.estimate([stage.levels[name] for stage in sequence.stages[-3:]], self._solver.limits.rtol)
            if other is not None:
                coarse, fine = (stage.levels[name] for stage in other.stages[-2:])
                crossed = 2 * reader.distance(estimate.marginal, extrapolated(fine, coarse, SECOND_ORDER))
                estimate = estimate._replace(error=min(estimate.error, max(crossed, estimate.error / _MOST_GAIN)))
            estimates[name] = self._checked(name, estimate)
        best = sequence.log_z()
        gaps = [abs(best - sequence.stages[-2].log_z)]
        gaps += [abs(best - sequence.log_z(-2)) / 2] if len(sequence.stages) > 2 else []
        gaps += [] if other is None else [2 * abs(best - other.log_z())]
        return Verdict(estimates, best, min(gaps) / 10)

    def _checked(self, name: str, estimate: CellEstimate) -> CellEstimate:
        found = compound_error(estimate, self._queries[name], self._grid, self._solver.propagator)
        return estimate._replace(error=max(estimate.error, found))

    def finished(self, verdict: Verdict, log_z_correction: float, floor: float) -> Refined:
        """`floor` is an error that every marginal shares."""
        marginals, network = {}, self._solver.network
        floor = max([floor, *(error() for error in network.term_errors)])
        for name, term in self._queries.items():
            if name in verdict.estimates:
                level, marginals[name], error = verdict.estimates[name]
                count_error(marginals[name], error, verdict.log_z_error, floor)
                if term.arguments and not np.isfinite(term.evaluate({self._sources[name]: level.cells.middles})).all():
                    self._solver.tables.met_invalid = True
            elif math.isfinite(term.data):
                marginals[name] = from_points(np.array([term.data]), np.ones(1), self._labels.get(name))
            else:
                raise ModelError(f"Node {name!r} is {term.data}. Check for a division by zero or the log of it.")
        if not network.likelihoods:
            return Refined(marginals, 0.0, 0.0)
        # Mass beyond the cells moves the evidence only by itself, and not by the multiple that a tail feels.
        evidence_error = max(verdict.log_z_error, self._solver.tables.error, floor / LEAK)
        return Refined(marginals, verdict.log_z + log_z_correction, evidence_error)
