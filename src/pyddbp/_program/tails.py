"""Domains of whole forms, for laws that are not taken apart and for engines that build no network."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pyddbp._language import core
from pyddbp._language.question import Finding
from pyddbp._program import domain
from pyddbp._program.domain import Domain

#: The length of a list of claims, which is not at hand. Its tail is left for the cells to measure.
_ANY_COUNT = domain.ranged(0.0, domain.INF, 1.0)


def domain_of(form: core.Form, known: Mapping[str, Domain]) -> Domain:
    def of(parts: tuple[core.Form, ...]) -> list[Domain]:
        return [domain_of(part, known) for part in parts]

    match form:
        case core.Number():
            return domain.constant(form.value)
        case core.Covariate():
            return domain.listed(form.values)
        case core.Ref():
            return known[form.name]
        case core.Call():
            return domain.of_call(form.operation, of(form.arguments))
        case core.Switch():
            return domain.union(of(form.branches))
        case core.Mix():
            return domain.union(of(form.components))
        case core.Draw():
            return domain.of_draw(form.family, of(form.parameters))
        case core.Lookup():
            return domain.listed(np.array(form.values), limit=domain.INF)
        case core.Aggregate():
            return domain.of_aggregate(form.kind, *of((form.count, form.severity)))
        case core.Total(kind, entry, over):
            count = domain.constant(over.value) if isinstance(over, core.Number) else _ANY_COUNT
            return domain.of_aggregate(kind, count, domain_of(entry, known))
        case core.Pick(entry=entry) | core.Entries(entry=entry) | core.Claims(size=entry):
            return domain_of(entry, known)
        case core.Cut():
            return domain.of_cut(*of((form.inner, form.low, form.high)))
    margin = domain_of(form.joint.margins[form.index], known)
    if form.joint.copula is None:
        return Domain(tails=margin.tails, light=margin.light)
    return margin


def node_domains(definitions: core.Definitions, evidence: Mapping[str, Finding] | None = None) -> dict[str, Domain]:
    known: dict[str, Domain] = {}
    with np.errstate(all="ignore"):
        for name, form in definitions.nodes.items():
            known[name] = domain_of(form, known)
            if evidence and name in evidence:
                known[name] = domain.given(known[name], evidence[name])
    return known
