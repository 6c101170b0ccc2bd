"""Values that are labels. In the core language a label is its position in the node's list of them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._language.core import Form, Lookup, Number, Switch
from pyddbp._language.folding import apply
from pyddbp._language.printing import brief, listing, spell, suggest

_TRUTH_WORDS = {True: ("true", "yes", "1"), False: ("false", "no", "0")}


class Labelled(NamedTuple):
    form: Form
    labels: tuple[str, ...]


Meaning: TypeAlias = Form | Labelled


@lru_cache(maxsize=64)
def codes(count: int) -> tuple[float, ...]:
    return tuple(map(float, range(count)))


def label_position(key: Any, labels: tuple[str, ...]) -> int:
    """Find a label given as text, as a bool, or as a number that it spells."""
    if isinstance(key, str):
        if key in labels:
            return labels.index(key)
        found = []
    elif isinstance(key, bool):
        found = [i for i, label in enumerate(labels) if label.casefold() in _TRUTH_WORDS[key]]
    elif isinstance(key, float | int):
        found = [i for i, label in enumerate(labels) if _spelled_number(label) == key]
    else:
        found = []
    if len(found) == 1:
        return found[0]
    word = key if isinstance(key, str) else spell(key)
    raise ModelError(f"{brief(key)} is not one of its labels. {suggest(word, labels, 'labels')}")


def as_number(key: Any) -> float | None:
    """A number, or text that spells a number, true or false."""
    if isinstance(key, str):
        return {"true": 1.0, "false": 0.0}.get(key.strip().casefold(), _spelled_number(key))
    return float(key) if isinstance(key, float | int) else None


def _spelled_number(text: str) -> float | None:
    try:
        return None if "_" in text else float(text)
    except ValueError:
        return None


def form_of(meaning: Meaning) -> Form:
    return meaning.form if isinstance(meaning, Labelled) else meaning


def with_labels(form: Form, labels: tuple[str, ...] | None) -> Meaning:
    return form if labels is None else Labelled(form, labels)


def unify(options: Sequence[Meaning], owner: str) -> tuple[tuple[Form, ...], tuple[str, ...] | None]:
    """Put the options of a choice on one list of labels, which is None if they are numbers."""
    labelled = [option for option in options if isinstance(option, Labelled)]
    if not labelled:
        return tuple(option for option in options if not isinstance(option, Labelled)), None
    labels = tuple(dict.fromkeys(label for option in labelled for label in option.labels))
    if len(labelled) < len(options):
        raise ModelError(f"{owner} mixes labels ({listing(labels)}) with numbers. Give all labels or all numbers.")
    return tuple(_recode(option, labels) for option in labelled), labels


def compare(operation: str, left: Labelled, right: Labelled) -> Form:
    """Test two labelled values for being equal or unequal, by their labels."""
    if isinstance(left.form, Number):
        left, right = right, left
    if isinstance(right.form, Number) and not isinstance(left.form, Number):
        return apply(
            operation, left.form, Number(float(label_position(right.labels[int(right.form.value)], left.labels)))
        )
    if not isinstance(left.form, Number) and set(left.labels).isdisjoint(right.labels):
        raise ModelError(
            f"the two sides share no label, so they are never equal: {listing(left.labels)} against "
            f"{listing(right.labels)}. Spell the labels alike."
        )
    return apply(operation, *unify((left, right), "a comparison")[0])


def _recode(value: Labelled, labels: tuple[str, ...]) -> Form:
    form = value.form
    if value.labels == labels:
        return form
    places = [labels.index(label) for label in value.labels]
    if isinstance(form, Lookup):
        probabilities = np.zeros((*form.probabilities.shape[:-1], len(labels)))
        probabilities[..., places] = form.probabilities
        return Lookup(form.parents, form.keys, codes(len(labels)), probabilities)
    if isinstance(form, Number):
        return Number(float(places[int(form.value)]))
    if places == list(range(len(places))):
        return form
    return Switch(form, codes(len(places)), tuple(Number(float(place)) for place in places))
