"""A forecast's model, with all that decides its parameters as one hidden draw among a few weighted scenarios.

Each scenario costs a transform or a table, so the rows of the fit are thinned to those few.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from pyddbp._engines.causes import gauss_rule, listed
from pyddbp._engines.learning.fit import HIDDEN
from pyddbp._engines.learning.row_nodes import choice
from pyddbp._engines.learning.thinning import POINTS, regression, scores_of, thinned
from pyddbp._errors import Unsuited
from pyddbp._language import core
from pyddbp._language.core import Aggregate, Call, Definitions, Draw, Form, Mix, Number, Ref, Total
from pyddbp._language.evaluation import evaluate
from pyddbp._laws.quadrature import normal_density
from pyddbp._program.algebra import mentions
from pyddbp._program.pruning import ancestors
from pyddbp._program.rewriting import fingerprint
from pyddbp._types import Array

#: The fewest and the most nodes of a continuous cause's Hermite rule at the first level, and their growth with each.
_NODES, _FINER = (9, 120), 1.25
#: So many combinations of causes cost next to nothing.
_CHEAP_CAUSES = 4000
#: The most combinations of causes that are thinned at once.
MOST_CAUSES = 130_000
#: The normal scores of a draw for its rough mean, which must be smooth in the parameters although a claim has kinks.
_EVEN_SCORES = np.arange(-4.0, 7.0, 0.125)[:, None]
#: Rough means are worked out at so many points, and carried to the others by a polynomial with so many terms.
_PILOTS, _TERMS = 300, 36


def totals_in(forms: Iterable[Form]) -> list[Aggregate | Total]:
    return [part for form in forms for part in core.walk(form) if isinstance(part, Aggregate | Total)]


def claim_of(total: Aggregate | Total) -> Form:
    return total.severity if isinstance(total, Aggregate) else total.entry


def with_scenarios(
    nodes: dict[str, Form], rows: Mapping[str, int], shared: Collection[str], level: int
) -> dict[str, Form]:
    """The `rows` each pick among so many values of `shared` unknowns. Raises `Unsuited` for too many."""
    totals = totals_in(nodes.values())
    of_claims = ancestors(Definitions(nodes), [name for own in totals for name in core.names_in(claim_of(own))])
    if (size := math.prod(rows.values())) > MOST_CAUSES:
        raise Unsuited
    draws = [name for name in of_claims if isinstance(own := nodes[name], Draw) and not own.family.discrete]
    # Nodes are many where that is cheap, since a large book's total is narrow beside the gaps between a few.
    count = int(np.clip((_CHEAP_CAUSES / size) ** (1 / max(len(draws), 1)), *_NODES) * _FINER**level)
    causes, drawn = dict[str, Form](), list[str]()
    for name, form in nodes.items():
        if name in rows or _is_formula(form, causes):
            causes[name] = form
        elif (
            name in draws
            and size * count <= MOST_CAUSES
            and all(_is_formula(own, causes) for own in core.children(form))
        ):
            causes[name], drawn, size = form, [*drawn, name], size * count
    points = listed(causes, {}, {}, {}, gauss_rule(count))
    rest = {name: form for name, form in nodes.items() if name not in causes}
    parameters = {fingerprint(part): part for form in rest.values() for part in _formulas_in(form, causes)}
    variables: list[Form] = [Ref(name) for name in (*shared, *drawn)]
    # Nothing is smooth in the number of a row.
    if len(parameters) <= len(variables) and not any(mentions(own, rows) for own in parameters.values()):
        variables = list(parameters.values())
    weights = np.exp(points.log_weights)
    if variables:
        scores, sizes = scores_of(map(points.column, variables), weights), None
        with suppress(Unsuited):
            sizes = _sizes(totals, rest, points.values, scores, weights) if totals else None
        # A lone node without totals takes one table, in which a scenario costs next to nothing.
        weights = thinned(scores, weights, min(level + 2 * (len(rest) == 1 and not totals), len(POINTS) - 1), sizes)
    draw, by_row = choice(row := f"{HIDDEN}scenario", weights[weights > 0])
    named = {name for form in rest.values() for name in core.names_in(form)}
    return {row: draw} | {name: by_row(points.values[name][weights > 0]) for name in causes if name in named} | rest


def _is_formula(form: Form, causes: Collection[str]) -> bool:
    parts = core.walk(form)
    return all(isinstance(own, Call | Number | core.Switch) or getattr(own, "name", None) in causes for own in parts)


def _formulas_in(form: Form, causes: Collection[str]) -> Iterator[Form]:
    """The greatest parts that are formulas in the causes."""
    if not _is_formula(form, causes):
        yield from (found for part in core.children(form) for found in _formulas_in(part, causes))
    elif core.names_in(form):
        yield form


def _sizes(
    totals: list[Aggregate | Total],
    nodes: Mapping[str, Form],
    values: Mapping[str, Array],
    scores: Array,
    weights: Array,
) -> Array:
    """The log of the rough size of these totals together, at each point."""
    passed, shares = np.sqrt(weights).cumsum(), normal_density(_EVEN_SCORES) / normal_density(_EVEN_SCORES).sum()
    pilots = passed.searchsorted(np.linspace(0, passed[-1], _PILOTS, endpoint=False))

    def rising(form: Form) -> Any:
        """Its values if all its draws had the same score."""
        match form:
            case Number() | Ref() if getattr(form, "name", None) not in nodes:
                return evaluate(form, lambda name: values[name][pilots])
            case Ref(name):
                return rising(nodes[name])
            case Draw(family, parameters):
                return family.at_score(_EVEN_SCORES, *map(rising, parameters))
            case Mix(chances, parts):
                return sum(rising(chance) * rising(part) for chance, part in zip(chances, parts, strict=True))
            case Call(operation, parts):
                return core.OPERATIONS[operation](*map(rising, parts))
            case Aggregate(_, count, severity):
                return mean(count) * mean(severity)
        raise Unsuited

    def mean(form: Form) -> Any:
        return (shares * np.abs(rising(form))).sum(axis=0)

    logs = np.log(sum(map(mean, totals))) * np.ones(_PILOTS)
    if not 0 < np.ptp(logs) < np.inf:
        raise Unsuited
    return regression(scores[:, pilots], logs, np.sqrt(weights[pilots]), min(_TERMS, 7 ** len(scores)))(scores)
