"""Algebra that only "auto" may use. Each rewrite keeps every queried marginal and the evidence's probability."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial

from pyddbp._discretize.lowering.fusing import addends, as_normal, inlined, private_nodes, with_nodes
from pyddbp._engines.convolution import convolved, few_values
from pyddbp._language.core import Aggregate, Call, Draw, Form, Number, Ref, is_random, names_in, walk
from pyddbp._language.question import Question
from pyddbp._laws.families import FAMILIES
from pyddbp._program.pruning import informed, prune
from pyddbp._program.rewriting import fingerprint
from pyddbp._program.tails import domain_of, node_domains

#: Merged normals nest, and a long chain of them must not become one deep form.
_MOST_PARTS = 60
#: Fewer like terms than this are as quick to add one by one.
_LONG_SUM = 12
#: With a smaller scale, a negative binomial's p would round too near to 1.
_LEAST_SCALE = 1e-6


def merge_normals(question: Question) -> Question:
    """A normal about a private normal is one normal, with the variances added."""
    nodes = dict(question.definitions.nodes)
    private = {name for name in private_nodes(question).difference(question.query) if _is_small_normal(nodes[name])}
    if not private:
        return question
    domains = cache(partial(node_domains, question.definitions))

    def is_positive(sd: Form) -> bool:
        """Squaring would hide a negative standard deviation, so only those proved positive are merged."""
        return sd.value >= 0 if isinstance(sd, Number) else domain_of(sd, domains()).low >= 0

    for name, form in question.definitions.nodes.items():
        if not _is_small_normal(form) or not (outer := as_normal(form)):
            continue
        mean, sd = outer
        for parent, factor in addends(mean).items():
            inner = as_normal(nodes[parent]) if parent in private and _is_small_normal(nodes[parent]) else None
            if inner and is_positive(inner[1]) and is_positive(sd):
                mean, sd = inlined(mean, parent, inner[0]), _combined_sd(sd, factor, inner[1])
                nodes[name] = Draw(FAMILIES["Normal"], (mean, sd))
                del nodes[parent]
    return with_nodes(question, nodes)


def _combined_sd(sd: Form, factor: float, other: Form) -> Form:
    if isinstance(sd, Number) and isinstance(other, Number):
        return Number(math.hypot(sd.value, factor * other.value))
    parts = Call("mul", (Number(factor), other)), sd
    return Call("sqrt", (Call("add", tuple(Call("pow", (part, Number(2.0))) for part in parts)),))


def _is_small_normal(form: Form) -> bool:
    return isinstance(form, Draw | Call) and len(walk(form)) <= _MOST_PARTS and as_normal(form) is not None


def merge_rates(question: Question) -> Question:
    """A Poisson count whose mean is a multiple of a private gamma is a negative binomial."""
    nodes = question.definitions.nodes
    gammas = {name: own for name, form in nodes.items() if (own := _plain_parameters(form, "Gamma"))}
    private = private_nodes(question).difference(question.query).intersection(gammas) if gammas else set()
    if not private:
        return question

    def merged(form: Form) -> Form:
        # A count inside a severity is drawn many times at one rate, so only the outermost is followed.
        if isinstance(form, Aggregate):
            return Aggregate(form.kind, merged(form.count), form.severity)
        if not (isinstance(form, Draw) and form.family.name == "Poisson"):
            return form
        name, factor = _multiple_of_name(form.parameters[0])
        if name not in private or factor * gammas[name][1] < _LEAST_SCALE:
            return form
        shape, scale = gammas[name]
        return Draw(FAMILIES["NegativeBinomial"], (Number(shape), Number(1 / (1 + factor * scale))))

    return prune(with_nodes(question, {name: merged(form) for name, form in nodes.items()}))


def _multiple_of_name(form: Form) -> tuple[str, float]:
    match form:
        case Ref(name=name):
            return name, 1.0
        case Call("mul", (Number(factor), Ref(name)) | (Ref(name), Number(factor))):
            return name, factor
    return "", 0.0


def gather_like_terms(question: Question, max_memory: int) -> Question:
    """In a long sum, normals become one normal, few-valued terms one table, and copies a compound sum."""
    nodes = dict(question.definitions.nodes)
    sums = {
        name: form
        for name, form in nodes.items()
        if isinstance(form, Call) and form.operation == "add" and len(form.arguments) >= _LONG_SUM
    }
    if not sums:
        return question
    private, queried, below_evidence = private_nodes(question), set(question.query), informed(question)
    for name, form in sums.items():
        # A queried term may be copied as well, unless evidence on the sum would reach it.
        movable = private - queried if name in below_evidence else private
        drawn = [(term, _with_own_draws(term, nodes, movable)) for term in form.arguments]
        independent = [(term, own) for term, own in drawn if not names_in(own) and is_random(own)]
        terms = [term for term, own in drawn if names_in(own) or not is_random(own)] + _gathered(
            independent, max_memory
        )
        nodes[name] = terms[0] if len(terms) == 1 else replace(form, arguments=tuple(terms))
    return prune(with_nodes(question, nodes))


def _with_own_draws(term: Form, nodes: Mapping[str, Form], movable: set[str]) -> Form:
    """A name, or a multiple of one, with the node's definition in its place."""
    names = list(addends(term))
    return inlined(term, names[0], nodes[names[0]]) if len(names) == 1 and names[0] in movable else term


def _gathered(terms: list[tuple[Form, Form]], max_memory: int) -> list[Form]:
    """Each term comes as it was written, and with its draws in place."""
    few = [few_values(drawn) for _, drawn in terms]
    listed = [own for own in few if own is not None]
    table = convolved(listed, max_memory) if len(listed) >= _LONG_SUM else None
    like: dict[object, list[tuple[Form, Form]]] = {}
    for (term, drawn), own in zip(terms, few, strict=True):
        if table is None or own is None:
            like.setdefault("normal" if _plain_parameters(drawn, "Normal") else fingerprint(drawn), []).append(
                (term, drawn)
            )
    gathered: list[Form] = [] if table is None else [table]
    for key, group in like.items():
        if len(group) < _LONG_SUM:
            gathered += [term for term, _ in group]
        elif key == "normal":
            means, sds = zip(*(_plain_parameters(drawn, "Normal") or () for _, drawn in group), strict=True)
            gathered.append(Draw(FAMILIES["Normal"], (Number(math.fsum(means)), Number(math.hypot(*sds)))))
        else:
            gathered.append(Aggregate("sum", Number(float(len(group))), group[0][1]))
    return gathered


def _plain_parameters(form: Form, family: str) -> tuple[float, ...] | None:
    if not isinstance(form, Draw) or form.family.name != family:
        return None
    numbers = tuple(part.value for part in form.parameters if isinstance(part, Number))
    return numbers if len(numbers) == len(form.parameters) else None


def twins(question: Question) -> dict[str, str]:
    """Queried roots that no evidence reaches and that repeat an earlier one, each with that one."""
    if len(question.query) < _LONG_SUM:
        return {}
    definitions, below_evidence = question.definitions, informed(question)
    first: dict[object, str] = {}
    roots = [
        name for name in question.query if isinstance(definitions.nodes[name], Draw) and name not in below_evidence
    ]
    pairs = (
        (n, first.setdefault(fingerprint(definitions.nodes[n]), n)) for n in roots if not names_in(definitions.nodes[n])
    )
    return {name: original for name, original in pairs if name != original}
