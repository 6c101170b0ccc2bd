"""Choose an engine, run it, and audit it where refinement cannot see its error."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

from pyddbp._discretize.factors.tabulate import uses_template
from pyddbp._engines import ddbp, shortcuts
from pyddbp._engines import ddjt as junction_tree
from pyddbp._engines.discretized import MOST_WORK, Part, affordable, solve_parts
from pyddbp._engines.divergence import mark_divergent
from pyddbp._engines.gaussian import LinearGaussian
from pyddbp._engines.interface import Answer, Settings
from pyddbp._engines.labelled import TableNetwork
from pyddbp._engines.listing import Listing
from pyddbp._errors import Error, ResourceLimitError
from pyddbp._language.question import Question
from pyddbp._program.pruning import prune
from pyddbp._propagation.exact import JunctionTree
from pyddbp._propagation.loopy import JoinGraph

#: No sample within the sampler's budget is more accurate than this.
_BEST_SAMPLE = 3e-4
_MOST_RETRIES = 6
_LISTED = "every cause takes few values, so their combinations are listed and no table is needed"


@dataclass(frozen=True, slots=True)
class Plan:
    method: str
    reason: str
    run: Callable[[], Answer]
    #: What the plan works on, for `explain`.
    subject: list[Part] | TableNetwork | None = None
    needs_audit: bool = False


def answer(question: Question, method: str, settings: Settings) -> Answer:
    asked, twins = question.query, shortcuts.twins(question) if method == "auto" else {}
    if twins:
        question = replace(question, query=tuple(name for name in asked if name not in twins))
    question = _simplified(question, method, settings)
    listing = Listing.of(question, settings) if method == "auto" else None
    if listing and (found := listing.solve()):
        found.diagnostics["reason"] = _LISTED
    else:
        found = _by_plan(make_plan(question, method, settings), question, method, settings)
    if twins:
        found.marginals = {name: copy(found.marginals[twins.get(name, name)]) for name in asked}
    return found


def _by_plan(plan: Plan, question: Question, method: str, settings: Settings) -> Answer:
    if method == "auto" and isinstance(plan.subject, list | TableNetwork):
        found = _with_sampler_in_reserve(plan, question, settings)
    else:
        found = _audited(plan, question, settings)
    if not isinstance(plan.subject, TableNetwork):
        mark_divergent(question, found.marginals)
    found.diagnostics.setdefault("reason", plan.reason)
    # Only the final errors tell whether advice is needed: a retry may have made up for a limit that was met.
    if "advice" in found.diagnostics and _worst(found) <= settings.rtol:
        del found.diagnostics["advice"]
    return found


def _simplified(question: Question, method: str, settings: Settings) -> Question:
    return shortcuts.gather_like_terms(prune(question), settings.max_memory) if method == "auto" else prune(question)


def _merged(question: Question) -> Question:
    return shortcuts.merge_rates(shortcuts.merge_normals(question))


def make_plan(question: Question, method: str, settings: Settings) -> Plan:
    if method == "sample":
        return Plan(method, "it was asked for", partial(_sample, question, settings))
    if method != "auto":
        return _named_plan(question, method, settings, "it was asked for")
    exact = "an exact junction tree fits the budgets of memory and time"
    if network := TableNetwork.of(question, JunctionTree):
        if network.fits(settings):
            return Plan("ddjt", exact, partial(network.solve, "ddjt", settings), network)
    elif gaussian := LinearGaussian.of(question, settings.max_memory):
        return Plan(
            "gaussian",
            "the model is linear and Gaussian, so the answer has a closed form",
            partial(gaussian.solve, settings.rtol),
        )
    else:
        merged = _merged(question)
        parts = junction_tree.plan(merged, settings)
        if affordable(parts, settings):
            method = "bfe" if any(uses_template(f) for part in parts for f in part.grid.network.factors()) else "ddjt"
            # While the sampler could still answer, it is not worth the longest refinement.
            work = MOST_WORK / (3 if _sampler_may_answer(parts, settings) else 1)
            return Plan(method, exact, partial(solve_parts, method, parts, merged, settings, work), parts)
    plan = _named_plan(question, "ddbp", settings, "an exact junction tree would pass the budget of memory or time")
    if isinstance(plan.subject, list) and any(part.price(4).nanoseconds > MOST_WORK for part in plan.subject):
        return Plan("sample", "neither a junction tree nor DDBP fits the budgets", partial(_sample, question, settings))
    return plan


def _sampler_may_answer(parts: list[Part], settings: Settings) -> bool:
    """A node that may have no variance defeats it."""
    queries = (term for part in parts for term in part.grid.network.queries.values())
    return settings.rtol > _BEST_SAMPLE and all(min(term.domain.tails) > 2 for term in queries)


def _named_plan(question: Question, method: str, settings: Settings, reason: str) -> Plan:
    on_regions = method in ("ddbp", "trc")
    make_graph = partial(JoinGraph, region_size=0 if method == "trc" else ddbp.REGION_SIZE)
    if network := TableNetwork.of(question, make_graph if on_regions else JunctionTree):

        def run() -> Answer:
            if not network.fits(settings):
                raise network.refusal(settings)
            return network.solve(method, settings)

        return Plan(method, reason, run, network, on_regions and not network.graph.exact)
    parts = ddbp.plan(question, settings, method == "trc") if on_regions else junction_tree.plan(question, settings)
    work = MOST_WORK * (2 if on_regions else 1)
    run_parts = partial(solve_parts, method, parts, question, settings, work)
    return Plan(method, reason, run_parts, parts, not all(map(ddbp.is_exact, parts)))


def _audited(plan: Plan, question: Question, settings: Settings) -> Answer:
    found = plan.run()
    if not plan.needs_audit:
        return found
    from pyddbp._engines.sampler import audit

    try:
        errors = audit(question, found.marginals, settings).errors
    except Error as error:
        errors = dict.fromkeys(found.marginals, math.inf)
        found.diagnostics["audit_failure"] = str(error)
    for name, marginal in found.marginals.items():
        marginal._error = max(marginal.error, errors[name])
    found.diagnostics["audit"] = errors
    found.diagnostics["advice"] = "Use method='auto', which lets the sampler answer, or raise rtol."
    return found


def _with_sampler_in_reserve(plan: Plan, question: Question, settings: Settings) -> Answer:
    try:
        found = _audited(plan, question, settings)
    except ResourceLimitError as refusal:
        try:
            sampled = _sample(question, settings)
        except ResourceLimitError:
            raise refusal from None
        sampled.diagnostics["reason"] = f"{plan.method} passed the budget of memory or time"
        return sampled
    if _worst(found) <= max(settings.rtol, _BEST_SAMPLE):
        return found
    if not plan.needs_audit:
        _retry_alone(found, question, settings)
    short = tuple(name for name, marginal in found.marginals.items() if marginal.error > settings.rtol)
    if not short:
        return found
    try:
        sampled = _sample(prune(replace(question, query=short)), settings)
    except Error:
        return found
    better = {name: own for name, own in sampled.marginals.items() if own.error < found.marginals[name].error}
    if not better:
        return found
    why = "the audit rejected its answer" if plan.needs_audit else "it did not converge"
    sampled.diagnostics |= {"reason": f"{plan.method} was tried first, and {why}", "sampled": list(better)}
    sampled.marginals = found.marginals | better
    return sampled


def _retry_alone(found: Answer, question: Question, settings: Settings) -> None:
    """A node may have fallen short only because a hard node downstream used up the budget."""
    short = [name for name, marginal in found.marginals.items() if marginal.error > settings.rtol]
    for name in short[:_MOST_RETRIES]:
        alone = _merged(prune(replace(question, query=(name,))))
        if len(alone.definitions.nodes) <= 0.7 * len(question.definitions.nodes):
            with suppress(ResourceLimitError):
                again = solve_parts("ddjt", junction_tree.plan(alone, settings), alone, settings, MOST_WORK / 10)
                found.marginals[name] = min(found.marginals[name], again.marginals[name], key=lambda own: own.error)


def _sample(question: Question, settings: Settings) -> Answer:
    from pyddbp._engines.sampler import sample_answer

    return sample_answer(question, settings)


def _worst(found: Answer) -> float:
    return max([marginal.error for marginal in found.marginals.values()], default=0.0)


def explain(question: Question, method: str, settings: Settings) -> str:
    pruned = prune(question)
    simplified = _simplified(pruned, method, settings)
    plan, listing = make_plan(simplified, method, settings), method == "auto" and Listing.of(simplified, settings)
    lines = [
        f"Method: bfe, because {_LISTED}." if listing else f"Method: {plan.method}, because {plan.reason}.",
        f"Nodes: {len(pruned.definitions.nodes)} of {len(question.definitions.nodes)} are needed, "
        f"{len(question.query)} queried and {len(question.evidence)} observed.",
    ]
    if listing:
        lines.append(f"Combinations: {listing.combinations:,}. If they do not reach rtol, this plan follows.")
    if isinstance(plan.subject, TableNetwork):
        cost = plan.subject.cost()
        lines.append(f"Largest table: {len(cost.widest)} variables.")
        lines.append(f"Cost: {cost.operations:.2g} operations and {_bytes(cost.memory, settings)}.")
    elif plan.subject:
        lines += _describe(plan.subject, settings)
    if plan.needs_audit:
        lines.append("The regions leave out some dependence, so the sampler will audit the answer.")
    if method == "auto" and isinstance(plan.subject, list):
        lines.append("If the answer is not within rtol, the sampler will try, and Result.method will say so.")
    return "\n".join(lines)


def _describe(parts: list[Part], settings: Settings) -> list[str]:
    prices = [part.price() for part in parts]
    part, price = max(zip(parts, prices, strict=True), key=lambda pair: pair[1].memory)
    variables = part.grid.network.variables
    nodes = list(dict.fromkeys(variables[index].node for index in price.widest))
    count, adaptive = sum(len(own.grid.network.variables) for own in parts), sum(len(own.grid.marks) for own in parts)
    work = sum(own.nanoseconds for own in prices)
    return [
        f"Variables: {count} after binary factorization, {adaptive} of them discretized.",
        f"Independent parts: {len(parts)}.",
        f"Largest table: {len(price.widest)} variables" + (f", from {', '.join(nodes[:8])}." if nodes else "."),
        f"Cost at 128 cells a variable: {work:.2g} operations and {_bytes(price.memory, settings)}.",
    ]


def _bytes(memory: float, settings: Settings) -> str:
    return f"{memory / 1e6:.3g} MB of memory" + (", which is over max_memory" if memory > settings.max_memory else "")
