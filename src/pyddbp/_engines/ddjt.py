"""DDJT and BFE: dynamic discretization with a junction tree, in which a compound sum is one more factor."""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from functools import partial

from pyddbp._discretize.cells.grid import Grid
from pyddbp._discretize.factors.tabulate import uses_template
from pyddbp._discretize.lowering.binary import Style
from pyddbp._discretize.refinement.propagator import Propagator, TablePropagator
from pyddbp._engines.coupled.propagator import CoupledPropagator
from pyddbp._engines.discretized import TYPICAL_MULTIPLE, Part, affordable, describe, plan_parts, solve_parts
from pyddbp._engines.interface import MOST_WORK, Answer, Budget, Plan, Settings
from pyddbp._errors import ResourceLimitError
from pyddbp._language.core import Definitions, Form, Member, names_in
from pyddbp._language.question import Question
from pyddbp._program.preparing import prepare
from pyddbp._program.pruning import informed, prune
from pyddbp._propagation.exact import JunctionTree
from pyddbp._results.marginal import Marginal

#: Without evidence or loops, a network this large is solved in one pass that keeps no table.
_LARGE = 150
#: A node is worth solving apart if it needs no more than this share of the question's nodes.
_SMALL_SHARE = 0.7
#: Of the nodes that are solved apart, this many may have parents. Those without cost next to nothing.
_MOST_WITH_PARENTS = 6
#: The lines for one node take about as long as a junction tree of this price, or this many times longer with evidence.
_LINES_WORK, _BACKWARDS = 1e8, 8
#: And this many times longer for a node of few values, such as ruin, where cells need no fine curve and lines do.
_FEW_VALUES = 10
#: A tree that looked the quicker is given this many times the lines' work, before they take over.
_PATIENCE = 10
#: No tree is quick with more members than this under one matrix, and lowering them only to find that out is not either.
_MOST_MEMBERS = 3
#: The work for a form inside a compound sum, or for a second try at a node; and the most nodes that each get so much.
_SMALL_WORK, _MOST_RETRIED = MOST_WORK / 10, 4


def plan(question: Question, method: str, settings: Settings) -> Plan | None:
    parts = _parts(question, settings)
    if method == "auto" and not affordable(parts, settings):
        return None
    return _plan_on(parts, question, method, settings)


def plan_if_quick(question: Question, method: str, settings: Settings) -> Plan | None:
    """For a question that the sampler's lines could answer too."""
    joints = Counter(form.joint for form in question.definitions.nodes.values() if type(form) is Member)
    if any(joint.matrix is not None and count > _MOST_MEMBERS for joint, count in joints.items()):
        return None
    parts = _parts(question, settings)
    # Where a node may have no variance, lines are slow and a tree is not.
    tails = [min(term.domain.tails) for part in parts for term in part.grid.network.queries.values()]
    if any(0 < tail <= 2 for tail in tails) and affordable(parts, settings):
        return _plan_on(parts, question, method, settings)
    rival = _LINES_WORK * len(question.query) * (_BACKWARDS if question.evidence else 1)
    if all(term.domain.values is not None for part in parts for term in part.grid.network.queries.values()):
        rival *= _FEW_VALUES
    prices = [part.price() for part in parts]
    # Tables of more continuous variables than a sum and its two terms have cost far more than their price.
    widths = (len(part.grid.breakpoints.keys() & set(price.widest)) for part, price in zip(parts, prices, strict=True))
    if (
        sum(price.nanoseconds for price in prices) > rival
        or max(widths, default=0) > 3
        or not affordable(parts, settings)
    ):
        return None
    share = min(_PATIENCE * rival / settings.budget.total, 1.0)
    return _plan_on(parts, question, method, replace(settings, budget=settings.budget.part(share)))


def _plan_on(parts: list[Part], question: Question, method: str, settings: Settings) -> Plan:
    is_auto = method == "auto"
    if is_auto:
        method = "bfe" if any(uses_template(f) for part in parts for f in part.grid.network.factors()) else "ddjt"

    def run() -> Answer:
        found = solve_parts(method, parts, question, settings, solve_form)
        short = tuple(name for name, error in found.errors().items() if error > settings.rtol)
        fresh = replace(settings, budget=Budget(_SMALL_WORK * min(len(short), _MOST_RETRIED), settings.budget))
        apart = plan_apart(replace(question, query=short), "auto", fresh) if short and is_auto else None
        for name, marginal in again.marginals.items() if apart and (again := apart.run()) else ():
            found.marginals[name] = min(found.marginals[name], marginal, key=lambda own: own.error)
        return found

    reason = "an exact junction tree fits the budgets of memory and time"
    return Plan(method, reason, run, partial(describe, parts, settings))


def plan_apart(question: Question, method: str, settings: Settings) -> Plan | None:
    """A node may be out of reach only because a hard node downstream was asked for with it."""
    nodes = question.definitions.nodes
    most = _SMALL_SHARE * len(nodes)
    if len(informed(question)) > most:
        return None
    roots = [name for name in question.query if not names_in(nodes[name])]
    others = [name for name in question.query if names_in(nodes[name])][:_MOST_WITH_PARENTS]
    alone = [prune(replace(question, query=(name,))) for name in roots + others]
    if not (small := [prepare(own, method) for own in alone if len(own.definitions.nodes) <= most]):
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
    name, settings = "one claim", Settings(rtol, budget=Budget(_SMALL_WORK))
    question = Question(Definitions({name: form}), (name,))
    return solve_parts("ddjt", _parts(question, settings), question, settings, solve_form).marginals[name]


def _parts(question: Question, settings: Settings) -> list[Part]:
    def propagator_for(grid: Grid) -> Propagator:
        network = grid.network
        if len(grid.breakpoints) > _LARGE and not network.likelihoods and network.is_polytree:
            return CoupledPropagator(grid, settings.progress)
        return TablePropagator(network, grid.sizes(TYPICAL_MULTIPLE), JunctionTree, settings.threads)

    return plan_parts(question, settings, propagator_for, Style.EXACT, solve_form)
