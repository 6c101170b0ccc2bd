"""Find what the scenarios of a batch have in common, so that it is solved once."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import cache

from pyddbp._language.core import Definitions, Member, Number, names_in
from pyddbp._language.question import Question
from pyddbp._program.pruning import ancestors


def plan_tasks(base: Definitions, questions: Sequence[Question]) -> tuple[list[Question], list[list[int]]]:
    """The distinct questions to solve, and for each given question the positions of those that make up its answer.

    The first of those has its evidence. A second has the nodes that it cannot affect, if others leave them alone too.
    """
    changes = [_changes(base, question) for question in questions]

    @cache
    def unaffected(observed: frozenset[str], changed: frozenset[str], query: tuple[str, ...]) -> tuple[str, ...]:
        affected = _affected(base, observed, changed)
        return tuple(name for name in query if name not in affected)

    keys = [
        (frozenset(q.evidence.items()), frozenset(do.items()), q.query)
        for q, do in zip(questions, changes, strict=True)
    ]
    left_alone = {
        key: unaffected(frozenset(question.evidence), frozenset(do), question.query)
        for key, question, do in zip(keys, questions, changes, strict=True)
    }
    uses = Counter(left_alone.values())
    tasks: dict[Hashable, tuple[int, Question]] = {}

    def position(key: Hashable, question: Question) -> int:
        return tasks.setdefault(key, (len(tasks), question))[0]

    parts = []
    for key, question in zip(keys, questions, strict=True):
        shared = left_alone[key]
        if not shared or uses[shared] < 2 or not (key[0] or key[1]):
            parts.append([position(key, question)])
            continue
        # With no queried node left, a fixed one still gives the probability of the evidence.
        aside = set(shared)
        own = tuple(name for name in question.query if name not in aside) or (min(name for name, _ in key[0] | key[1]),)
        common: Hashable = (frozenset(), frozenset(), shared)
        parts.append([position(key, replace(question, query=own)), position(common, Question(base, shared))])
    return [question for _, question in tasks.values()], parts


def _changes(base: Definitions, question: Question) -> dict[str, float]:
    """The interventions, each of which has replaced a node by a number."""
    nodes = question.definitions.nodes
    if nodes is base.nodes:
        return {}
    return {
        name: form.value for name, form in nodes.items() if form is not base.nodes[name] and isinstance(form, Number)
    }


def _affected(base: Definitions, observed: Iterable[str], changed: Iterable[str]) -> set[str]:
    """Every node whose distribution the evidence or the interventions may change. It errs on the large side."""
    seen = [ancestors(base, names_in(observation.form)) for observation in base.observations.values()]
    informed = ancestors(base, observed)
    while True:
        joints = {form.joint for name in informed if isinstance(form := base.nodes[name], Member)}
        affected = informed | set(changed)
        for name, form in base.nodes.items():
            if not affected.isdisjoint(names_in(form)) or (isinstance(form, Member) and form.joint in joints):
                affected.add(name)
        # Data on an affected node carry the change back to all its other causes.
        reached = set().union(*(causes for causes in seen if not causes.isdisjoint(affected)))
        if reached <= informed:
            return affected
        informed |= reached
