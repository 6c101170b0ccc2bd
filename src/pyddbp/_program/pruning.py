"""Prune a question to the nodes that can change its answer."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from pyddbp._language.core import Definitions, contents, names_in
from pyddbp._language.question import Question
from pyddbp._traversal import reachable


def ancestors(definitions: Definitions, names: Iterable[str]) -> set[str]:
    """These nodes and all that they depend on."""
    return reachable(names, lambda name: contents(definitions.nodes[name]).names)


def informed(question: Question) -> set[str]:
    """The nodes with evidence or observations at or below them."""
    return ancestors(question.definitions, _seen(question))


def _seen(question: Question) -> list[str]:
    observed = [name for seen in question.definitions.observations.values() for name in names_in(seen.form)]
    return [*question.evidence, *observed]


def prune(question: Question) -> Question:
    definitions = question.definitions
    if len(question.query) == len(definitions.nodes):
        return question
    needed = ancestors(definitions, [*question.query, *_seen(question)])
    if len(needed) == len(definitions.nodes):
        return question
    nodes = {name: form for name, form in definitions.nodes.items() if name in needed}
    return replace(question, definitions=replace(definitions, nodes=nodes))
