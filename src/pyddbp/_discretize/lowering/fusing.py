"""Move nodes that nobody asks about into the one node that uses them. Each saves a discretized variable."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from pyddbp._language.core import (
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
    is_random,
    names_in,
    walk,
    with_children,
)
from pyddbp._language.question import Exactly, Question
from pyddbp._program.domain import COMPARISONS
from pyddbp._program.rewriting import split_noise


def count_uses(definitions: Definitions) -> Counter[str]:
    forms = [*definitions.nodes.values(), *(seen.form for seen in definitions.observations.values())]
    return Counter(name for form in forms for name in names_in(form))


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
    elif not isinstance(form, Cut | Member):
        for child in children(form):
            yield from _count_names(child)


def private_counts(question: Question) -> dict[str, str]:
    """The unobserved nodes that serve only as one aggregate's count, each with the node of that aggregate."""
    counts = {count: name for name, form in question.definitions.nodes.items() for count in _count_names(form)}
    private = private_nodes(question) if counts else set()
    return {count: user for count, user in counts.items() if count in private}


def inlined(form: Form, name: str, definition: Form) -> Form:
    if isinstance(form, Ref):
        return definition if form.name == name else form
    return with_children(form, lambda child: inlined(child, name, definition))


def with_nodes(question: Question, nodes: dict[str, Form]) -> Question:
    return replace(question, definitions=replace(question.definitions, nodes=nodes))


def fuse(question: Question) -> Question:
    """Fuse counts, whose generating function then mixes in one step, and noise that has a table of its own."""
    moves = {count: user for count, user in private_counts(question).items() if count not in question.query}
    nodes = dict(question.definitions.nodes)
    sums = [name for name, form in nodes.items() if isinstance(form, Call) and not split_noise(form)]
    private = private_nodes(question).difference(question.query) if sums else set()
    for name in sums if private else ():
        observed = isinstance(question.evidence.get(name), Exactly)
        noises = {part: split_noise(nodes[part]) for part in addends(nodes[name]) if part in private}
        usable = [part for part, noise in noises.items() if noise and (observed or _is_plain_normal(nodes[part]))]
        moves.update(dict.fromkeys(usable[-1:], name))
    for name in question.definitions.nodes if moves else ():
        if name in moves:
            nodes[moves[name]] = inlined(nodes[moves[name]], name, nodes.pop(name))
    return with_nodes(question, nodes) if moves else question


def _is_plain_normal(form: Form) -> bool:
    return isinstance(form, Draw) and form.family.name == "Normal" and not names_in(form)


def addends(form: Form, factor: float = 1.0) -> dict[str, float]:
    """The names that the form is linear in, with their constant factors."""
    if isinstance(form, Ref):
        return {form.name: factor}
    if not isinstance(form, Call):
        return {}
    if form.operation == "mul":
        factor *= next((part.value for part in form.arguments if isinstance(part, Number)), 0.0)
    elif form.operation != "add":
        factor *= -(form.operation == "neg")
    return {name: own for part in form.arguments for name, own in addends(part, factor).items()} if factor else {}


def differenced(definitions: Definitions) -> set[str]:
    """The nodes from which something in their own mean is subtracted elsewhere, as in `measured - true`.

    Only as a sum of that mean and a variable for the noise can such a difference cancel exactly.
    """
    found = set()
    for call in (part for form in definitions.nodes.values() for part in walk(form) if isinstance(part, Call)):
        if call.operation in COMPARISONS:
            call = Call("add", (call.arguments[0], Call("neg", call.arguments[1:])))
        factors = addends(call) if call.operation == "add" and len(call.arguments) <= 4 else {}
        for name, factor in factors.items() if min(factors.values(), default=0) < 0 else ():
            normal = as_normal(definitions.nodes[name])
            if normal and any(factors.get(part, 0) * factor * own < 0 for part, own in addends(normal[0]).items()):
                found.add(name)
    return found


def as_normal(form: Form) -> tuple[Form, Form] | None:
    """The mean and the standard deviation, if the form is a normal whose parameters draw nothing."""
    noise = split_noise(form)
    if noise is None or noise[2].family.name != "Normal" or any(map(is_random, (noise[0], *noise[2].parameters))):
        return None
    if noise[2] is form:
        return form.parameters[0], form.parameters[1]
    mean, sd = noise[2].parameters
    return Call("add", (noise[0], Call("mul", (Number(noise[1]), mean)))), Call("mul", (Number(abs(noise[1])), sd))
