"""A continuous change point, which the data see only through comparisons, as a choice among the gaps between them."""

from __future__ import annotations

from functools import partial

import numpy as np

from pyddbp._engines.learning.fit import HIDDEN, Factor, Fit
from pyddbp._language import core
from pyddbp._language.core import Call, Draw, Form, Ref
from pyddbp._language.folding import constant_value
from pyddbp._laws.families import EmpiricalFamily, TruncatedFamily
from pyddbp._laws.functions import Interpolation
from pyddbp._program.algebra import substitute
from pyddbp._types import Array

_MOST_GAPS = 512


def list_gaps(fit: Fit) -> None:
    """Each such unknown becomes a value in its gap. The node itself is then a forecast: its prior within that gap."""
    tests = (
        part
        for own in fit.factors
        for part in core.walk(own.forms[0])
        if getattr(part, "operation", "") in ("lt", "le")
    )
    for name in dict.fromkeys(name for test in tests for name in core.names_in(test)):
        unknown = fit.unknowns[name]
        prior, uses = unknown.prior, [at for at, own in enumerate(fit.factors) if name in own.names()]
        if unknown.is_discrete or unknown.length or not isinstance(prior, Draw):
            continue
        numbers, bounds = [constant_value(part) for part in prior.parameters], list[Array]()
        if None in numbers or not all(
            _only_compared(form, name, bounds) for at in uses[1:] for form in fit.factors[at].forms
        ):
            continue
        low, high = prior.family.support(*numbers)
        edges = np.unique(np.concatenate([*bounds, [low, high]]).clip(low, high))
        levels = prior.family.cdf(edges, *numbers)
        inside = prior.family.ppf((levels[1:] + levels[:-1]) / 2, *numbers)
        if not 2 < len(edges) <= _MOST_GAPS or not ((edges[:-1] < inside) & (inside < edges[1:])).all():
            continue
        gap, choice = Ref(f"{HIDDEN}gap {name}"), Draw(EmpiricalFamily(inside, np.diff(levels)), ())
        for at in uses[1:]:
            fit.factors[at] = fit.factors[at].changed(partial(substitute, values={name: gap}))
        fit.factors[uses[0]], fit.domains[gap.name] = Factor("at", (choice, gap)), fit.domain(choice)
        chosen = unknown._replace(prior=choice, domain=fit.domains[gap.name], is_discrete=True)
        others = {key: own._replace(prior=substitute(own.prior, {name: gap})) for key, own in fit.unknowns.items()}
        fit.unknowns = {gap.name: chosen} | {key: own for key, own in others.items() if key != name}
        ends = (Call(Interpolation(inside, own.clip(-1e300, 1e300)), (gap,)) for own in (edges[:-1], edges[1:]))
        fit.nodes[name] = Draw(TruncatedFamily(prior.family), (*prior.parameters, *ends))


def _only_compared(form: Form, name: str, bounds: list[Array]) -> bool:
    """Whether the name appears only in comparisons with constants, which are added to `bounds`."""
    match form:
        case Call("lt" | "le", (Ref(own), other) | (other, Ref(own))) if (
            own == name and constant_value(other) is not None
        ):
            bounds.append(np.ravel(constant_value(other)))
            return True
        case Ref(own):
            return own != name
    return all(_only_compared(part, name, bounds) for part in core.children(form))
