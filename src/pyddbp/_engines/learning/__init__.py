"""Models that are fitted to data: integrate out what can be, and lay a rule over the few unknowns that are left.

`fit.py` reads a question as unknowns and factors. `conjugacy.py`, `linear.py` and `effects.py` integrate unknowns out,
as `structure.py` decides, and `posterior.py` is the density of the rest. `modes.py` searches it, and `grid.py` or
`scatter.py` integrates it. `targets.py` says how each node is read, and `forecast.py` hands the others on.
"""

from __future__ import annotations

from collections.abc import Callable

from pyddbp._engines.interface import Answer, Plan, Settings
from pyddbp._language.core import Covariate, Draw, Entries, walk
from pyddbp._language.question import Exactly, Question
from pyddbp._program.pruning import informed

#: Fewer observed values than this are plain evidence in a network, which the junction tree takes in its stride.
_FEWEST_VALUES = 3


def plan(
    question: Question,
    method: str,
    settings: Settings,
    *,
    forward: Callable[[Question, str, Settings], Answer],
    is_first: bool = False,
) -> Plan | None:
    """A fit comes before the junction tree if it has data and two or more unknowns, or records with terms of their own.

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
    seen = [own.form for own in definitions.observations.values() if not isinstance(own.form, Draw)]
    if any(isinstance(part, Covariate) for form in seen for part in walk(form)):
        return True
    values = sum(len(own.values) for own in definitions.observations.values())
    if values + sum(isinstance(finding, Exactly) for finding in evidence.values()) < _FEWEST_VALUES:
        return False
    forms = [definitions.nodes[name] for name in informed(question) if name not in evidence]
    drawn = [part for form in forms for part in walk(form) if isinstance(part, Draw | Entries)]
    return sum(isinstance(part, Entries) or part.family.points is None for part in drawn) >= 2
