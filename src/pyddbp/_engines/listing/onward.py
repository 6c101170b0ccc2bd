"""Nodes that are computed from a total whose claims have a continuous cause: a tranche of a loan book, say.

Where the causes reach them through that total alone, it is listed first, and its marginal then stands in for it.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import count

from pyddbp._engines import ddjt
from pyddbp._engines.interface import Answer, Plan, Settings
from pyddbp._engines.listing import engine
from pyddbp._engines.listing.continuous import COMPOUNDS, has_causes, quadrature_for
from pyddbp._language.core import Call, Form, Number, Ref, Total, kinds_in, with_children
from pyddbp._language.question import Question
from pyddbp._program.merging import with_nodes
from pyddbp._program.pruning import ancestors, prune
from pyddbp._results.accuracy import RARE, count_error
from pyddbp._results.build import as_form


def plan_onward(question: Question, method: str, settings: Settings) -> Plan | None:
    if COMPOUNDS.isdisjoint(kinds_in(question.definitions)):
        return None
    return _through_total(question, method, settings) or _totals_alone(question, method, settings)


def _totals_alone(question: Question, method: str, settings: Settings) -> Plan | None:
    """Cells are slow for these, and cannot follow a list's jagged total. Later routes will take the other nodes."""
    nodes = question.definitions.nodes
    totals = tuple(name for name in question.query if type(nodes[name]) is Total or has_causes(nodes[name]))
    if not 0 < len(totals) < len(question.query):
        return None
    alone = prune(replace(question, query=totals))
    is_worth_it = any(type(nodes[name]) is Total for name in totals) or quadrature_for(alone)[1].rules
    return engine.plan(alone, method, settings) if is_worth_it else None


def _through_total(question: Question, method: str, settings: Settings) -> Plan | None:
    named, totals = _with_totals_named(question)
    totals = [name for name in totals if name not in question.evidence]
    if len(totals) != 1 or not quadrature_for(named)[1].rules:
        return None
    (total,), definitions = totals, named.definitions
    later = tuple(name for name in question.query if name != total and total in ancestors(definitions, [name]))
    rest = prune(replace(with_nodes(named, {**definitions.nodes, total: Number(0.0)}), query=later, evidence={}))
    earlier = prune(replace(named, query=(total, *(name for name in question.query if name not in (total, *later)))))
    if not later or earlier.definitions.nodes.keys() & rest.definitions.nodes.keys() != {total}:
        return None
    # An error in a small probability of the total is one in the mean of a high layer.
    if (first := engine.plan(earlier, method, replace(settings, rtol=settings.rtol / RARE))) is None:
        return None

    def run() -> Answer | None:
        if (found := first.run()) is None:
            return None
        marginal = found.marginals[total]
        second = ddjt.plan(with_nodes(rest, {**rest.definitions.nodes, total: as_form(marginal)}), method, settings)
        for name, own in (onward.marginals if second and (onward := second.run()) else {}).items():
            found.marginals[name] = count_error(own, RARE * marginal.error)
        found.marginals = {name: own for name, own in found.marginals.items() if name in question.query}
        return found

    return Plan("bfe", f"{first.reason}; what follows from the total is solved from its marginal", run, first.describe)


def _with_totals_named(question: Question) -> tuple[Question, list[str]]:
    """Give a node to each total with causes in its claims that lies inside a formula. Also name all such totals."""
    nodes: dict[str, Form] = {}
    totals, numbers = [], count()

    def lifted(form: Form) -> Form:
        if not has_causes(form):
            return with_children(form, lifted) if type(form) is Call else form
        fresh = next(new for number in numbers if (new := f"{name} (total {number})") not in question.definitions.nodes)
        nodes[fresh] = form
        totals.append(fresh)
        return Ref(fresh)

    for name, form in question.definitions.nodes.items():
        totals += [name] * has_causes(form)
        nodes[name] = lifted(form) if type(form) is Call else form
    return with_nodes(question, nodes) if totals else question, totals
