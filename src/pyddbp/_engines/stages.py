"""A count whose parameter is a formula of several draws, in two stages: the formula, and then the count from that.

Cells blur such a formula, and lines cannot follow the steps of a count, but each suits one stage.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

from pyddbp._engines import ddjt
from pyddbp._engines.interface import Answer, Plan, Settings
from pyddbp._language.core import Draw, Member, Number, is_random, kinds_in, names_in
from pyddbp._language.question import Question
from pyddbp._program.merging import with_nodes
from pyddbp._program.pruning import ancestors, informed, prune
from pyddbp._results.accuracy import count_error
from pyddbp._results.build import as_form

Ask: TypeAlias = Callable[[Question, str, Settings], Answer]
#: The share of rtol for each of two errors that are independent, and add as squares.
SHARE = 0.7
#: A formula of fewer draws is no strain on cells.
_FEWEST_DRAWS = 3


def plan(question: Question, method: str, settings: Settings, *, ask: Ask) -> Plan | None:
    definitions, nodes = question.definitions, question.definitions.nodes
    if informed(question) or Member in kinds_in(definitions):
        return None
    counts = [own for own in nodes.values() if type(own) is Draw and own.family.discrete and own.family.points is None]
    for cut in dict.fromkeys(name for count in counts for name in names_in(count) if not is_random(nodes[name])):
        causes = ancestors(definitions, [cut])
        if cut in definitions.labels or sum(is_random(nodes[name]) for name in causes) < _FEWEST_DRAWS:
            continue
        later = tuple(name for name in question.query if name != cut and cut in ancestors(definitions, [name]))
        second = prune(replace(with_nodes(question, {**nodes, cut: Number(0.0)}), query=later))
        if later and second.definitions.nodes.keys() & causes == {cut}:
            reason = f"{cut!r} can be solved first, and its marginal then stands in for it"
            return Plan("ddjt", reason, partial(_run, question, second, cut, ask, settings))
    return None


def _run(question: Question, second: Question, cut: str, ask: Ask, settings: Settings) -> Answer | None:
    earlier = (cut, *(name for name in question.query if name not in (cut, *second.query)))
    first = ask(replace(question, query=earlier), "auto", replace(settings, rtol=SHARE * settings.rtol)).marginals
    settings = replace(settings, rtol=math.sqrt(settings.rtol**2 - min(first[cut].error, SHARE * settings.rtol) ** 2))
    planned = ddjt.plan(with_nodes(second, {**second.definitions.nodes, cut: as_form(first[cut])}), "auto", settings)
    if not planned or not (found := planned.run()):
        return None
    for marginal in found.marginals.values():
        count_error(marginal, math.hypot(marginal.error, first[cut].error))
    found.marginals |= {name: own for name, own in first.items() if name in question.query}
    return found
