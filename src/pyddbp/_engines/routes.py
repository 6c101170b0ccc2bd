"""What runs when: one table of routes, tried in order under one budget."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from pyddbp._aggregate.memo import Memo
from pyddbp._engines import ddbp, ddjt, gaussian, labelled, learning, listing, slices, stages, treaties
from pyddbp._engines.cutoffs import mark_lost_point_masses
from pyddbp._engines.interface import Answer, Budget, Plan, Settings, mean_of
from pyddbp._engines.moments import settle_moments
from pyddbp._engines.rare_choices import count_rare_choices
from pyddbp._engines.sampler import engine as sampler
from pyddbp._engines.sampler.faults import check_parameters
from pyddbp._engines.sampler.lines import engine as line_sampler
from pyddbp._errors import Error, ModelError, ResourceLimitError
from pyddbp._language.core import LIST_FORMS, Aggregate, Definitions, has_lists, is_list, names_in, walk
from pyddbp._language.question import Question
from pyddbp._program import merging
from pyddbp._program.preparing import prepare
from pyddbp._program.pruning import prune
from pyddbp._results.accuracy import count_error


class Route(NamedTuple):
    name: str
    #: The values of `method` that may take it.
    methods: str
    #: Cheap, and None where the route does not apply.
    plan: Callable[[Question, str, Settings], Plan | None]
    #: Of the work that is left. The rest is kept for the routes below.
    share: float = 1.0
    #: Whether it runs only if every route above has declined or been refused.
    is_last_resort: bool = False
    #: Whether it is offered all questions that hold lists; or those where each is read just once, by a total or a pick.
    takes_lists: bool = False
    takes_totals: bool = False
    #: Whether it is offered the question as written. These rows come first, and spare what they answer all rewriting.
    is_before_rewriting: bool = False


def _has_rival(question: Question, method: str, settings: Settings) -> bool:
    """Whether lines may be quicker than a junction tree. They are not for a compound sum with causes."""
    if method != "auto" or not line_sampler.may_apply(question, settings):
        return False
    parts = (part for form in question.definitions.nodes.values() for part in walk(form))
    return not any(type(part) in LIST_FORMS or (type(part) is Aggregate and names_in(part)) for part in parts)


def _tree_before_lines(question: Question, method: str, settings: Settings) -> Plan | None:
    return (ddjt.plan_if_quick if _has_rival(question, method, settings) else ddjt.plan)(question, method, settings)


def _tree_after_lines(question: Question, method: str, settings: Settings) -> Plan | None:
    return ddjt.plan(question, method, settings) if _has_rival(question, method, settings) else None


#: Nodes that one route leaves short of rtol pass to the next. A method that is asked for by name takes one route,
#: but for "sample", and for what "slices" leave unanswered.
ROUTES = (
    Route("tables", "auto ddjt bfe ddbp trc", labelled.plan, is_before_rewriting=True),
    Route("closed form", "auto", gaussian.plan, is_before_rewriting=True),
    Route(
        "treaties", "auto ddjt bfe ddbp trc", lambda *given: treaties.plan(*given, ask=_within), 0.5, takes_lists=True
    ),
    Route("listing", "auto", listing.plan, 0.25, takes_totals=True),
    Route("listing, then cells", "auto", listing.plan_onward, 0.25, takes_totals=True),
    Route("closed form", "auto", gaussian.plan),
    Route("fit", "auto", lambda *asked: learning.plan(*asked, forward=_within, is_first=True), 1.0, takes_lists=True),
    Route("slices", "auto ddbp", slices.plan, 0.9, takes_totals=True),
    Route("junction tree", "auto ddjt bfe", _tree_before_lines, 0.5, takes_totals=True),
    Route("late fit", "auto", lambda *asked: learning.plan(*asked, forward=_within), 0.3, takes_lists=True),
    Route("stages", "auto", lambda *asked: stages.plan(*asked, ask=_within), 0.7),
    Route("nodes apart", "auto", ddjt.plan_apart, 0.25, takes_totals=True),
    Route("lines", "auto sample", line_sampler.plan, 0.9),
    Route("late junction tree", "auto", _tree_after_lines, 0.7),
    Route("regions", "auto ddbp trc", ddbp.plan, 0.5, takes_totals=True),
    Route("points", "auto sample", sampler.plan, takes_lists=True),
    Route("audited regions", "auto", lambda question, _, given: ddbp.plan(question, "ddbp", given), 0.5, True),
)


def answer(question: Question, method: str, settings: Settings, budget: Budget | None = None) -> Answer:
    asked, twins = question.query, merging.twins(question) if method == "auto" else {}
    if twins:
        question = replace(question, query=tuple(name for name in asked if name not in twins))
    budget = budget or Budget()
    journey = _Journey(question := prune(question), method, settings, budget)
    found = journey.finish(lambda plan: plan.run())
    if not journey.is_exact:
        settle_moments(question, found)
        mark_lost_point_masses(question, found)
        count_rare_choices(question, found, settings.rtol, partial(_unchecked, settings, budget))
    found.marginals = {
        name: copy(found.marginals[twins[name]]) if name in twins else found.marginals[name] for name in asked
    }
    return found


def _unchecked(settings: Settings, budget: Budget, question: Question, rtol: float) -> Answer:
    """For the checks on another answer."""
    return _Journey(question, "auto", replace(settings, rtol=rtol), budget).finish(lambda plan: plan.run())


def _within(question: Question, method: str, settings: Settings) -> Answer:
    """A route's own question, which it pays for from its share."""
    return answer(question, method, settings, settings.budget.part(1.0))


