"""Move a list that is read just once into its reader, so that a lone total of claims is a compound sum."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace

from pyddbp._language.core import (
    Aggregate,
    Call,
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
    is_random,
    names_in,
    walk,
    with_children,
)
from pyddbp._language.question import Question
from pyddbp._program.kinks import as_piecewise
from pyddbp._program.rewriting import fingerprint

#: What a reading counts for where it may be made many times.
_REPEATED = 2
_VARIABLE = Ref("")


def inline_lists(question: Question) -> Question:
    """The same question, without the list nodes that need no name. It should be pruned first."""
    definitions = question.definitions
    lists = [name for name, form in definitions.nodes.items() if is_list(form)]
    if not lists:
        return question
    nodes, observations = dict(definitions.nodes), dict(definitions.observations)
    named = {name: set(names_in(form)) for name, form in nodes.items()}
    # Last first: a list that is built from another must go before that one can.
    for name in reversed(lists):
        whole, readings = nodes[name], Counter[str]()
        readers = {other: _read_once(nodes[other], name, nodes) for other in nodes if name in named[other]}
        for form in readers.values():
            _count_readings(form, name, readings)
        for seen in observations.values():
            _count_readings(seen.form, name, readings, is_entry=True)
        if readings["entries"] > 1 or readings["length"] > 1:
            continue
        del nodes[name]
        for other, form in readers.items():
            nodes[other], named[other] = _move(form, name, whole), named[other] | named[name]
        for other, seen in observations.items():
            observations[other] = Observation(_move(seen.form, name, whole), seen.values)
    nodes = {name: _as_compounds(form, nodes) for name, form in nodes.items()}
    return replace(question, definitions=replace(definitions, nodes=nodes, observations=observations))


def _read_once(form: Form, name: str, nodes: Mapping[str, Form]) -> Form:
    """Write terms that name a list several times, as x - layer(x) does, as one function of it."""
    if names_in(form).count(name) < 2:
        return form
    if not is_random(form):
        for argument in _holders(form, name):
            body = _abstracted(form, argument, nodes)
            if set(names_in(body)) == {_VARIABLE.name} and Covariate not in map(type, walk(body)):
                return Call(lines, (argument,)) if (lines := as_piecewise(body)) else form
    return with_children(form, lambda part: _read_once(part, name, nodes))


def _holders(form: Form, name: str) -> Iterator[Form]:
    """The parts that hold the first mention of a name and no other, from the inside out."""
    if inner := next((part for part in children(form) if name in names_in(part)), None):
        yield from _holders(inner, name)
    if names_in(form).count(name) == 1:
        yield form


def _abstracted(form: Form, argument: Form, nodes: Mapping[str, Form]) -> Form:
    """The form as a function of one of its parts, with the nodes that are constants written out."""
    has_arrays = Covariate in map(type, walk(argument))
    key = None if has_arrays else fingerprint(argument)

    def abstract(part: Form) -> Form:
        if part is argument or (type(part) is type(argument) and fingerprint(part) == key):
            return _VARIABLE
        if isinstance(part, Ref) and isinstance(constant := nodes.get(part.name), Number):
            return constant
        return with_children(part, abstract)

    return abstract(form)


def _count_readings(form: Form, name: str, readings: Counter[str], weight: int = 1, is_entry: bool = False) -> None:
    """Count the readings of a list's entries, and of its length, in a form that is read `weight` times."""
    if isinstance(form, Ref):
        readings["entries"] += weight * (is_entry and form.name == name)
    elif isinstance(form, Total | Entries | Pick):
        weight = _REPEATED if is_entry else weight
        readings["length"] += weight * (isinstance(form.over, Ref) and form.over.name == name)
        if isinstance(form, Pick):
            _count_readings(form.weights, name, readings, _REPEATED, True)
        _count_readings(form.entry, name, readings, weight, True)
    else:
        for position, part in enumerate(children(form)):
            # A claim and a cut draw are read again and again, and a joint distribution is shared with other nodes.
            repeats = isinstance(form, Cut | Member) or (position and isinstance(form, Aggregate | Claims))
            _count_readings(part, name, readings, _REPEATED if repeats else weight, is_entry)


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
        for part in entry_parts(form.entry):
            if isinstance(part, Covariate) or (isinstance(part, Ref) and is_list(nodes[part.name])):
                return form
        return Aggregate(form.kind, form.over, form.entry)
    return form
