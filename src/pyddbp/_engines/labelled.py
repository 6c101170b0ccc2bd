"""Networks that are nothing but conditional tables. They need no cells, so their tables go straight to the graph."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from pyddbp._engines.interface import Answer, Plan, Settings, describe_memory
from pyddbp._errors import impossible_evidence, over_budget
from pyddbp._language.core import Lookup, Ref
from pyddbp._language.question import Exactly, Question, weights_at
from pyddbp._propagation.exact import JunctionTree
from pyddbp._propagation.loopy import JoinGraph
from pyddbp._propagation.potentials import Dense
from pyddbp._results.build import from_labels, from_points

#: A plan with more operations than this would take minutes.
_MOST_OPERATIONS = 1e11
#: Regions of labelled variables keep their parents' dependence by growing, up to this many cells.
REGION_SIZE = 4096
_ALL = slice(None)


def plan(question: Question, method: str, settings: Settings) -> Plan | None:
    on_regions = method in ("ddbp", "trc")
    make_graph = partial(JoinGraph, region_size=0 if method == "trc" else REGION_SIZE) if on_regions else JunctionTree
    network = TableNetwork.of(question, make_graph)
    if network is None or (method == "auto" and not network.fits(settings)):
        return None
    is_exact, name = not on_regions or network.graph.exact, "ddjt" if method == "auto" else method
    return Plan(
        name,
        "an exact junction tree fits the budgets of memory and time",
        partial(network.solve, name, settings),
        partial(network.describe, settings),
        needs_audit=not is_exact,
        is_exact=is_exact,
    )


class TableNetwork:
    """The tables of a question, cut down to the observed states."""

    def __init__(self, question: Question) -> None:
        self._question = question
        self._forms: dict[str, Lookup] = {}
        self._variables: dict[str, int] = {}
        self._seen: dict[str, int] = {}
        self._sizes: list[int] = []
        self._tables: list[Dense] = []
        self.graph: Any = None

    @classmethod
    def of(cls, question: Question, make_graph: Callable[..., Any]) -> TableNetwork | None:
        """None if the question needs more than tables."""
        nodes: Mapping[str, Any] = question.definitions.nodes
        if question.definitions.observations or set(map(type, nodes.values())) != {Lookup}:
            return None
        network = cls(question)
        if not all(map(network._add, nodes, nodes.values())):
            return None
        network.graph = make_graph([table.scope for table in network._tables], network._sizes)
        return network

    def _add(self, name: str, form: Lookup) -> bool:
        finding, variables, seen = self._question.evidence.get(name), self._variables, self._seen
        names = []
        for parent, keys in zip(form.parents, form.keys, strict=True):
            if type(parent) is not Ref or self._forms[parent.name].values != keys or parent.name in names:
                return False
            names.append(parent.name)
        names.append(name)
        self._forms[name], values = form, form.probabilities
        if isinstance(finding, Exactly):
            if finding.value not in form.values:
                raise impossible_evidence([name])
            seen[name] = form.values.index(finding.value)
        else:
            variables[name] = len(self._sizes)
            self._sizes.append(len(form.values))
            if finding is not None:
                values = values * weights_at(np.array(form.values), finding)
        if not seen.keys().isdisjoint(names):
            values = np.array(values[tuple([seen.get(own, _ALL) for own in names])])
            names = [own for own in names if own not in seen]
        self._tables.append(Dense(tuple(map(variables.__getitem__, names)), values))
        return True

    @cached_property
    def cost(self) -> Any:
        return self.graph.cost(self._sizes)

    def fits(self, settings: Settings) -> bool:
        cost = self.cost
        return bool(cost.memory <= settings.max_memory and cost.operations <= _MOST_OPERATIONS)

    def describe(self, settings: Settings) -> list[str]:
        cost = self.cost
        return [
            f"Largest table: {len(cost.widest)} variables.",
            f"Cost: {cost.operations:.2g} operations and {describe_memory(cost.memory, settings)}.",
        ]

    def solve(self, method: str, settings: Settings) -> Answer:
        if not self.fits(settings):
            cost, names = self.cost, list(self._variables)
            raise over_budget(cost.memory, settings.max_memory, [names[variable] for variable in cost.widest])
        question, variables = self._question, self._variables
        wanted = [(variables[name],) for name in question.query if name in variables]
        beliefs = self.graph.propagate(self._tables, self._sizes, wanted, threads=settings.threads)
        if not math.isfinite(beliefs.log_z):
            raise impossible_evidence(list(question.evidence))
        found, labels, marginals = iter(beliefs.marginals), question.definitions.labels, {}
        for name in question.query:
            values = self._forms[name].values
            masses = next(found) if name in variables else np.eye(1, len(values), self._seen[name])[0]
            if name in labels and values == _positions(len(labels[name])):
                marginals[name] = from_labels(labels[name], masses)
            else:
                marginals[name] = from_points(np.array(values), masses, labels.get(name))
        diagnostics = {"variables": len(variables), "discrepancy": getattr(beliefs, "discrepancy", 0.0)}
        return Answer(method, marginals, beliefs.log_z if question.evidence else 0.0, diagnostics)


@cache
def _positions(count: int) -> tuple[int, ...]:
    return tuple(range(count))
