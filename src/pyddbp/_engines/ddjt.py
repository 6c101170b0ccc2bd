"""DDJT and BFE: dynamic discretization with a junction tree, in which a compound sum is one more factor."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial

from pyddbp._discretize.cells.grid import Grid
from pyddbp._discretize.factors.tabulate import uses_template
from pyddbp._discretize.lowering.binary import Style
from pyddbp._discretize.refinement.propagator import Propagator, TablePropagator
from pyddbp._engines.coupled.propagator import CoupledPropagator
from pyddbp._engines.discretized import TYPICAL_MULTIPLE, Part, affordable, describe, plan_parts, solve_parts
from pyddbp._engines.interface import Answer, Budget, Plan, Settings
from pyddbp._errors import ResourceLimitError
from pyddbp._language.core import Definitions, Form, names_in
from pyddbp._language.question import Question
from pyddbp._program.preparing import prepare
from pyddbp._program.pruning import informed
from pyddbp._propagation.exact import JunctionTree
from pyddbp._results.marginal import Marginal

#: Without evidence or loops, a network this large is solved in one pass that keeps no table.
_LARGE = 150
#: A node is worth solving apart if it needs no more than this share of the question's nodes.
_SMALL_SHARE = 0.7
#: Of the nodes that are solved apart, this many may have parents. Those without cost next to nothing.
_MOST_WITH_PARENTS = 6
#: The work for a form inside a compound sum, in nominal nanoseconds: a tenth of a question's.
_WORK_FOR_A_FORM = 2e9


def plan(question: Question, method: str, settings: Settings) -> Plan | None:
    parts = _parts(question, settings)
    if method == "auto":
        if not affordable(parts, settings):
            return None
        method = "bfe" if any(uses_template(f) for part in parts for f in part.grid.network.factors()) else "ddjt"
    return Plan(
        method,
        "an exact junction tree fits the budgets of memory and time",
        partial(solve_parts, method, parts, question, settings),
        partial(describe, parts, settings),
    )


def plan_apart(question: Question, method: str, settings: Settings) -> Plan | None:
    """A node may be out of reach only because a hard node downstream was asked for with it."""
    nodes = question.definitions.nodes
    most = _SMALL_SHARE * len(nodes)
    if len(question.query) < 2 or len(informed(question)) > most:
        return None
    roots = [name for name in question.query if not names_in(nodes[name])]
    others = [name for name in question.query if names_in(nodes[name])][:_MOST_WITH_PARENTS]
    alone = [prepare(replace(question, query=(name,)), method) for name in roots + others]
    if not (small := [own for own in alone if len(own.definitions.nodes) <= most]):
        return None

    def run() -> Answer | None:
        found = None
        for own in small:
            with suppress(ResourceLimitError):
                if (planned := plan(own, method, settings)) and (latest := planned.run()):
                    latest.marginals |= found.marginals if found else {}
                    found = latest
        return found

    return Plan("ddjt", "some nodes need only a small part of the model", run)


def solve_form(form: Form, rtol: float) -> Marginal:
    """The distribution of a form without names, for compound laws that cannot reduce their severity themselves."""
    name, settings = "one claim", Settings(rtol, budget=Budget(_WORK_FOR_A_FORM))
    question = Question(Definitions({name: form}), (name,))
    return solve_parts("ddjt", _parts(question, settings), question, settings).marginals[name]


def _parts(question: Question, settings: Settings) -> list[Part]:
    def propagator_for(grid: Grid) -> Propagator:
        network = grid.network
        if len(grid.marks) > _LARGE and not network.likelihoods and network.is_polytree:
            return CoupledPropagator(grid, settings.progress)
        return TablePropagator(network, grid.sizes(TYPICAL_MULTIPLE), JunctionTree, settings.threads)

    return plan_parts(question, settings, propagator_for, Style.EXACT, solve_form)
