"""A compound sum whose parameters come from a fit, as a mixture over a few weighted values of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from pyddbp._engines.causes import gauss_rule, listed
from pyddbp._engines.interface import Settings
from pyddbp._engines.learning.fit import HIDDEN, Fit
from pyddbp._engines.listing import mixed_marginal
from pyddbp._errors import Unsuited
from pyddbp._language import core
from pyddbp._language.core import Aggregate, Call, Definitions, Draw, Form, Ref, Total
from pyddbp._language.evaluation import evaluate
from pyddbp._language.question import Question
from pyddbp._program.algebra import substitute
from pyddbp._program.lists import inline_lists
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

#: The nodes of a continuous parameter's Hermite rule, which is exact beyond the moments that are kept.
_NODES = 11
_MOST_POINTS = 100_000
#: The normal scores of a claim for its rough mean, which must be smooth in the parameters although the claim has kinks.
_EVEN_SCORES = np.arange(-5.0, 7.0, 0.1)[:, None]
#: Other families find their quantiles slowly.
_MOST_QUANTILES = 10_000
_ROOT = f"{HIDDEN}total"


def needed(names: Sequence[str], nodes: Mapping[str, Form]) -> dict[str, Form]:
    """These nodes and those that they name, each after its parents."""
    found: dict[str, Form] = {}
    pending = list(names)
    while pending:
        if missing := [name for name in core.names_in(nodes[pending[-1]]) if name in nodes and name not in found]:
            pending += missing
        else:
            name = pending.pop()
            found[name] = nodes[name]
    return found


class Totals:
    """`nodes` are a model without evidence, in which the fit's unknowns are formulas in hidden draws."""

    def __init__(self, nodes: Mapping[str, Form], fit: Fit, settings: Settings) -> None:
        self._nodes, self._fit, self._settings = nodes, fit, settings
        self._mixed: dict[Form, Marginal | None] = {}

    def through_total(self, name: str) -> tuple[dict[str, Form], dict[str, Marginal]] | None:
        """The node's own model with a root in place of its one total, and that root's marginal, if that is all."""
        nodes = inline_lists(Question(Definitions(needed([name], self._nodes)), (name,))).definitions.nodes
        totals = [(holder, part) for holder, form in nodes.items() for part in _totals_in(form) if core.names_in(part)]
        if len(totals) != 1:
            return None
        ((holder, total),) = totals
        causes = needed(core.names_in(total), nodes)
        rest = needed([name], {**nodes, holder: _replaced(nodes[holder], total)})
        if not rest.keys().isdisjoint(causes) or any(own in self._fit.unknowns for own in rest):
            return None
        if total not in self._mixed:
            self._mixed[total] = self._marginal(holder, total)
        return (rest, {_ROOT: marginal}) if (marginal := self._mixed[total]) else None

    def _marginal(self, name: str, total: Form) -> Marginal | None:
        if isinstance(total, Aggregate) and isinstance(count := total.count, Ref):
            # A count that has a node of its own is drawn by the compound sum, unless the claims depend on it too.
            is_count = isinstance(own := self._nodes[count.name], Draw) and own.family.discrete
            if is_count and count.name not in needed(core.names_in(total.severity), self._nodes):
                total = substitute(total, {count.name: own})
        parents = core.names_in(total)
        if (found := _weighted_values(needed(parents, self._nodes))) is None:
            return None
        ranges = {parent: self._fit.domain(Ref(parent)) for parent in parents}
        return mixed_marginal(name, total, *found, ranges, self._settings, _rough_means(total, found[0]))


def _rough_means(total: Form, values: Mapping[str, Array]) -> Array | None:
    """The mean of a compound sum at each point, if its count is a plain draw and each claim has one draw."""
    if not isinstance(total, Aggregate):
        return None
    draws = [part for part in core.walk(total.severity) if core.is_random(part) and not isinstance(part, Call)]
    if (
        len(draws) != 1
        or not isinstance(draw := draws[0], Draw)
        or any(map(core.is_random, core.children(total.count)))
    ):
        return None
    if draw.family.name not in ("LogNormal", "Normal") and max(map(len, values.values())) > _MOST_QUANTILES:
        return None
    claims = draw.family.at_score(_EVEN_SCORES, *(evaluate(own, values.__getitem__) for own in draw.parameters))
    sizes = evaluate(_replaced(total.severity, draw), {**values, _ROOT: claims}.__getitem__)
    means = np.exp(-0.5 * _EVEN_SCORES[:, 0] ** 2) @ np.abs(sizes)
    if isinstance(count := total.count, Draw):
        means = (
            means * (count.family.moments(*(evaluate(own, values.__getitem__) for own in count.parameters)) or [1])[0]
        )
    return means if np.size(means) > 1 and 0 < means.min() < means.max() < np.inf else None


def _totals_in(form: Form) -> list[Form]:
    if isinstance(form, Aggregate | Total):
        return [form]
    return [found for part in form.arguments for found in _totals_in(part)] if isinstance(form, Call) else []


def _replaced(form: Form, total: Form) -> Form:
    return Ref(_ROOT) if form is total else core.with_children(form, lambda part: _replaced(part, total))


def _weighted_values(nodes: Mapping[str, Form]) -> tuple[dict[str, Array], Array] | None:
    """The product of a rule for each draw. None if that is too large, or if some node is no plain draw or formula."""
    for form in filter(core.is_random, nodes.values()):
        if not isinstance(form, Draw) or any(map(core.is_random, form.parameters)):
            return None
        if form.family.discrete and form.family.points is None:
            return None
    try:
        causes = listed(nodes, {}, {}, {}, gauss_rule(_NODES))
    except Unsuited:
        return None
    return (causes.values, np.exp(causes.log_weights)) if len(causes.log_weights) <= _MOST_POINTS else None
