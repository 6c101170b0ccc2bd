"""Gamma rates of Poisson counts and beta chances of binomial ones, integrated out in closed form.

The integral is prior times likelihood over posterior, at any value of the unknown (Besag 1989). So the unknown takes
one value in its factors, one factor divides by the posterior, and the posterior is a draw like any other forecast.
"""

from __future__ import annotations

import math
from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np

from pyddbp._engines.learning.fit import Fit, FitFactor
from pyddbp._engines.learning.formulas import formula_of
from pyddbp._language.core import Call, Draw, Entries, Form, Number, Ref
from pyddbp._language.folding import add, apply, constant_form, constant_value
from pyddbp._laws.families import FAMILIES
from pyddbp._laws.functions import Interpolation
from pyddbp._program.algebra import (
    has_covariates,
    linear_parts,
    mentions,
    minus,
    split_constant,
    substitute,
    times,
)
from pyddbp._program.rewriting import ONE, ZERO

#: Any chance would do, and at this one no log is huge.
_HALF: Form = Number(0.5)
#: Counts are tabulated for so many change points, and for so many pairs of a case and a record.
_MOST_CHANGES, _MOST_ENTRIES = 2, 2_000_000


def integrate_conjugates(fit: Fit) -> None:
    """Move each such unknown to the nodes, the last first. One that another's posterior names stays."""
    uses = defaultdict(list)
    for position, factor in enumerate(fit.factors):
        for name in factor.names():
            uses[name].append(position)
    needed: set[str] = set()
    for name, unknown in reversed(list(fit.unknowns.items())):
        prior = _in_full(unknown.prior)
        if name in needed or not isinstance(prior, Draw) or prior.family.name not in ("Gamma", "Beta"):
            continue
        data = [fit.factors[position] for position in uses[name][1:]]
        if not unknown.length and any(fit.unknowns[other].length for own in data for other in own.names()):
            continue
        counts = [_counts(factor, name, prior.family.name, bool(unknown.length)) for factor in data]
        if None in counts:
            counts = [None if unknown.length else _counts_by_case(data, name, prior.family.name, fit)]
        if not counts or None in counts:
            continue
        events, exposure = (add([own[side] for own in counts if own]) for side in (0, 1))
        first, second = prior.parameters
        if prior.family.name == "Gamma":
            second = apply("div", ONE, add([apply("div", ONE, second), exposure]))
            # Any value would do, but away from the posterior's mean the logs are huge, and cancel to noise.
            place, typical = times(add([first, events]), second), _typical_rate(events, exposure)
        else:
            second, place, typical = add([second, minus(exposure, events)]), _HALF, _HALF
        posterior = Draw(prior.family, (add([first, events]), second))
        for position in uses[name]:
            fit.factors[position] = fit.factors[position].changed(partial(substitute, values={name: place}))
        for other in {other for factor in data for other in factor.names()} & fit.unknowns.keys():
            own = fit.unknowns[other]
            fit.unknowns[other] = own._replace(prior=substitute(own.prior, {name: typical}))
        divisor = FitFactor("at", (posterior, place), unknown.length or 1, -1.0)
        fit.factors.append(divisor)
        needed.update(divisor.names())
        fit.nodes[name] = Entries(posterior, Number(unknown.length)) if unknown.length else posterior
        del fit.unknowns[name]


def _in_full(prior: Form) -> Form:
    match prior:
        case Draw(family, (mean,)) if family.name == "Exponential":
            return Draw(FAMILIES["Gamma"], (ONE, mean))
        case Draw(family, (Number(0), Number(1))) if family.name == "Uniform":
            return Draw(FAMILIES["Beta"], (ONE, ONE))
    return prior


def _terms(factor: FitFactor, name: str, prior: str) -> tuple[Form, Form] | None:
    """The mean of a Poisson count, or the chance of a binomial one, and the trials."""
    law = factor.forms[0]
    if factor.kind == "at" and isinstance(law, Draw) and not mentions(factor.forms[1], [name]):
        match prior, law.family.name, law.parameters:
            case ("Gamma", "Poisson", (mean,)) | ("Beta", "Bernoulli", (mean,)):
                return mean, ONE
            case "Beta", "Binomial", (trials, mean):
                return mean, trials
    return None


def _counts(factor: FitFactor, name: str, prior: str, is_list: bool) -> tuple[Form, Form] | None:
    """The events, and the exposure or the trials: for each entry of a list, or else over all the records."""
    terms = _terms(factor, name, prior)
    parts = terms and linear_parts(terms[0], [name])
    if not terms or not parts or None in parts or (prior == "Beta" and not isinstance(terms[0], Ref)):
        return None
    if is_list:
        return factor.forms[1], times(parts[name], terms[1])
    events, total = _total(factor.forms[1], factor.records), _total(times(parts[name], terms[1]), factor.records)
    return (events, total) if events and total else None


def _counts_by_case(data: list[FitFactor], name: str, prior: str, fit: Fit) -> tuple[Form, Form] | None:
    """The same where change points decide which records are this unknown's, as tables over their values."""
    named = {other: fit.unknowns[other] for factor in data for other in factor.names()}
    changes = {other: own.domain.values for other, own in named.items() if own.is_discrete}
    lists = [own for own in changes.values() if own is not None and len(own) > 1]
    size = math.prod(map(len, lists))
    if not 0 < len(lists) == len(changes) <= _MOST_CHANGES or size * sum(own.records for own in data) > _MOST_ENTRIES:
        return None
    cases = {other: own.ravel() for other, own in zip(changes, np.meshgrid(*lists, indexing="ij"), strict=True)}
    sums = np.zeros((2, size))
    for factor in data:
        terms = _terms(factor, name, prior)
        parts = terms and linear_parts(terms[0], rates := named.keys() - changes.keys())
        if not terms or not parts or mentions(terms[1], named) or mentions(factor.forms[1], rates):
            return None
        columns = (formula_of(own)(cases) for own in (factor.forms[1], terms[1], parts.pop(name), *parts.values()))
        seen, trials, slope, *others = (np.broadcast_to(own, (factor.records, size)) for own in columns)
        if any(np.any(slope * own) for own in others) or (prior == "Beta" and np.any(slope * (slope - 1))):
            return None
        sums += (seen * (slope != 0)).sum(axis=0), (slope * trials).sum(axis=0)
    case: Form = ZERO
    for other, own in zip(changes, lists, strict=True):
        position = Call(Interpolation(own, np.arange(len(own), dtype=float)), (Ref(other),))
        case = add([times(case, Number(len(own))), position])
    events, exposure = (Call(Interpolation(np.arange(size, dtype=float), own), (case,)) for own in sums)
    return events, exposure


def _total(form: Form, records: int) -> Form | None:
    constant, rest = split_constant(form)
    return None if has_covariates(rest) else times(Number(float(np.broadcast_to(constant, records).sum())), rest)


def _typical_rate(events: Form, exposure: Form) -> Form:
    """A value for the priors of other unknowns, which the search for modes starts from."""
    count: Any = constant_value(events)
    size = np.abs(split_constant(exposure)[0])
    return constant_form((1.0 if count is None else np.abs(count) + 0.5) / np.where(size > 0, size, 1.0))
