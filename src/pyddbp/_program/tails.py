"""Tail weight: the domains of whole forms, which prove moments finite, and the slope by which a tail is measured.

`divergence` proves moments infinite. See docs/mathematics.md, "Tail weight".
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyddbp._language import core
from pyddbp._language.question import Finding
from pyddbp._program import domain
from pyddbp._program.domain import Domain
from pyddbp._types import Array

#: A tail that may lack its fourth moment owes much of its variance to what lies beyond any cells.
HEAVY_INDEX = 4
#: The deepest probability at which cells show a power law unblurred, and the factor of the stretch inside it.
POWER_TAIL_FROM, STRETCH = 1e-9, 1e3
#: Two slopes this near, relatively, are the same power law.
SAME_SLOPE = 0.025

#: The length of a list of claims, which is not at hand. Its tail is left for the cells to measure.
_ANY_COUNT = domain.ranged(0.0, domain.INF, 1.0)


def domain_of(form: core.Form, known: Mapping[str, Domain]) -> Domain:
    if type(form) is core.Number:
        return domain.constant(form.value)
    if type(form) is core.Ref:
        return known[form.name]

    def of(parts: tuple[core.Form, ...]) -> list[Domain]:
        return [domain_of(part, known) for part in parts]

    match form:
        case core.Draw():
            return domain.of_draw(form.family, of(form.parameters))
        case core.Covariate():
            return domain.listed(form.values)
        case core.Call():
            return domain.of_call(form.operation, of(form.arguments))
        case core.Switch():
            return domain.union(of(form.branches))
        case core.Mix():
            return domain.union(of(form.components))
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
    assert isinstance(form, core.Member)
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


def slope_between(tails: Any, distances: Any) -> Any:
    """The index of the power law through two points of a tail: the mass beyond each, and its distance from the centre.

    Every engine measures tail weight by this. The kernels' curves fit their own, since they call no Python.
    """
    return np.log(tails[0] / tails[1]) / np.log(distances[1] / distances[0])


def tail_slope(edges: Array, masses: Array, outer: float, inner: float) -> tuple[float, int]:
    """The log-log slope of the tail that the cells begin with, between two probabilities, and the outer edge."""
    passed = np.cumsum(masses) / masses.sum()
    far, near, middle = np.searchsorted(passed, [outer, inner, 0.5]) + 1
    near = max(near, far + 1)
    if near >= middle:
        return math.inf, 0
    distances = np.abs(edges[[far, near]] - edges[middle])
    return float(slope_between(passed[[far - 1, near - 1]], distances)), int(far)


def has_slope(edges: Array, masses: Array, index: float) -> bool:
    return abs(tail_slope(edges, masses, POWER_TAIL_FROM, STRETCH * POWER_TAIL_FROM)[0] - index) < SAME_SLOPE * index
