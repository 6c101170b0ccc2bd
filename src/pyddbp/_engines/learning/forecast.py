"""Hand the nodes that follow from a fit to the other routes, as models without evidence."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace

from pyddbp._engines.interface import Budget, Settings
from pyddbp._engines.learning.fit import HIDDEN, Fit
from pyddbp._engines.learning.row_nodes import as_nodes
from pyddbp._engines.learning.scenarios import MOST_CAUSES, claim_of, totals_in, with_scenarios
from pyddbp._engines.learning.solver import FitSolver
from pyddbp._engines.learning.thinning import POINTS, scores_of, thinned
from pyddbp._engines.stages import SHARE, Ask
from pyddbp._errors import ResourceLimitError, Unsuited
from pyddbp._language import core
from pyddbp._language.core import Aggregate, Call, Definitions, Form, Ref, Total, names_in
from pyddbp._language.printing import listing
from pyddbp._language.question import Question
from pyddbp._program.lists import inline_lists
from pyddbp._program.pruning import informed
from pyddbp._results.accuracy import count_error, discrepancy
from pyddbp._results.build import as_form
from pyddbp._results.marginal import Marginal
from pyddbp._traversal import post_order

#: Rows with less than this share of the weight are left out at the first level. Each level keeps a tenth of that.
_FAINT = 1e-9
#: Nominal nanoseconds: for all the levels of one forecast, and for one scenario of a compound sum.
_MOST_WORK, _SCENARIO_COST = 4e9, 4e6
#: The parts' rows multiply before they are thinned together. By their number, the finest level that each may keep.
_FINEST_BY_PARTS = {1: 3, 2: 2}
#: One more level is tried, whatever it costs, if the gap would come this near to rtol by falling as it last did.
_LEEWAY = 10.0
#: The accuracy that is still worth having in an answer that is sure to be flagged.
_ROUGH = 0.03


class Forecasts:
    """`solvers` has the solver of each unknown's part."""

    def __init__(
        self, fit: Fit, solvers: Mapping[str, FitSolver], question: Question, forward: Ask, settings: Settings
    ) -> None:
        self._nodes, self._unknowns, self._solvers = dict(fit.nodes), fit.unknowns, solvers
        self._labels, self._forward, self._settings = question.definitions.labels, forward, settings
        #: With the conjugate unknowns, which have become nodes.
        self._fitted = informed(question) | fit.unknowns.keys()
        self._mixed: dict[tuple[str, int], Marginal] = {}

    def give_up(self) -> None:
        self._settings = replace(self._settings, rtol=max(self._settings.rtol, _ROUGH))

    def from_roots(self, name: str, nodes: Mapping[str, Form], roots: Mapping[str, Marginal]) -> Marginal:
        """A node that depends on the fit only through independent quantities, whose marginals are known."""
        if isinstance(form := nodes[name], Ref) and form.name in roots:
            return copy(roots[form.name])
        drawn = {root: as_form(marginal) for root, marginal in roots.items()}
        settings = replace(self._settings, rtol=SHARE * self._settings.rtol)
        found = self._solved([name], {**drawn, **nodes}, settings)[name]
        return count_error(found, math.hypot(found.error, max((own.error for own in roots.values()), default=0.0)))

    def from_rows(self, names: Sequence[str]) -> dict[str, Marginal]:
        """Hidden nodes pick rows of the rules. A node that no route takes is left out."""
        found: dict[str, Marginal] = {}
        exact = [name for name in names if self._is_exact(name)]
        with suppress(Unsuited, ResourceLimitError):
            found |= self._solved(exact, self._model(exact, 0, False), self._settings) if exact else {}
        for name in [name for name in names if name not in exact]:
            with suppress(Unsuited, ResourceLimitError):
                self._refine(name, found)
        return found

    def has_totals(self, names: Sequence[str]) -> bool:
        return bool(totals_in(_needed(names, self._nodes).values()))

    def obstacle(self, names: Sequence[str]) -> str:
        """What makes these forecasts hard, as a sentence."""
        causes = dict.fromkeys(
            self._unknowns[name].node if name in self._unknowns else name
            for name in _reached(names, self._nodes)
            if name in self._fitted
        )
        return (
            f"The forecast needs {listing(list(causes))} together, so it is solved for many sets of their values, and "
            "more sets or finer cells would be too dear. Raise rtol, or ask for the forecast's terms one by one."
        )

    def _is_exact(self, name: str) -> bool:
        """Whether its model needs no rule. Fitted claims get scenarios even so, which are far cheaper than cells."""
        claims = map(claim_of, totals_in(_needed([name], self._nodes).values()))
        causes = _reached([own for claim in claims for own in names_in(claim)], self._nodes)
        return self._fitted.isdisjoint(causes) and all(solver.is_exact for solver in self._parts([name]))

    def _refine(self, name: str, found: dict[str, Marginal]) -> None:
        """Try finer rules until two agree."""
        budget = Budget(min(_MOST_WORK, self._settings.budget.left), self._settings.budget)
        cut, doubt = self._cut_at_totals(name), max((own.doubt for own in self._parts([name])), default=0.0)
        gap = math.inf
        for level in range(len(POINTS)):
            start, rtol, before = budget.spent, self._settings.rtol, gap
            roots = {root: self._mixture(root, level, budget) for root in (cut[1] if cut else [name])}
            marginal = self.from_roots(name, cut[0], roots) if cut else copy(roots[name])
            gap = discrepancy(marginal, found[name]) if level else math.inf
            # A finer rule cannot mend what the route itself left.
            is_done = gap <= max(rtol, 2 * marginal.error)
            is_near = gap**2 < _LEEWAY * rtol * before < math.inf and self._settings.budget.left > 0
            is_done |= level > 0 and 2 * (budget.spent - start) > budget.left and not is_near
            if marginal.error > rtol or (is_done and gap > rtol):
                self.give_up()
            found[name] = count_error(marginal, doubt, gap)
            if is_done:
                break

    def _mixture(self, name: str, level: int, budget: Budget) -> Marginal:
        if (name, level) not in self._mixed:
            own = Budget(max(budget.left, _MOST_WORK / 2), budget)
            # Few rows will do only for a node that draws something of its own, which spreads each row's values.
            nodes = self._model([name], level, any(map(core.is_random, _needed([name], self._nodes).values())))
            settings = replace(self._settings, rtol=SHARE * self._settings.rtol, budget=own)
            self._mixed[name, level] = self._solved([name], nodes, settings)[name]
            own.spend(max(self.has_totals([name]) * POINTS[level] * _SCENARIO_COST - own.spent, 0.0))
        return self._mixed[name, level]

    def _cut_at_totals(self, name: str) -> tuple[dict[str, Form], list[str]] | None:
        """The node's own model with a root for each total, if those are independent and the fit reaches no more."""
        roots = []

        def cut(form: Form) -> Form:
            if isinstance(form, Aggregate | Total) and names_in(form):
                roots.append(root := f"{HIDDEN}total {id(form)}")
                self._nodes[root] = form
                return Ref(root)
            return core.with_children(form, cut) if isinstance(form, Call) else form

        rest = _needed([name], {own: cut(form) for own, form in _needed([name], self._nodes).items()})
        roots = [root for root in roots if any(root in names_in(form) for form in rest.values())]
        models = [rest, *(_needed([root], self._nodes) for root in roots)]
        sources = [source for own in models for source in self._sources(own)]
        is_reached = any(own in self._unknowns for form in rest.values() for own in names_in(form))
        return (rest, roots) if roots and not is_reached and len(set(sources)) == len(sources) else None

    def _sources(self, nodes: Mapping[str, Form]) -> set[object]:
        """All that other nodes could share with these: their names, their joint draws, and parts of the fit."""
        parts = [part for form in nodes.values() for part in core.walk(form)]
        joints = {id(own.joint) for own in parts if isinstance(own, core.Member)}
        return {
            *nodes,
            *joints,
            *(self._solvers[own.name] for own in parts if isinstance(own, Ref) and own.name in self._solvers),
        }

    def _parts(self, names: Sequence[str]) -> dict[FitSolver, list[str]]:
        """The unknowns that these nodes need, by their part."""
        found: dict[FitSolver, list[str]] = {}
        for name in filter(self._unknowns.__contains__, _reached(names, self._nodes)):
            found.setdefault(self._solvers[name], []).append(name)
        return found

    def _model(self, names: Sequence[str], level: int, may_thin: bool) -> dict[str, Form]:
        given, picks, parts = dict[str, Form](), dict[str, int](), self._parts(names)
        for solver, own in parts.items():
            rows, shared = solver.rows(level).heavy(_FAINT / 10**level), solver.posterior.shared
            is_dear = len(parts) > 1 or not shared.keys() >= set(own) or len(rows.weights) > MOST_CAUSES
            if may_thin and shared and is_dear:
                fineness = min(level + 1, _FINEST_BY_PARTS.get(len(parts), 0))
                weights = thinned(scores_of(rows.values.values(), rows.weights), rows.weights, fineness)
                rows = replace(rows, weights=weights).take(weights > 0)
            if len(rows.weights) > MOST_CAUSES:
                raise Unsuited
            picks[pick := f"{HIDDEN}row {len(picks)}"] = len(rows.weights)
            given |= as_nodes(list(dict.fromkeys([*shared, *own])), solver.posterior, rows, pick)
        nodes = given | _needed(names, self._nodes)
        if may_thin:
            with suppress(Unsuited):
                inlined = dict(inline_lists(Question(Definitions(nodes), tuple(names))).definitions.nodes)
                return with_scenarios(inlined, picks, [name for own in parts for name in own.posterior.shared], level)
        return nodes

    def _solved(self, names: Sequence[str], nodes: Mapping[str, Form], settings: Settings) -> dict[str, Marginal]:
        own = Definitions(nodes, {name: self._labels[name] for name in nodes if name in self._labels})
        return self._forward(Question(own, tuple(names)), "auto", settings).marginals


def _reached(names: Sequence[str], nodes: Mapping[str, Form]) -> list[str]:
    """These and all the nodes and unknowns that they depend on, each after its parents."""
    return post_order(names, lambda name: names_in(nodes[name]) if name in nodes else ())


def _needed(names: Sequence[str], nodes: Mapping[str, Form]) -> dict[str, Form]:
    return {name: nodes[name] for name in _reached(names, nodes) if name in nodes}
