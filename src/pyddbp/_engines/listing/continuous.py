"""Which continuous causes are worth listing, and their posteriors."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyddbp._engines.listing.quadrature import Quadrature, Rule, interpolated_weights
from pyddbp._language.core import Aggregate, Call, Draw, Form, Pick, Switch, Total, is_random, names_in, walk
from pyddbp._language.question import Question
from pyddbp._laws.family import Family
from pyddbp._program.domain import Domain
from pyddbp._program.merging import private_nodes, with_nodes
from pyddbp._program.pruning import informed, prune
from pyddbp._program.rewriting import inlined, merge_branches, split_scale
from pyddbp._results.build import from_cells, from_points
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

#: The points of the rules multiply: two causes need hundreds of them, three thousands, and four too many.
_FEW_CAUSES, _MOST_CAUSES = 2, 3
_SMOOTH = frozenset(
    {"add", "neg", "mul", "div", "pow", "exp", "log", "log1p", "sqrt", "expit", "logit", "ndtr", "ndtri"}
)
#: The cells of a posterior, at least; and the longest, in normal scores.
_LEAST_CELLS, _LONGEST_CELL = 256, 0.05


def quadrature_for(question: Question) -> tuple[Question, Quadrature]:
    """Rules for all continuous causes, if one changes the shape of claims; else none, since cells then do as well."""
    nodes = question.definitions.nodes
    claims = [claim for form in nodes.values() if (claim := shape_of_claims(form)) and names_in(claim)]
    named = {name for form in nodes.values() for name in names_in(form)} if claims else set()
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


def shape_of_claims(form: Form) -> Form | None:
    """What needs a transform for each value of its names."""
    if type(form) is Aggregate:
        split = split_scale(form.severity, lambda part: bool(names_in(part)))
        return split[1] if split else form.severity
    return form if type(form) in (Total, Pick) else None


def posterior(family: Family, given: tuple[float, ...], values: Domain, rule: Rule, weights: Array) -> Marginal | None:
    """Of a cause with these parameters, from its weights at the points of its rule, or at those that a rival keeps."""
    if not (points := weights.nonzero()[0]).size:
        return None
    if len(points) < 3:
        return from_points(family.at_score(rule.step * (rule.first + points), *given), weights[points])
    stride = int(np.diff(points).min())
    weights, first = weights[points[0] : points[-1] + 1 : stride], rule.first + points[0]
    parts = max(math.ceil(_LEAST_CELLS / (len(weights) - 1)), math.ceil(stride * rule.step / _LONGEST_CELL))
    places = np.arange(2 * parts * (len(weights) - 1) + 1) / (2 * parts)
    heights = interpolated_weights(weights, places)
    masses = heights[:-1:2] + 4 * heights[1::2] + heights[2::2]
    # Next to a bound, neighbouring scores may give one value.
    edges, position = np.unique(
        family.at_score(rule.step * (first + stride * places[::2]), *given), return_inverse=True
    )
    masses = np.bincount(np.clip(position[1:] - 1, 0, None), masses)
    return from_cells(edges, masses, support=(values.low, values.high), tail_index=values.tails)
