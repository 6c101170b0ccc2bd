"""Move a list that is read just once into its reader, so that a lone total of claims is a compound sum."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

from pyddbp._language.core import (
    Aggregate,
    Claims,
    Covariate,
    Cut,
    Entries,
    Form,
    Member,
    Number,
    Observation,
    Pick,
    Ref,
    Total,
    children,
    entry_parts,
    is_list,
    with_children,
)
from pyddbp._language.question import Question


def inline_lists(question: Question) -> Question:
    """The same question, without the list nodes that need no name. It should be pruned first."""
    definitions = question.definitions
    lists = [name for name, form in definitions.nodes.items() if is_list(form)]
    if not lists:
        return question
    nodes, observations = dict(definitions.nodes), dict(definitions.observations)
    # Last first: a list that is built from another must go before that one can.
    for name in reversed(lists):
        readings: Counter[str] = Counter()
        for form in nodes.values():
            _count_readings(form, name, readings)
        for seen in observations.values():
            _count_in_entry(seen.form, name, readings, _REPEATED if isinstance(nodes[name], Claims) else 1)
        if readings["entries"] <= 1 and readings["length"] <= 1:
            whole = nodes.pop(name)
            nodes = {other: _move(form, name, whole) for other, form in nodes.items()}
            observations = {
                other: Observation(_move(seen.form, name, whole), seen.values) for other, seen in observations.items()
            }
    nodes = {name: _as_compounds(form, nodes) for name, form in nodes.items()}
    return replace(question, definitions=replace(definitions, nodes=nodes, observations=observations))


#: What a reading counts for where it may be made many times.
_REPEATED = 2


def _count_readings(form: Form, name: str, readings: Counter[str], weight: int = 1) -> None:
    """Count the readings of a list's entries, and of its length, in a form that is read `weight` times."""
    match form:
        case Total() | Entries():
            if isinstance(form.over, Ref) and form.over.name == name:
                readings["length"] += weight
            _count_in_entry(form.entry, name, readings, weight)
        case Pick():
            _count_in_entry(form.weights, name, readings, _REPEATED)
            _count_in_entry(form.entry, name, readings, weight)
        case _:
            for part, repeats in _parts_with_repeats(form):
                _count_readings(part, name, readings, _REPEATED if repeats else weight)


def _count_in_entry(entry: Form, name: str, readings: Counter[str], weight: int) -> None:
    if isinstance(entry, Ref):
        readings["entries"] += weight * (entry.name == name)
    elif isinstance(entry, Total | Pick):
        _count_readings(entry, name, readings, _REPEATED)
    else:
        for part, repeats in _parts_with_repeats(entry):
            _count_in_entry(part, name, readings, _REPEATED if repeats else weight)


def _parts_with_repeats(form: Form) -> list[tuple[Form, bool]]:
    """Each part, and whether the form reads it again and again."""
    if isinstance(form, Aggregate | Claims):
        return list(zip(children(form), (False, True), strict=True))
    return [(part, isinstance(form, Cut) or type(form) is Member) for part in children(form)]


def _move(form: Form, name: str, whole: Form) -> Form:
    assert isinstance(whole, Claims | Entries)
    match form, whole:
        case Ref(found), _ if found == name:
            return whole.size if isinstance(whole, Claims) else whole.entry
        case Total(kind, entry, Ref(found)), Claims(count) if found == name:
            return Aggregate(kind, count, _move(entry, name, whole))
    return with_children(form, lambda part: _move(part, name, whole))


def _as_compounds(form: Form, nodes: Mapping[str, Form]) -> Form:
    """A total of a fixed number of like entries is a compound sum too."""
    form = with_children(form, lambda part: _as_compounds(part, nodes))
    if isinstance(form, Total) and isinstance(form.over, Number):
        parts = entry_parts(form.entry)
        if not any(
            isinstance(part, Covariate) or (isinstance(part, Ref) and is_list(nodes[part.name])) for part in parts
        ):
            return Aggregate(form.kind, form.over, form.entry)
    return form
