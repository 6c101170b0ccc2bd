"""Models that are fitted to data: integrate out what can be, and lay a rule over the few unknowns that are left.

`fit.py` reads a question as unknowns and factors. `conjugacy.py`, `linear.py` and `effects.py` integrate unknowns out,
as `structure.py` decides, and `posterior.py` is the density of the rest. `modes.py` searches it, and `grid.py` or
`scatter.py` integrates it. `targets.py` says how each node is read, and `forecast.py` hands the others on,
at a few weighted `scenarios.py`.
"""

from __future__ import annotations

import numpy as np

from pyddbp._engines.interface import Plan, Settings
from pyddbp._engines.stages import Ask
from pyddbp._language.core import Aggregate, Call, Covariate, Draw, Entries, Form, Number, names_in, walk
from pyddbp._language.question import Exactly, Question
from pyddbp._program.pruning import ancestors, informed

#: Fewer observed values than this are plain evidence in a network, which the junction tree takes in its stride.
_FEWEST_VALUES = 3
#: Through these, a prior that reaches beyond such a size both ways, or all but to zero, overflows in the cells.
_OVERFLOWING, _WIDE = frozenset({"exp", "expit", "pow", "div"}), 100.0


def plan(
    question: Question,
    method: str,
    settings: Settings,
    *,
    forward: Ask,
    is_first: bool = False,
) -> Plan | None:
    """A fit comes before the junction tree with two unknowns, a vague prior, fitted claims, or terms for each record.

    `forward` answers the questions without evidence that forecasts become.
    """
    if not question.evidence and not question.definitions.observations:
        return None
    if _is_plainly_a_fit(question) != is_first:
        return None
    from pyddbp._engines.learning import engine

    return engine.plan(question, settings, forward)


def _is_plainly_a_fit(question: Question) -> bool:
    definitions, evidence = question.definitions, question.evidence
    seen: list[Form] = [own.form for own in definitions.observations.values() if not isinstance(own.form, Draw)]
    if any(isinstance(part, Covariate) for form in seen for part in walk(form)):
        return True
    values = sum(len(own.values) for own in definitions.observations.values())
    values += sum(isinstance(finding, Exactly) for finding in evidence.values())
    if not values:
        return False
    names = informed(question)
    parts = [part for name in names if name not in evidence for part in walk(definitions.nodes[name])]
    unknowns = [
        part for part in parts if isinstance(part, Entries) or (isinstance(part, Draw) and part.family.points is None)
    ]
    if values >= _FEWEST_VALUES and (len(unknowns) >= 2 or (unknowns and _has_fitted_claims(question, names))):
        return True
    observed = [own.form for own in definitions.observations.values()] + [definitions.nodes[name] for name in evidence]
    parts += [part for form in observed for part in walk(form)]
    return any(isinstance(part, Call) and part.operation in _OVERFLOWING for part in parts) and any(
        map(_is_vague, unknowns)
    )


def _has_fitted_claims(question: Question, names: set[str]) -> bool:
    """Cells would need a compound law for each of their own."""
    totals = (
        part for form in question.definitions.nodes.values() for part in walk(form) if isinstance(part, Aggregate)
    )
    return any(not names.isdisjoint(ancestors(question.definitions, names_in(own.severity))) for own in totals)


def _is_vague(form: Form) -> bool:
    if not isinstance(form, Draw) or len(
        numbers := [own.value for own in form.parameters if isinstance(own, Number)]
    ) < len(form.parameters):
        return False
    with np.errstate(all="ignore"):
        low, high = form.family.at_score(np.array([-3.0, 3.0]), *numbers)
    return bool((low < -_WIDE and high > _WIDE) or (0 <= low < 1e-30 and not form.family.discrete))
