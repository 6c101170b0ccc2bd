"""Moments that provably diverge, however little probability their tail has. Cells could never reach far enough."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from pyddbp._language import core
from pyddbp._language.question import Question
from pyddbp._laws.piecewise import Piecewise
from pyddbp._program.domain import INF, Domain
from pyddbp._program.pruning import ancestors, informed
from pyddbp._program.tails import domain_of, node_domains
from pyddbp._results.marginal import Marginal

#: Orders from which moments are known to diverge, in the lower and the upper tail.
Orders = tuple[float, float]
_UNKNOWN: Orders = (INF, INF)
#: Orders that stand for "every moment diverges" and for "only exponential moments do".
_NONE, _ONLY_EXPONENTIAL = 1e-9, 1e100


def mark_divergent(question: Question, marginals: Mapping[str, Marginal]) -> None:
    nodes = question.definitions.nodes
    parts = (part for form in nodes.values() for part in core.walk(form))
    if not any(
        _of_draw(p) != _UNKNOWN if type(p) is core.Draw else getattr(p, "operation", "") == "exp" for p in parts
    ):
        return
    domains = node_domains(question.definitions)
    known: dict[str, Orders] = {}
    with np.errstate(all="ignore"):
        for name, form in nodes.items():
            known[name] = _orders(form, known, domains)
    touched = informed(question)
    for name, marginal in marginals.items():
        lower, upper = known[name]
        # Evidence may thin a tail, so it leaves the matter to the cells.
        if marginal._law is None or min(lower, upper) > 2 or touched & ancestors(question.definitions, [name]):
            continue
        mean = marginal._law.moments[0]
        if min(lower, upper) <= 1:
            mean = math.nan if max(lower, upper) <= 1 or math.isnan(mean) else INF if upper <= 1 else -INF
        marginal._law.correct_moments(mean, math.nan if math.isnan(mean) else INF)


def _of_draw(draw: core.Draw) -> Orders:
    family = draw.family
    fixed = [part.value if isinstance(part, core.Number) else None for part in draw.parameters]
    if family.scale is not None and fixed[family.scale] is None:
        fixed[family.scale] = 1.0
    if None in fixed:
        return _UNKNOWN
    lower, upper = family.tail_index(*fixed)
    # A family that does not know its tails says 0.
    return float(lower) or INF, float(upper) or INF


def _orders(form: core.Form, known: Mapping[str, Orders], domains: Mapping[str, Domain]) -> Orders:
    def of(part: core.Form) -> Orders:
        return _orders(part, known, domains)

    match form:
        case core.Ref():
            return known[form.name]
        case core.Draw() if form.family.name == "LogNormal":
            return INF, _NONE if any(of(part)[1] < INF for part in form.parameters) else _ONLY_EXPONENTIAL
        case core.Draw():
            return _of_draw(form)
        case core.Member() if form.joint.copula is not None:
            return of(form.joint.margins[form.index])
        case core.Mix():
            pairs = zip(form.weights, form.components, strict=True)
            parts = [_UNKNOWN, *(of(part) for weight, part in pairs if domain_of(weight, domains).low > 0)]
            return min(part[0] for part in parts), min(part[1] for part in parts)
        case core.Aggregate(kind="sum") if not core.names_in(form) and domain_of(form.count, {}).high > 0:
            moments = form.count.family.moments if isinstance(form.count, core.Draw) else None
            numbers = [getattr(part, "value", math.nan) for part in core.children(form.count)]
            mean_count = (moments(*numbers) or (0,))[0] if moments else getattr(form.count, "value", 0)
            return of(form.severity) if mean_count > 0 else _UNKNOWN
        case core.Call(operation="add"):
            return _of_sum([of(part) for part in form.arguments], [domain_of(p, domains) for p in form.arguments])
        case core.Call(operation="neg"):
            return of(form.arguments[0])[::-1]
        case core.Call(operation="abs"):
            return INF, min(of(form.arguments[0]))
        case core.Call(operation="exp") if of(form.arguments[0])[1] < INF:
            return INF, _NONE
        case core.Call(operation="exp", arguments=(core.Draw(family, (*_, core.Number(scale))),)):
            return INF, 1 / scale if family.name in ("Gamma", "Exponential") else INF
        case core.Call(Piecewise() as lines, (part,)):
            return _of_lines(lines, of(part))
        case core.Call(operation="sqrt"):
            return INF, 2 * of(form.arguments[0])[1]
        case core.Call(operation="mul", arguments=(core.Number(factor), part) | (part, core.Number(factor))) if factor:
            return of(part) if factor > 0 else of(part)[::-1]
    return _UNKNOWN


def _of_lines(lines: Piecewise, orders: Orders) -> Orders:
    """Each tail goes the way of the line that it ends on."""
    headings = list(zip((-lines.slopes[0], lines.slopes[-1]), orders, strict=True))
    lower = min([order for heading, order in headings if heading < 0], default=INF)
    return lower, min([order for heading, order in headings if heading > 0], default=INF)


def _of_sum(orders: list[Orders], domains: list[Domain]) -> Orders:
    """The heaviest tail survives, unless another addend's opposite tail is heavy enough to cancel it."""
    found = []
    for side in (0, 1):
        heaviest = min(range(len(orders)), key=lambda position: orders[position][side])
        opposite = min(own.tails[1 - side] for position, own in enumerate(domains) if position != heaviest)
        found.append(orders[heaviest][side] if opposite > max(orders[heaviest][side], 2) else INF)
    return found[0], found[1]
