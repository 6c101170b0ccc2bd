"""Own up to the lightest of many point masses, which every engine lets pass for a density."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from pyddbp._engines.interface import Answer
from pyddbp._language import core
from pyddbp._language.core import Aggregate, Call, Draw, Form, Lookup, Mix, Number, Ref, Switch, Total
from pyddbp._language.question import Exactly, Question
from pyddbp._program.domain import TRUTHS, Domain
from pyddbp._program.tails import domain_of, node_domains
from pyddbp._results.accuracy import count_error

#: Every engine keeps so many point masses of a quantity that lies on no lattice.
_ALWAYS_KEPT = 256
#: A count's likely values lie within this many deviations of its mean.
_DEVIATIONS = 6
#: The likely number of claims where that is not plain. With three point masses in a claim, it makes too many sums.
_USUAL_CLAIMS = 20


def mark_lost_point_masses(question: Question, answer: Answer) -> None:
    """`pmf` must then warn, and tests of equality are in doubt."""
    has_density = [name for name, own in answer.marginals.items() if own._law and own._law.has_density]
    has_tests = not core.kinds_in(question.definitions).isdisjoint(("eq", "ne"))
    if not (has_density or has_tests):
        return
    atoms: dict[str, float] = {}
    for name, form in question.definitions.nodes.items():
        atoms[name] = 1 if type(question.evidence.get(name)) is Exactly else _atoms(form, atoms)
    for name in has_density:
        if atoms[name] > _ALWAYS_KEPT:
            answer.marginals[name]._note_point_masses(atoms[name])
    if not has_tests or not (doubted := _after_tests(question, atoms)):
        return
    for name, marginal in answer.marginals.items():
        if name in doubted or not doubted.isdisjoint(question.evidence):
            count_error(marginal, math.inf)
            answer.diagnostics["advice"] = (
                "A test of equality meets more point masses than can be kept. Test a range, or round to a common step."
            )


def _after_tests(question: Question, atoms: Mapping[str, float]) -> set[str]:
    """The nodes at and below the tests that may miss a point mass."""
    domains: dict[str, Domain] = {}

    def is_doubtful(test: Call) -> bool:
        for own, other in (test.arguments, test.arguments[::-1]):
            if _atoms(own, atoms) > _ALWAYS_KEPT and _atoms(other, atoms):
                domains.update({} if domains else node_domains(question.definitions))
                values = domain_of(own, domains)
                # The point masses at 0 and at a bound are always kept.
                is_kept = type(other) is Number and other.value in (0, values.low, values.high)
                if not (values.step or values.values is not None or is_kept):
                    return True
        return False

    doubted = set[str]()
    for name, form in question.definitions.nodes.items():
        tests = (part for part in core.walk(form) if type(part) is Call and part.operation in ("eq", "ne"))
        if not doubted.isdisjoint(core.names_in(form)) or any(map(is_doubtful, tests)):
            doubted.add(name)
    return doubted


def _atoms(form: Form, known: Mapping[str, float]) -> float:
    """About how many likely point masses a form has, if no two combinations of its parts give the same value."""
    if type(form) is Ref:
        return known[form.name]
    if type(form) is Draw:
        return 0 if not form.family.discrete else _span(form) if (own := form.family.points) is None else len(own)

    def of(parts: tuple[Form, ...]) -> list[float]:
        return [_atoms(part, known) for part in parts]

    match form:
        case Call(operation, parts) if operation not in TRUTHS:
            if operation in ("min", "max", "where"):
                return sum(of(parts[operation == "where" :]))
            # A product is 0 wherever one factor is.
            return math.prod(each) if all(each := of(parts)) else float(operation == "mul" and any(each))
        case Mix(components=parts) | Switch(branches=parts):
            return sum(of(parts))
        case Aggregate(kind, count, claim) | Total(kind, claim, count):
            each_claim = _atoms(claim, known)
            if kind != "sum" or each_claim <= 1:
                return each_claim + 1
            claims = count.value if type(count) is Number else _span(count, _USUAL_CLAIMS)
            # The ways to share out the claims among the point masses, of which one may be 0.
            ways = math.lgamma(claims + each_claim) - math.lgamma(claims + 1) - math.lgamma(each_claim)
            return math.exp(min(ways, 100.0)) if math.isfinite(ways) else math.inf
        case core.Covariate(values) | Lookup(values=values):
            return len(values)
        case core.Cut(inner) | core.Pick(entry=inner) | core.Entries(entry=inner) | core.Claims(size=inner):
            return _atoms(inner, known)
        case core.Member(joint, index):
            return _atoms(joint.margins[index], known) if joint.copula else 0
    return 1


def _span(count: Form, unknown: float = math.inf) -> float:
    """The number of likely values of a count."""
    if type(count) is not Draw or not all(type(part) is Number for part in count.parameters):
        return unknown
    moments = count.family.moments(*(np.float64(part.value) for part in count.parameters))  # type: ignore[union-attr]
    return 1 + 2 * _DEVIATIONS * math.sqrt(moments[1]) if moments else unknown
