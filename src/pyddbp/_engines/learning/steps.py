"""Where the data make the density jump or kink in one unknown, a rule must not straddle that place.

A continuous change point becomes a choice among the gaps between its dates, and an end of the data's range a bound.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial, reduce

import numpy as np

from pyddbp._engines.learning.fit import HIDDEN, Fit, FitFactor
from pyddbp._language import core
from pyddbp._language.core import Call, Draw, Form, Number, Ref
from pyddbp._language.folding import add, constant_value
from pyddbp._laws.families import EmpiricalFamily, TruncatedFamily
from pyddbp._laws.functions import Interpolation
from pyddbp._program.algebra import linear_parts, minus, substitute, times
from pyddbp._program.rewriting import ZERO
from pyddbp._types import Array

#: The most gaps: where the data only compare the unknown, and where it takes a rule of its own within each.
_MOST_GAPS, _MOST_SLOPING = 512, 64
_TESTS, _KINKS = ("lt", "le"), ("min", "max", "abs")


def list_gaps(fit: Fit) -> None:
    """Given its gap, such an unknown has its prior within that. If the data only compare it, that is a forecast."""
    parts = (part for own in fit.factors for part in core.walk(own.forms[0]))
    tests = (part for part in parts if getattr(part, "operation", "") in _TESTS + _KINKS and not core.is_random(part))
    for name in dict.fromkeys(name for test in tests for name in core.names_in(test)):
        unknown = fit.unknowns[name]
        prior, uses = unknown.prior, [at for at, own in enumerate(fit.factors) if name in own.names()]
        if unknown.is_discrete or unknown.length or not isinstance(prior, Draw):
            continue
        numbers, dates = [constant_value(part) for part in prior.parameters], list[Array]()
        is_level = not sum(_slopes(form, name, dates) for at in uses[1:] for form in fit.factors[at].forms)
        if None in numbers or not dates:
            continue
        low, high = prior.family.support(*numbers)
        edges = np.unique(np.concatenate([*dates, [low, high]]).clip(low, high))
        levels = prior.family.cdf(edges, *numbers)
        inside = prior.family.ppf((levels[1:] + levels[:-1]) / 2, *numbers)
        is_apt = (
            2 < len(edges) <= _MOST_GAPS if is_level else 3 < len(edges) <= _MOST_SLOPING and np.ptp(edges) < np.inf
        )
        if not is_apt or not ((edges[:-1] < inside) & (inside < edges[1:])).all():
            continue
        gap, choice = Ref(f"{HIDDEN}gap {name}"), Draw(EmpiricalFamily(inside, np.diff(levels)), ())
        ends = (Call(Interpolation(inside, own.clip(-1e300, 1e300)), (gap,)) for own in (edges[:-1], edges[1:]))
        within = Draw(TruncatedFamily(prior.family), (*prior.parameters, *ends))
        fit.factors[uses[0]], fit.domains[gap.name] = FitFactor("at", (choice, gap)), fit.domain(choice)
        chosen = unknown._replace(prior=choice, domain=fit.domains[gap.name], is_discrete=True)
        fit.unknowns = {gap.name: chosen} | fit.unknowns | {name: unknown._replace(prior=within)}
        if not is_level:
            fit.factors.insert(uses[0] + 1, FitFactor("at", (within, Ref(name))))
            continue
        change = partial(substitute, values={name: gap})
        for at in uses[1:]:
            fit.factors[at] = fit.factors[at].changed(change)
        fit.nodes[name] = fit.unknowns.pop(name).prior
        fit.unknowns = {key: own._replace(prior=change(own.prior)) for key, own in fit.unknowns.items()}


def _slopes(form: Form, name: str, dates: list[Array]) -> int:
    """How often the name appears outside comparisons with constants. Its jumps and kinks are added to `dates`."""
    match form:
        case Call(operation, parts) if operation in _TESTS + _KINKS and len(parts) < 3:
            if line := _line(reduce(minus, parts), name):
                dates.append(line[0])
                return int(operation in _KINKS)
        case Ref(own):
            return int(own == name)
    return sum(_slopes(part, name, dates) for part in core.children(form))


def bound_by_data(fit: Fit) -> None:
    """An end of a law's range lies beyond all its data. That bounds an unknown which alone moves it, linearly."""
    for name, room in (found for own in fit.factors if own.kind == "at" for found in _rooms(*own.forms)):
        unknown = fit.unknowns[name]
        if not unknown.is_discrete and not unknown.length and (line := _line(room, name)):
            low = float(np.max(line[0], where=line[1] > 0, initial=unknown.domain.low))
            high = float(np.min(line[0], where=line[1] < 0, initial=unknown.domain.high))
            if low < high:
                fit.domains[name] = unknown.domain._replace(low=low, high=high)
                fit.unknowns[name] = unknown._replace(domain=fit.domains[name])


def _rooms(law: Form, seen: Form) -> Iterator[tuple[str, Form]]:
    """The distances of data from the ends of their law's range, each with the one unknown that it names."""
    if constant_value(seen) is None:
        return
    if isinstance(law, Call) and law.operation == "add":
        *shifts, law = sorted(law.arguments, key=core.is_random)
        seen = minus(seen, add(shifts))
    if isinstance(law, Draw) and not law.family.discrete:
        # Two sets of numbers in place of the parameters show which of them an end is, or that it is fixed.
        marks = [[getattr(part, "value", mark + at) for at, part in enumerate(law.parameters)] for mark in (0.3, 0.7)]
        for sign, one, other in zip((1, -1), *(law.family.support(*own) for own in marks), strict=True):
            ends = dict(zip(zip(*marks, strict=True), law.parameters, strict=True))
            end = Number(float(one)) if one == other else ends.get((float(one), float(other)))
            if end and np.isfinite(one) and len(names := set(core.names_in(room := minus(seen, end)))) == 1:
                yield names.pop(), times(Number(sign), room)


def _line(form: Form, name: str) -> tuple[Array, Array] | None:
    """For each record, the root and the slope of a form that is linear in this name, and names no other."""
    parts = {} if core.is_random(form) else linear_parts(form, [name]) or {}
    slope, rest = (constant_value(parts.get(key, ZERO)) for key in (name, None))
    return None if slope is None or rest is None or not np.all(slope) else (np.ravel(-rest / slope), np.ravel(slope))
