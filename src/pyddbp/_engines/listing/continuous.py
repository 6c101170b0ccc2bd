"""Which continuous causes are worth listing."""

from __future__ import annotations

from dataclasses import replace

from pyddbp._engines.listing.even_rules import Quadrature
from pyddbp._language.core import Aggregate, Call, Draw, Form, Pick, Switch, Total, is_random, names_in, walk
from pyddbp._language.question import Question
from pyddbp._program.merging import private_nodes, with_nodes
from pyddbp._program.pruning import informed, prune
from pyddbp._program.rewriting import inlined, merge_branches, split_scale

COMPOUNDS = frozenset({Aggregate, Total, Pick})
#: The points of the rules multiply: two causes need hundreds of them, three thousands, and four too many.
_FEW_CAUSES, _MOST_CAUSES = 2, 3
_SMOOTH = frozenset(
    {"add", "neg", "mul", "div", "pow", "exp", "log", "log1p", "sqrt", "expit", "logit", "ndtr", "ndtri"}
)


def quadrature_for(question: Question) -> tuple[Question, Quadrature]:
    """Rules for all continuous causes, if one changes the shape of claims; else none, since cells then do as well."""
    nodes = question.definitions.nodes
    claims = [shape_of_claims(form) for form in nodes.values() if has_causes(form)]
    if not claims:
        return question, Quadrature((), True)
    named = {name for form in nodes.values() for name in names_in(form)}
    causes, moving = [], set[str]()
    for name, form in nodes.items():
        if name in named and name not in question.evidence:
            if type(draw := merge_branches(form)) is Draw and not draw.family.discrete:
                causes.append(name)
                moving.add(name)
            elif not is_random(form) and not moving.isdisjoint(names_in(form)):
                moving.add(name)
    is_needed = not all(moving.isdisjoint(names_in(claim)) for claim in claims)
    if is_needed and len(causes) > _FEW_CAUSES and (fewer := _with_whole_counts(question)):
        return quadrature_for(fewer)
    if not is_needed or len(causes) > _MOST_CAUSES:
        return question, Quadrature((), True)
    parts = (part for form in nodes.values() for part in walk(form) if type(part) in (Call, Switch))
    kinks = (part for part in parts if not (type(part) is Call and part.operation in _SMOOTH) and not is_random(part))
    return question, Quadrature(causes, all(moving.isdisjoint(names_in(part)) for part in kinks))


def _with_whole_counts(question: Question) -> Question | None:
    """Move into each count the causes that serve it alone. Its law is then solved once, and they need no rules."""
    nodes, private, below_evidence = dict(question.definitions.nodes), private_nodes(question), informed(question)
    for name, form in question.definitions.nodes.items():
        movable = private.difference(question.query if name in below_evidence else ())
        if type(form) is Aggregate and type(form.count) is Draw:
            count: Form = form.count
            while own := movable.intersection(names_in(count)):
                count = inlined(count, parent := min(own), nodes[parent])
            nodes[name] = form if names_in(count) or count is form.count else replace(form, count=count)
    return None if nodes == question.definitions.nodes else prune(with_nodes(question, nodes))


def has_causes(form: Form) -> bool:
    """Whether it is a total whose claims change their shape with some node."""
    return type(form) in COMPOUNDS and bool(names_in(form) and names_in(shape_of_claims(form)))


def shape_of_claims(form: Form) -> Form:
    """What needs a transform for each value of its names."""
    if type(form) is Aggregate:
        split = split_scale(form.severity, lambda part: bool(names_in(part)))
        return split[1] if split else form.severity
    return form