def means(question: Question, method: str, settings: Settings) -> Answer:
    """The queried nodes' `means`, from one pass. A route that has a quick way to them gives no marginals."""
    question = prune(question)

    def run(plan: Plan) -> Answer | None:
        found = (plan.run_means or plan.run)()
        if found is not None and found.marginals:
            settle_moments(question, found)
            found.means = {name: mean_of(marginal) for name, marginal in found.marginals.items()} | found.means
        return found

    return _Journey(question, method, settings).finish(run)


def explain(question: Question, method: str, settings: Settings) -> str:
    journey = _Journey(needed := prune(question), method, settings)
    route, plan = next(journey.plans())
    lines = [
        f"Method: {plan.method}, because {journey.reason_for(plan)}.",
        f"Route: {route.name}.",
        f"Nodes: {len(needed.definitions.nodes)} of {len(question.definitions.nodes)} are needed, "
        f"{len(question.query)} queried and {len(question.evidence)} observed.",
        *plan.describe(),
    ]
    if plan.needs_audit:
        lines.append("The regions leave out some dependence, so the sampler will audit the answer.")
    if method == "auto" and not plan.is_exact:
        lines.append("A node that is not within rtol will pass to the next route, and diagnostics will say so.")
    return "\n".join(lines)


class _Journey:
    """A pruned question's way down the table."""

    def __init__(self, question: Question, method: str, settings: Settings, budget: Budget | None = None) -> None:
        self._asked = question
        self._method, self._settings, self._budget = method, settings, budget or Budget()
        self._best: Answer | None = None
        #: The least error so far of each queried node, and the route that reached it.
        self._errors = dict.fromkeys(question.query, math.inf)
        self._routes: dict[str, str] = {}
        self._tried: list[str] = []
        #: Whether all of the answer is exact but for rounding.
        self.is_exact = True

    def plans(self) -> Iterator[tuple[Route, Plan]]:
        """Each plan that applies, for the nodes that are short of rtol by then."""
        question, is_named, memo = self._asked, self._method != "auto", self._settings.memo
        short, is_prepared, is_listed = question.query, False, False
        for route in ROUTES:
            if self._method not in route.methods.split() or (route.is_last_resort and self._is_answered):
                continue
            if not route.is_before_rewriting and (not is_prepared or len(short) < len(question.query)):
                written = prune(replace(self._asked, query=short)) if len(short) < len(question.query) else question
                question, is_prepared = prepare(written, self._method), True
                is_listed = has_lists(question.definitions)
                # Totals of one table share the work on it.
                memo = memo or (Memo() if is_listed else None)
            misses_ties = question.may_hide_ties and "sample" not in route.methods
            if (is_listed and not _takes(route, question.definitions)) or (misses_ties and not is_named):
                continue
            settings = replace(
                self._settings,
                memo=memo,
                budget=self._budget.part(route.share if self._method in ("auto", "sample") else 1.0),
            )
            if plan := route.plan(question, self._method, settings):
                yield route, _distrusted(plan) if misses_ties else _with_audit(plan, question, settings)
                if is_named and self._method != "sample" and (self._is_answered or route.name != "slices"):
                    return
                short = tuple([name for name, error in self._errors.items() if error > self._settings.rtol])
                if not short or (self._is_answered and not self._budget.left):
                    return

    def finish(self, run: Callable[[Plan], Answer | None]) -> Answer:
        refusal: Error | None = None
        for route, plan in self.plans():
            try:
                found = run(plan)
            except Error as error:
                # An answer in hand, even a flagged one, says more than a later route's complaint.
                if not (isinstance(error, ResourceLimitError) or self._is_answered):
                    if isinstance(error, ModelError):
                        # Rewriting moves draws between nodes, and the message should name the node as it was written.
                        check_parameters(self._asked, ddjt.solve_form)
                    raise
                found, refusal = None, refusal or error
            if found is not None:
                self._keep(found, route, plan)
            self._tried.append(route.name)
        if self._best is None or not self._is_answered:
            raise refusal or ResourceLimitError("No method fits the budgets. Raise max_memory, or query fewer nodes.")
        diagnostics = self._best.diagnostics
        diagnostics |= {"routes": self._routes, "tried": self._tried}
        if max(self._errors.values()) <= self._settings.rtol:
            diagnostics.pop("advice", None)
        if sampled := [
            name for name, route in self._routes.items() if route in ("lines", "points") and len(self._tried) > 1
        ]:
            diagnostics["sampled"] = sampled
        return self._best

    def reason_for(self, plan: Plan) -> str:
        if self._method != "auto":
            return "it was asked for"
        return plan.reason + (f", after trying: {', '.join(self._tried)}" if self._tried else "")

    @property
    def _is_answered(self) -> bool:
        return len(self._routes) == len(self._errors)

    def _keep(self, found: Answer, route: Route, plan: Plan) -> None:
        """The last route that does better on some node speaks for the whole answer."""
        errors = {name: math.inf if math.isnan(error) else error for name, error in found.errors().items()}
        better = [name for name, error in errors.items() if name not in self._routes or error < self._errors[name]]
        if not better:
            return
        for name in better:
            self._errors[name], self._routes[name] = errors[name], route.name
        if before := self._best:
            found.marginals = before.marginals | {n: found.marginals[n] for n in better if n in found.marginals}
            found.means = before.means | {n: found.means[n] for n in better if n in found.means}
        found.diagnostics["reason"] = self.reason_for(plan)
        self._best, self.is_exact = found, self.is_exact and plan.is_exact


def _takes(route: Route, listed: Definitions) -> bool:
    is_shared = any(map(is_list, listed.nodes.values())) or has_lists(replace(listed, nodes={}))
    return route.takes_lists or (route.takes_totals and not is_shared)


def _with_audit(plan: Plan, question: Question, settings: Settings) -> Plan:
    if not plan.needs_audit:
        return plan
    return replace(plan, run=lambda: sampler.audited(plan.run(), question, settings), run_means=None)


def _distrusted(plan: Plan) -> Plan:
    def run() -> Answer | None:
        if found := plan.run():
            for marginal in found.marginals.values():
                count_error(marginal, math.inf)
            found.diagnostics["advice"] = "Cells cannot show when two nodes are equal. Use method='auto'."
        return found

    return replace(plan, run=run, run_means=None)
