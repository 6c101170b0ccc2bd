"""Algebra that only "auto" may use. Each rewrite keeps every queried marginal and the evidence's probability."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from pyddbp._engines.convolution import convolved, few_values
from pyddbp._language.core import Aggregate, Call, Draw, Form, Number, is_random, names_in
from pyddbp._language.question import Question
from pyddbp._laws.families import FAMILIES
from pyddbp._program.linear import named_addends
from pyddbp._program.merging import private_nodes, with_nodes
from pyddbp._program.pruning import informed, prune
from pyddbp._program.rewriting import fingerprint, inlined, plain_parameters

#: Fewer like terms than this are as quick to add one by one.
_LONG_SUM = 12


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
    names = list(named_addends(term))
    return inlined(term, names[0], nodes[names[0]]) if len(names) == 1 and names[0] in movable else term


def _gathered(terms: list[tuple[Form, Form]], max_memory: int) -> list[Form]:
    """Each term comes as it was written, and with its draws in place."""
    few = [few_values(drawn) for _, drawn in terms]
    listed = [own for own in few if own is not None]
    table = convolved(listed, max_memory) if len(listed) >= _LONG_SUM else None
    like: dict[object, list[tuple[Form, Form]]] = {}
    for (term, drawn), own in zip(terms, few, strict=True):
        if table is None or own is None:
            like.setdefault("normal" if plain_parameters(drawn, "Normal") else fingerprint(drawn), []).append(
                (term, drawn)
            )
    gathered: list[Form] = [] if table is None else [table]
    for key, group in like.items():
        if len(group) < _LONG_SUM:
            gathered += [term for term, _ in group]
        elif key == "normal":
            means, sds = zip(*(plain_parameters(drawn, "Normal") or () for _, drawn in group), strict=True)
            gathered.append(Draw(FAMILIES["Normal"], (Number(math.fsum(means)), Number(math.hypot(*sds)))))
        else:
            gathered.append(Aggregate("sum", Number(float(len(group))), group[0][1]))
    return gathered
