"""DDBP and TRC: dynamic discretization with propagation on small regions, in polynomial time."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import numpy as np

from pyddbp._discretize.cells.grid import Grid
from pyddbp._discretize.cells.partition import Cells
from pyddbp._discretize.factors.bound_laws import family_name
from pyddbp._discretize.factors.conditionals import cell_of
from pyddbp._discretize.factors.tabulate import Tabulator
from pyddbp._discretize.lowering.binary import Style
from pyddbp._discretize.lowering.factor_graph import Branch
from pyddbp._discretize.refinement.propagator import Propagator, Solution, TablePropagator
from pyddbp._engines.coupled.propagator import CoupledPropagator
from pyddbp._engines.ddjt import solve_form
from pyddbp._engines.discretized import TYPICAL_MULTIPLE, Part, affordable, describe, plan_parts, solve_parts
from pyddbp._engines.interface import Plan, Settings
from pyddbp._engines.labelled import REGION_SIZE
from pyddbp._graph.joins import family_graph, has_loop
from pyddbp._graph.triplets import ONE_REGION
from pyddbp._language.question import Exactly, Question
from pyddbp._propagation.exact import JunctionTree
from pyddbp._propagation.loopy import JoinGraph
from pyddbp._propagation.potentials import Dense

#: The discrepancy between two sweeps at which messages have settled.
DISCREPANCY = 1e-7


def plan(question: Question, method: str, settings: Settings) -> Plan | None:
    """For "auto", only where the regions lose nothing: an audit costs as much as the sampler's own answer."""
    parts = _parts(question, settings, as_published=method == "trc")
    needs_audit = not all(map(is_exact, parts))
    if method == "auto":
        if needs_audit or any(part.price(4).nanoseconds > settings.budget.left for part in parts):
            return None
        if all(type(part.propagator) is TablePropagator for part in parts):
            return None
        method = "ddbp"
    return Plan(
        method,
        "an exact junction tree would pass the budget of memory or time",
        partial(solve_parts, method, parts, question, settings, solve_form),
        partial(describe, parts, settings),
        needs_audit=needs_audit,
    )


def _parts(question: Question, settings: Settings, as_published: bool) -> list[Part]:
    def propagator_for(grid: Grid) -> Propagator:
        network, sizes = grid.network, grid.sizes(TYPICAL_MULTIPLE)
        few = len({variable.node for variable in network.variables.values()}) <= ONE_REGION
        if few or not has_loop(family_graph([factor.scope for factor in network.factors() if factor.scope])[1]):
            exact = TablePropagator(network, sizes, JunctionTree, settings.threads)
            if affordable([Part(grid, exact)], settings):
                return exact
        if as_published or not grid.breakpoints:
            make_graph = partial(JoinGraph, region_size=0 if as_published else REGION_SIZE)
            return LoopyPropagator(network, sizes, make_graph, settings.threads)
        return CoupledPropagator(grid, settings.progress)

    return plan_parts(
        question, settings, propagator_for, Style.PUBLISHED if as_published else Style.COUPLED, solve_form
    )


class LoopyPropagator(TablePropagator):
    """Two-way messages on a join graph. Each round of refinement starts from the last round's messages."""

    _messages: Any = None
    _carry: dict[int, Any] | None = None
    _last_cells: dict[int, Cells] | None = None

    def solve(self, tables: Tabulator) -> Solution | None:
        cells, last = dict(tables.grid.cells), self._last_cells
        if last is not None:
            moved = [index for index in self._local if last[index] is not cells[index]]
            self._carry = {self._local[index]: cell_of(cells[index].middles, last[index]) for index in moved}
        self._last_cells = cells
        solution = super().solve(tables)
        if solution is None:
            self._messages = None
        return solution

    def _propagate(self, wanted: Sequence[tuple[int, ...]], extra: Collection[Dense]) -> Any:
        beliefs = self.graph.propagate(
            self._tables,
            self._sizes,
            [self._localised(scope) for scope in wanted],
            threads=self._threads,
            tolerance=DISCREPANCY,
            start=self._messages,
            carry=self._carry,
        )
        self._messages, self._carry = beliefs.messages, None
        return beliefs

    def _has_settled(self, beliefs: Any) -> bool:
        return bool(beliefs.discrepancy <= 10 * DISCREPANCY)

    def tilted(self, variable: int, weights: Any) -> dict[int, Any]:
        return {}


def is_exact(part: Part) -> bool:
    """Whether refinement alone can make the part's answer right, so that it needs no audit."""
    network = part.grid.network
    if isinstance(part.propagator, LoopyPropagator):
        return bool(part.propagator.graph.exact)
    if isinstance(part.propagator, TablePropagator):
        return True
    if not network.likelihoods and network.is_polytree:
        return True
    seen_exactly = all(isinstance(seen.seen, Exactly | np.ndarray) for seen in network.likelihoods)
    return seen_exactly and all(len(f.branches) == 1 and _is_linear_gaussian(f.branches[0]) for f in network.factors())


def _is_linear_gaussian(branch: Branch) -> bool:
    if branch.law is not None and not (family_name(branch.law) == "Normal" and branch.arguments[1].is_constant):
        return False
    return branch.arguments[0].is_linear
