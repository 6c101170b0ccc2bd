"""Tell a parameter that is out of range from one that only overflows, as those of a vague prior do."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyddbp._engines.learning.coordinates import Coordinate
from pyddbp._engines.learning.fit import Fit
from pyddbp._engines.learning.formulas import formula_of
from pyddbp._language import core
from pyddbp._language.core import Draw, Form
from pyddbp._laws.families import TruncatedFamily
from pyddbp._laws.families.base import NamedFamily
from pyddbp._program.algebra import of_records, outline

#: Draws of the priors: a fault with a fair chance shows in so many.
_DRAWS = 16
#: A value nearer to zero than this, or further than its inverse, is on its way to overflow.
_SMALL = 1e-12
#: Overflow shows in the first records as well as in any.
_RECORDS = slice(0, 256)


def has_fault(fit: Fit) -> bool:
    """Whether the priors give a parameter a plain value that its family does not take. The other routes name it."""
    suspects = {
        outline(draw): draw for factor in fit.factors for draw in _sure_draws(factor.forms[0]) if _may_fail(draw, fit)
    }
    if not suspects:
        return False
    random, values = np.random.default_rng(0), {}

    def draw(name: str) -> Any:
        if name not in values:
            coordinate = Coordinate(name, fit.unknowns[name])
            for parent in coordinate.parents():
                draw(parent)
            prior = fit.unknowns[name].prior
            if any(isinstance(part, core.Covariate) for part in core.walk(prior)):
                values[name] = np.full(_DRAWS, np.nan)
            else:
                values[name] = coordinate.place(
                    coordinate.from_prior(1.5 * random.standard_normal(_DRAWS), values), values
                )[0]
        return values[name]

    for suspect in suspects.values():
        given = {name: draw(name) for name in core.names_in(suspect)}
        parameters, family = [of_records(part, _RECORDS) for part in suspect.parameters], suspect.family
        if isinstance(family, TruncatedFamily):
            parameters, family = parameters[:-2], family.base
        is_valid = np.atleast_2d(family.valid(*(formula_of(own)(given) for own in parameters))).all(axis=0)
        for at in np.flatnonzero(~is_valid):
            if _is_plain(parameters, {name: own[at] for name, own in given.items()}):
                return True
    return False


def _is_plain(parameters: list[Form], values: dict[str, Any]) -> bool:
    """Whether nothing overflows or rounds to zero on the way to these parameters."""
    parts = [part for own in parameters for part in core.walk(own) if core.names_in(part)]
    return all(
        np.all(
            (np.abs(found := formula_of(part)(values)) > _SMALL) & (np.abs(found) < 1 / _SMALL)
            | np.isnan(found) & bool(core.children(part))
        )
        for part in parts
    )


def _sure_draws(law: Form) -> list[Draw]:
    """Those that no switch can pass over."""
    if isinstance(law, Draw | core.Switch):
        return [law] if isinstance(law, Draw) else []
    return [found for part in core.children(law) for found in _sure_draws(part)]


def _may_fail(draw: Draw, fit: Fit) -> bool:
    family = draw.family.base if isinstance(draw.family, TruncatedFamily) else draw.family
    if not isinstance(family, NamedFamily) or not core.names_in(draw):
        return False
    pairs = [
        (wanted, part)
        for wanted, part in zip(family.domains.values(), draw.parameters, strict=False)
        if wanted.low > -1e300
    ]
    found = [(wanted, fit.domain(part)) for wanted, part in pairs if core.names_in(part)]
    return bool(family.relation) or any(
        own.low < wanted.low - 1e-300
        or (own.high > wanted.high and wanted.high < 1e300)
        or (wanted.whole and not own.step)
        for wanted, own in found
    )
