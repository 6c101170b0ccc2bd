"""Gamma rates of Poisson counts and beta chances of binomial ones, integrated out in closed form.

The integral is prior times likelihood over posterior, at any value of the unknown (Besag 1989). So the unknown takes
one value in its factors, one factor divides by the posterior, and the posterior is a draw like any other forecast.
"""

from __future__ import annotations

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np

from pyddbp._engines.learning.fit import Factor, Fit
from pyddbp._language.core import Draw, Entries, Form, Number, Ref
from pyddbp._language.folding import add, apply, constant_form, constant_value
from pyddbp._program.algebra import (
    has_covariates,
    linear_parts,
    mentions,
    minus,
    split_constant,
    substitute,
    times,
)
from pyddbp._program.rewriting import ONE

_HALF: Form = Number(0.5)


def integrate_conjugates(fit: Fit) -> None:
    """Move each such unknown to the nodes, the last first. One that another's posterior names stays."""
    uses = defaultdict(list)
    for position, factor in enumerate(fit.factors):
        for name in factor.names():
            uses[name].append(position)
    needed: set[str] = set()
    for name, unknown in reversed(list(fit.unknowns.items())):
        prior = unknown.prior
        if name in needed or not isinstance(prior, Draw) or prior.family.name not in ("Gamma", "Beta"):
            continue
        data = [fit.factors[position] for position in uses[name][1:]]
        if not unknown.length and any(fit.unknowns[other].length for own in data for other in own.names()):
            continue
        counts = [_counts(factor, name, prior.family.name, bool(unknown.length)) for factor in data]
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
        divisor = Factor("at", (posterior, place), unknown.length or 1, -1.0)
        fit.factors.append(divisor)
        needed.update(divisor.names())
        fit.nodes[name] = Entries(posterior, Number(unknown.length)) if unknown.length else posterior
        del fit.unknowns[name]


def _counts(factor: Factor, name: str, prior: str, is_list: bool) -> tuple[Form, Form] | None:
    """The events, and the exposure or the trials: for each entry of a list, or else over all the records."""
    law = factor.forms[0]
    if factor.kind != "at" or not isinstance(law, Draw) or mentions(factor.forms[1], [name]):
        return None
    match prior, law.family.name, law.parameters:
        case "Gamma", "Poisson", (mean,) if (parts := linear_parts(mean, [name])) and None not in parts:
            exposure = parts[name]
        case "Beta", "Bernoulli" | "Binomial", (*trials, Ref(chance)) if chance == name:
            exposure = trials[0] if trials else ONE
        case _:
            return None
    if is_list:
        return factor.forms[1], exposure
    events, total = _total(factor.forms[1], factor.records), _total(exposure, factor.records)
    return (events, total) if events and total else None


def _total(form: Form, records: int) -> Form | None:
    constant, rest = split_constant(form)
    return None if has_covariates(rest) else times(Number(float(np.broadcast_to(constant, records).sum())), rest)


def _typical_rate(events: Form, exposure: Form) -> Form:
    """A value for the priors of other unknowns, which the search for modes starts from."""
    count: Any = constant_value(events)
    size = np.abs(split_constant(exposure)[0])
    return constant_form((1.0 if count is None else np.abs(count) + 0.5) / np.where(size > 0, size, 1.0))
