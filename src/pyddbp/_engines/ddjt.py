"""DDJT and BFE: dynamic discretization with a junction tree, in which a compound sum is one more factor."""

from __future__ import annotations

from pyddbp._discretize.cells.grid import Grid
from pyddbp._discretize.lowering.binary import Style
from pyddbp._discretize.refinement.propagator import Propagator, TablePropagator
from pyddbp._engines.coupled.propagator import CoupledPropagator
from pyddbp._engines.discretized import TYPICAL_MULTIPLE, Part, plan_parts
from pyddbp._engines.interface import Settings
from pyddbp._language.question import Question
from pyddbp._propagation.exact import JunctionTree

#: Without evidence or loops, a network this large is solved in one pass that keeps no table.
_LARGE = 150


def plan(question: Question, settings: Settings) -> list[Part]:
    def propagator_for(grid: Grid) -> Propagator:
        network = grid.network
        if len(grid.marks) > _LARGE and not network.likelihoods and network.is_polytree:
            return CoupledPropagator(grid, settings.progress)
        return TablePropagator(network, grid.sizes(TYPICAL_MULTIPLE), JunctionTree, settings.threads)

    return plan_parts(question, settings, propagator_for, Style.EXACT)
