"""Take the queried nodes one by one. Most need a single total, or none, and go back to the other routes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pyddbp._engines.interface import Answer, Mean, Plan, Settings, mean_of
from pyddbp._engines.treaties.exits import Exit
from pyddbp._engines.treaties.joint_law import JointLaw
from pyddbp._engines.treaties.marginals import marginal_error, mean_error
from pyddbp._engines.treaties.multiscale import Judge
from pyddbp._errors import ResourceLimitError, Unsuited
from pyddbp._language.core import Form, Ref, is_list, names_in
from pyddbp._language.question import Question
from pyddbp._program.linear import addends, weighted_sum
from pyddbp._program.lists import inline_lists
from pyddbp._program.pruning import prune
from pyddbp._results.accuracy import count_error
from pyddbp._results.build import from_labels
from pyddbp._results.marginal import Marginal

Ask = Callable[[Question, str, Settings], Answer]
#: Of rtol, for a law that stands in for claims in a larger model.
_EXIT_SHARE = 0.25


def plan(question: Question, method: str, settings: Settings, *, ask: Ask) -> Plan | None:
    """`ask` answers a question by any route."""
    if not _shares_a_list(question):
        return None
    reason = "several totals are taken of the same claims, and their joint law comes from transforms"
    run, run_means = (partial(way, question, method, settings, ask) for way in (_answer, _means))
    return Plan("bfe" if method == "auto" else method, reason, run, run_means=run_means)


def _shares_a_list(question: Question) -> bool:
    return any(map(is_list, question.definitions.nodes.values()))


def _parts(question: Question) -> Iterator[Question]:
    """The queried nodes that no list is behind, together if the evidence lets them, and each other one by itself."""
    listed: set[str] = set()
    for name, form in question.definitions.nodes.items():
        if is_list(form) or not listed.isdisjoint(names_in(form)):
            listed.add(name)
    alone = list(question.query)
    plain = tuple(name for name in question.query if name not in listed)
    if plain and not _shares_a_list(part := inline_lists(prune(replace(question, query=plain)))):
        alone = [name for name in alone if name in listed]
        yield part
    for name in alone:
        yield inline_lists(prune(replace(question, query=(name,))))


def _answer(
    question: Question, method: str, settings: Settings, ask: Ask, judge: Judge = marginal_error
) -> Answer | None:
    found = Answer("bfe" if method == "auto" else method, {}, 0.0)
    for part in _parts(question):
        try:
            with np.errstate(all="ignore"):
                own = _solve(part, method, settings, ask, judge)
        except Unsuited:
            if method == "auto":
                continue
            raise ResourceLimitError(
                f"Node {part.query[0]!r} takes several totals of one list in a way that method={method!r} cannot "
                "solve by transforms. Use method='auto' or 'sample'."
            ) from None
        found.marginals |= own.marginals
        found.log_evidence = own.log_evidence
        found.diagnostics |= own.diagnostics
    return found if found.marginals else None


def _means(question: Question, method: str, settings: Settings, ask: Ask) -> Answer | None:
    """The mean of a sum is the sum of the means, and each term needs fewer axes than the sum does."""
    nodes, terms = _with_terms_named(question)
    leaves = tuple(dict.fromkeys(leaf for name in question.query for leaf in terms[name]))
    finer = replace(settings, rtol=settings.rtol / max(len(terms[name]) for name in question.query))
    apart = replace(question, definitions=replace(question.definitions, nodes=nodes), query=leaves)
    if (found := _answer(apart, method, finer, ask, mean_error)) is None:
        return None
    means, found.marginals = {name: mean_of(marginal) for name, marginal in found.marginals.items()}, {}
    for name in question.query:
        if means.keys() >= terms[name].keys():
            factors, (values, errors, allowed) = (
                np.array([*terms[name].values()]),
                np.array([means[leaf] for leaf in terms[name]]).T,
            )
            allowed *= np.abs(factors)
            error = errors @ allowed / allowed.max() if allowed.any() else errors.max()
            if not np.isnan(value := float(factors @ values)):
                found.means[name] = Mean(value, float(error), float(allowed.max()))
    return found if found.means else None


def _with_terms_named(question: Question) -> tuple[dict[str, Form], dict[str, dict[str, float]]]:
    """The nodes, with one for each term of a sum, and each node as a weighted sum of those that are no sums."""
    nodes: dict[str, Form] = {}
    terms: dict[str, dict[str, float]] = {}
    for name, form in question.definitions.nodes.items():
        terms[name], parts = {name: 1.0}, list(addends(form))
        if parts[0][1] is not form and name not in question.evidence:
            terms[name], named = {}, []
            for place, (factor, part) in enumerate(parts):
                if not isinstance(part, Ref):
                    leaf = f"{name}\0{place}"
                    nodes[leaf], terms[leaf] = part, {leaf: 1.0}
                named.append((factor, own := part if isinstance(part, Ref) else Ref(leaf)))
                for leaf, share in terms[own.name].items():
                    terms[name][leaf] = terms[name].get(leaf, 0.0) + factor * share
            form = weighted_sum(named)
        nodes[name] = form
    return nodes, terms


def _solve(question: Question, method: str, settings: Settings, ask: Ask, judge: Judge) -> Answer:
    if not _shares_a_list(question):
        return ask(question, method, settings)
    try:
        return _directly(question, settings, judge)
    except Unsuited:
        errors = [0.0]

        def law_of(own: Question) -> Marginal:
            own, finer = inline_lists(own), replace(settings, rtol=_EXIT_SHARE * settings.rtol)
            found = _directly(own, finer, marginal_error) if _shares_a_list(own) else ask(own, method, finer)
            (marginal,) = found.marginals.values()
            errors.append(marginal.error)
            return marginal

        rest = Exit(question).without_claims(law_of)
        found = _solve(rest, method, replace(settings, rtol=(1 - _EXIT_SHARE) * settings.rtol), ask, judge)
        for marginal in found.marginals.values():
            count_error(marginal, marginal.error + max(errors))
        return found


def _directly(question: Question, settings: Settings, judge: Judge) -> Answer:
    (name,) = question.query
    marginal, log_evidence, rows = JointLaw(question, judge, settings).solve()
    if (labels := question.definitions.labels.get(name)) and marginal.labels is None:
        marginal = count_error(from_labels(labels, marginal.pmf(np.arange(len(labels)))), marginal.error)
    is_weighed = question.evidence or question.definitions.observations
    return Answer("bfe", {name: marginal}, log_evidence if is_weighed else 0.0, {"combinations": rows})
