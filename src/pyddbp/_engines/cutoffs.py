"""Own up to what every engine cuts off: its lightest point masses, and choices too rare for any cell or draw."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from pyddbp._engines.interface import Answer, mean_of
from pyddbp._errors import Error
from pyddbp._language import core
from pyddbp._language.core import Aggregate, Call, Draw, Form, Lookup, Mix, Number, Ref, Switch, Total
from pyddbp._language.question import Exactly, Question
from pyddbp._program.domain import TRUTHS, Domain
from pyddbp._program.pruning import prune
from pyddbp._program.tails import POWER_TAIL_FROM, domain_of, node_domains
from pyddbp._results.accuracy import count_error
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

#: Every engine keeps so many point masses of a quantity that lies on no lattice.
_ALWAYS_KEPT = 256
#: A count's likely values lie within this many deviations of its mean.
_DEVIATIONS = 6
#: The likely number of claims where that is not plain. With three point masses in a claim, it makes too many sums.
_USUAL_CLAIMS = 20
#: A rare choice is given this chance, which every engine sees, and which is still too small to occur twice.
_RAISED = 1e-5
#: No loss whose square is a float could make up for a smaller chance.
_LEAST_CHANCE = 1e-300
#: The tolerance of the first look at a rare choice, which most often shows that it does not matter.
_ROUGH = 0.03
#: Evidence that gains this much in its logarithm from a raised chance speaks for the choice, which is then not rare.
_FAVOURED = 0.01
_CHOICES = (Mix, Lookup, "Bernoulli", "Poisson")


def mark_lost_point_masses(question: Question, answer: Answer) -> None:
    """The lightest of many point masses pass for a density. So `pmf` must warn, and tests of equality are in doubt."""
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


def count_rare_choices(
    question: Question, answer: Answer, rtol: float, ask: Callable[[Question, float], Answer]
) -> None:
    """Moments are linear in a tiny chance. So answers with that chance raised, and without it, tell what they are."""
    wanted = tuple(
        name for name, own in answer.marginals.items() if own._law and own._law.spread and own.var() < np.inf
    )
    if not (wanted and _likeliest_rare(question.definitions.nodes)):
        return
    question = prune(replace(question, query=wanted))
    if (likeliest := _likeliest_rare(nodes := question.definitions.nodes)) < _LEAST_CHANCE:
        return

    def solved(factor: float, tolerance: float) -> Answer:
        changed = {name: _with_chances(form, factor, nodes) for name, form in nodes.items()}
        return ask(replace(question, definitions=replace(question.definitions, nodes=changed)), tolerance)

    try:
        share, raised = likeliest / _RAISED, solved(_RAISED / likeliest, _ROUGH)
        if raised.log_evidence - answer.log_evidence > _FAVOURED:
            return
        wanted = tuple(n for n in wanted if not _gap(answer.marginals[n], answer, raised, n, share) < rtol / 2)
        without, raised = (solved(0.0, rtol / 2), solved(_RAISED / likeliest, rtol / 2)) if wanted else (raised, raised)
    except Error:
        # The rare choice is invalid, or the evidence needs it. Either way the engines have met it.
        return
    for name in wanted:
        if not (gap := _gap(answer.marginals[name], without, raised, name, share)) < 1.5 * rtol:
            count_error(answer.marginals[name], gap)
            answer.diagnostics["advice"] = (
                f"The mean or the variance of {name!r} comes in part from a choice too rare to be seen. "
                "Remove that choice, or cap the node with min()."
            )


def _likeliest_rare(nodes: Mapping[str, Form]) -> float:
    """The greatest of the chances that are too small to be seen, or 0."""
    choices = (form for form in nodes.values() if not core.contents(form).kinds.isdisjoint(_CHOICES))
    chances = [own for form in choices for part in core.walk(form) if (own := _chances(part, nodes)) is not None]
    return max([float(own[rare].max()) for own in chances if np.count_nonzero(rare := own < POWER_TAIL_FROM)] or [0])


def _gap(found: Marginal, start: Answer, end: Answer, name: str, share: float) -> float:
    """How far its mean and deviation are from those that lie this share of the way between two answers."""
    moments = np.array([(own.marginals[name].mean(), own.marginals[name].var()) for own in (start, end)])
    mean, variance = moments[0] + share * (moments[1] - moments[0])
    with np.errstate(all="ignore"):
        return float(np.max([abs(mean - found.mean()) / mean_of(found).allowed, abs(variance**0.5 / found.std() - 1)]))


def _chances(form: Form, nodes: Mapping[str, Form]) -> Array | None:
    """Those of a choice, if they are plain numbers."""
    if type(form) is Lookup:
        return form.probabilities
    is_event = type(form) is Draw and form.family.name in ("Bernoulli", "Poisson")
    given = core.children(form) if is_event else form.weights if type(form) is Mix else ()
    if not given:
        return None
    numbers = [own.value for part in given if type(own := nodes[part.name] if type(part) is Ref else part) is Number]
    return np.array(numbers) if len(numbers) == len(given) else None


def _with_chances(form: Form, factor: float, nodes: Mapping[str, Form]) -> Form:
    form = core.with_children(form, lambda part: _with_chances(part, factor, nodes))
    if (chances := _chances(form, nodes)) is None:
        return form
    chances = np.where(chances < POWER_TAIL_FROM, factor * chances, chances)
    if type(form) is Draw:
        return Draw(form.family, (Number(chances.item()),))
    chances /= chances.sum(axis=-1, keepdims=True)
    if type(form) is Lookup:
        return replace(form, probabilities=chances)
    assert type(form) is Mix
    return Mix(tuple(map(Number, chances.tolist())), form.components)
