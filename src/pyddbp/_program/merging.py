"""Merge nodes that nobody asks about into the one node that uses them. Each saves a variable.

Each rewrite keeps every queried marginal and the probability of the evidence, but not the joint distribution.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from pyddbp._language.core import (
    LIST_FORMS,
    Aggregate,
    Call,
    Cut,
    Definitions,
    Draw,
    Form,
    Member,
    Number,
    Ref,
    children,
    contents,
    names_in,
    walk,
)
from pyddbp._language.question import Exactly, Question
from pyddbp._laws.families import FAMILIES
from pyddbp._program.domain import Domain
from pyddbp._program.linear import addends, as_normal, named_addends, split_noise
from pyddbp._program.pruning import informed
from pyddbp._program.rewriting import fingerprint, inlined, plain_parameters
from pyddbp._program.tails import domain_of, node_domains

#: Merged normals nest, and a long chain of them must not become one deep form.
_MOST_PARTS = 60
#: Fewer queried nodes than this are as quick to solve one by one.
_MANY_NODES = 12
#: With a smaller scale, a negative binomial's p would round too near to 1.
_LEAST_SCALE = 1e-6


def count_uses(definitions: Definitions) -> Counter[str]:
    forms = [*definitions.nodes.values(), *(seen.form for seen in definitions.observations.values())]
    return Counter([name for form in forms for name in contents(form).names])


def private_nodes(question: Question) -> set[str]:
    """The unobserved nodes that are named exactly once."""
    nodes, uses = question.definitions.nodes, count_uses(question.definitions)
    return {name for name, count in uses.items() if count == 1 and not isinstance(nodes[name], Member)}.difference(
        question.evidence
    )


def _count_names(form: Form) -> Iterator[str]:
    """The counts of the aggregates that are drawn once, and not once for each claim or each try."""
    if isinstance(form, Aggregate):
        yield from [form.count.name] if isinstance(form.count, Ref) else []
    elif Aggregate in contents(form).kinds and not isinstance(form, Cut | Member) and type(form) not in LIST_FORMS:
        for child in children(form):
            yield from _count_names(child)


def with_nodes(question: Question, nodes: dict[str, Form]) -> Question:
    return replace(question, definitions=replace(question.definitions, nodes=nodes))


def _moved(question: Question, moves: dict[str, str]) -> Question:
    """Write each of these nodes into its user. One that is queried also stays, as a draw of its own."""
    if not moves:
        return question
    nodes = dict(question.definitions.nodes)
    for name in question.definitions.nodes:
        if name in moves:
            nodes[moves[name]] = inlined(nodes[moves[name]], name, nodes[name])
    return with_nodes(question, nodes)


def merge_counts(question: Question) -> Question:
    """A private count is drawn within its total, whose generating function then mixes over it in one step."""
    counts = {count: name for name, form in question.definitions.nodes.items() for count in _count_names(form)}
    if not counts:
        return question
    # Evidence at or below the total must reach a queried count.
    kept = {count for count in question.query if count in counts and counts[count] in informed(question)}
    return _moved(question, {count: counts[count] for count in private_nodes(question).intersection(counts) - kept})


def merge_noise(question: Question) -> Question:
    """A sum takes in one private term that gives it a table of its own: a normal or, if it is observed, any draw."""
    nodes, moves = question.definitions.nodes, {}
    sums = [name for name, form in nodes.items() if isinstance(form, Call) and not split_noise(form)]
    private = private_nodes(question).difference(question.query) if sums else set()
    for name in sums if private else ():
        observed = isinstance(question.evidence.get(name), Exactly)
        noises = [part for part in named_addends(nodes[name]) if part in private and split_noise(nodes[part])]
        usable = [part for part in noises if observed or plain_parameters(nodes[part], "Normal")]
        moves.update(dict.fromkeys(usable[-1:], name))
    return _moved(question, moves)


def merge_normals(question: Question) -> Question:
    """A normal about a private normal is one normal, with the variances added."""
    nodes = dict(question.definitions.nodes)
    normals = {name for name, form in nodes.items() if _is_small_normal(form)}
    private = normals and normals & private_nodes(question).difference(question.query)
    if not private:
        return question
    domains: dict[str, Domain] = {}

    def is_positive(sd: Form) -> bool:
        """Squaring would hide a negative standard deviation, so only those proved positive are merged."""
        if isinstance(sd, Number):
            return sd.value >= 0
        domains.update({} if domains else node_domains(question.definitions))
        return domain_of(sd, domains).low >= 0

    for name, form in question.definitions.nodes.items():
        if name not in normals or not (outer := as_normal(form)):
            continue
        mean, sd = outer
        for parent, factor in named_addends(mean).items():
            inner = as_normal(nodes[parent]) if parent in private and _is_small_normal(nodes[parent]) else None
            if inner and is_positive(inner[1]) and is_positive(sd):
                mean, sd = inlined(mean, parent, inner[0]), _combined_sd(sd, factor, inner[1])
                nodes[name] = Draw(FAMILIES["Normal"], (mean, sd))
                del nodes[parent]
    return with_nodes(question, nodes) if len(nodes) < len(question.definitions.nodes) else question


def _combined_sd(sd: Form, factor: float, other: Form) -> Form:
    if isinstance(sd, Number) and isinstance(other, Number):
        return Number(math.hypot(sd.value, factor * other.value))
    parts = Call("mul", (Number(factor), other)), sd
    return Call("sqrt", (Call("add", tuple(Call("pow", (part, Number(2.0))) for part in parts)),))


def _is_small_normal(form: Form) -> bool:
    return "Normal" in contents(form).kinds and as_normal(form) is not None and len(walk(form)) <= _MOST_PARTS


def merge_rates(question: Question) -> Question:
    """A Poisson count whose mean is a multiple of a private gamma is a negative binomial."""
    nodes = question.definitions.nodes
    gammas = {name: own for name, form in nodes.items() if (own := plain_parameters(form, "Gamma"))}
    private = private_nodes(question).difference(question.query).intersection(gammas) if gammas else set()
    if not private:
        return question

    def merged(form: Form) -> Form:
        # A count inside a severity is drawn many times at one rate, so only the outermost is followed.
        if isinstance(form, Aggregate):
            return Aggregate(form.kind, merged(form.count), form.severity)
        if not (isinstance(form, Draw) and form.family.name == "Poisson"):
            return form
        (factor, rate), *others = addends(form.parameters[0])
        if others or not (isinstance(rate, Ref) and rate.name in private):
            return form
        shape, scale = gammas[rate.name]
        if factor * scale < _LEAST_SCALE:
            return form
        return Draw(FAMILIES["NegativeBinomial"], (Number(shape), Number(1 / (1 + factor * scale))))

    return with_nodes(question, {name: merged(form) for name, form in nodes.items()})


def twins(question: Question) -> dict[str, str]:
    """Queried roots that no evidence reaches and that repeat an earlier one, each with that one."""
    if len(question.query) < _MANY_NODES:
        return {}
    nodes = question.definitions.nodes
    roots = [name for name in question.query if isinstance(nodes[name], Draw) and not names_in(nodes[name])]
    below_evidence = informed(question) if roots else set()
    first: dict[object, str] = {}
    pairs = ((name, first.setdefault(fingerprint(nodes[name]), name)) for name in roots if name not in below_evidence)
    return {name: original for name, original in pairs if name != original}
