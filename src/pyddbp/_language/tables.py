"""Distributions given by a table of probabilities."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._language.arguments import as_argument, parts_of
from pyddbp._language.core import Form, Lookup, Mix, Number, Ref, Switch, is_random
from pyddbp._language.expression import Expression, Node
from pyddbp._language.frames import rows_in_order, table_rows
from pyddbp._language.labels import Labelled, Meaning, codes, with_labels
from pyddbp._language.printing import brief, listing, received, spell, spell_cases
from pyddbp._language.scope import Scope, items_of
from pyddbp._laws.families.base import PROBABILITY
from pyddbp._limits import MAX_TABLE_PARENTS
from pyddbp._types import Array

#: How far from 1 probabilities may sum, which allows for rounding to six decimals. They are then rescaled.
_SUM_TOLERANCE = 1e-5


def gather_cases(owner: str, mapping: Any, keywords: dict[str, Any]) -> dict[Any, Any]:
    """The cases of a call that takes a mapping, keywords or both."""
    if mapping is not None and not hasattr(mapping, "items"):
        raise ModelError(f"{owner} takes label=value or a mapping from label to value, not {received(mapping)}.")
    pairs = [*(() if mapping is None else mapping.items()), *keywords.items()]
    cases = dict(pairs)
    if not cases or len(cases) < len(pairs):
        raise ModelError(
            f"{owner} needs one or more labels, each given once, not [{listing(key for key, _ in pairs)}]."
        )
    return cases


def as_node(value: Any) -> Any:
    """Where only a node makes sense, text is its name."""
    return Node(value) if isinstance(value, str) else value


def resolve_weights(weights: Sequence[Any], owner: str, scope: Scope) -> tuple[Form, ...]:
    """Probabilities that must sum to 1, checked as far as they are constant."""
    forms = tuple(scope.parameter(weight, PROBABILITY, f"a probability of {owner}") for weight in weights)
    numbers = [form.value for form in forms if isinstance(form, Number)]
    total, constant = math.fsum(numbers), len(numbers) == len(forms)
    if constant or total > 1:
        check_total_probability(total, owner)
    return tuple(Number(number / total) for number in numbers) if constant else forms


def check_total_probability(total: float, owner: str) -> None:
    if abs(total - 1) > _SUM_TOLERANCE:
        raise ModelError(f"the probabilities of {owner} sum to {total:.10g}. Make them sum to 1.")


class Categorical(Expression):
    """One of several labels: Categorical(dry=0.15, wet=0.85), or a mapping. Numbers as keys make a numeric node."""

    __slots__ = ()

    def __init__(self, probabilities: Any = None, /, **labels: Any) -> None:
        self._store("Categorical", (gather_cases("Categorical", probabilities, labels),))

    def _states(self) -> list[Any]:
        return list(self._arguments[0])

    def _resolve(self, scope: Scope) -> Meaning:
        values, labels = _resolve_states(self._states(), "Categorical")
        weights = resolve_weights(list(self._arguments[0].values()), "Categorical", scope)
        return with_labels(_pick(weights, values), labels)

    def __str__(self) -> str:
        return spell_cases(self._head, (), self._arguments[0])


class Table(Expression):
    """Probabilities of `states`: a row for each combination of parent states, the first parent varying slowest.

    A pandas or polars frame is matched by its labels, and so is a mapping from a parent's states to rows.
    """

    __slots__ = ()

    def __init__(self, parents: Any, states: Any, rows: Any) -> None:
        parents = as_argument(parents)
        listed = parents if isinstance(parents, tuple | np.ndarray) else (parents,)
        nodes, states = [as_node(parent) for parent in listed], as_argument(states)
        if hasattr(rows, "columns"):
            names = [node.name if isinstance(node, Node) else None for node in nodes]
            rows = table_rows(rows, names, items_of(states, "the states of Table"))
        self._store("Table", (nodes, states, rows))

    def _states(self) -> list[Any]:
        return items_of(self._arguments[1], "the states of Table")

    def _resolve(self, scope: Scope) -> Meaning:
        given, _, rows = self._arguments
        resolved = [_resolve_parent(parent, scope) for parent in given]
        parents, keys = tuple(each[0] for each in resolved), tuple(each[1] for each in resolved)
        names = [parent.name for parent in parents if isinstance(parent, Ref)]
        if len(set(names)) < len(names):
            raise ModelError(f"Table lists a parent twice: {brief(given)}. List each once.")
        values, labels = _resolve_states(self._states(), "Table")
        shape = (*map(len, keys), len(values))
        if isinstance(rows, dict) and parents:
            rows = as_argument(rows_in_order(rows, [its_labels or its_keys for _, its_keys, its_labels in resolved]))
        if isinstance(rows, tuple) and any(isinstance(part, Expression) for part in parts_of(rows)):
            return with_labels(_resolve_formula_rows(rows, parents, keys, values, scope), labels)
        probabilities = scope.array(rows, "the rows of Table")
        _check_shape(probabilities.shape, shape)
        return with_labels(_sorted_lookup(parents, keys, values, _normalise_rows(probabilities, shape)), labels)


def _resolve_states(states: list[Any], owner: str) -> tuple[tuple[float, ...], tuple[str, ...] | None]:
    """The value of each state in the core language, and the labels unless the states are all numbers."""
    for state in states:
        if not (isinstance(state, str) or (isinstance(state, float | bool) and math.isfinite(state))):
            raise ModelError(f"a state of {owner} must be a quoted label or a finite number, not {brief(state)}.")
    numeric = not any(isinstance(state, str) for state in states)
    labels = tuple(state if isinstance(state, str) else spell(state) for state in states)
    values = tuple(map(float, states)) if numeric else codes(len(states))
    if len(set(labels)) < len(labels) or len(set(values)) < len(values):
        raise ModelError(f"{owner} repeats a state: {listing(states)}. List each once.")
    return values, None if numeric else labels


def _resolve_parent(parent: Any, scope: Scope) -> tuple[Form, tuple[float, ...], tuple[str, ...] | None]:
    """A parent, its values in the order of the rows (as listed where it has states, else rising), and its labels."""
    meaning = scope.resolve(parent)
    if isinstance(meaning, Labelled):
        return meaning.form, codes(len(meaning.labels)), meaning.labels
    source = parent
    while isinstance(source, Node):
        source = scope.sources[source.name]
    if isinstance(source, Categorical | Table):
        return meaning, tuple(map(float, source._states())), None
    outcomes = scope.outcomes(meaning)
    if not outcomes.complete or not outcomes.values.size:
        raise ModelError(
            f"a parent of Table needs a known, finite list of values, and {brief(parent)} has none. "
            "Use a test on it, such as x > 0, as the parent."
        )
    return meaning, tuple(outcomes.values.tolist()), None


def _check_shape(found: tuple[int, ...], shape: tuple[int, ...]) -> None:
    *sizes, states = shape
    if found not in (shape, (math.prod(sizes), states)):
        reason = (
            f"one for each combination of parent states ({' x '.join(map(str, sizes))})" if sizes else "with no parents"
        )
        raise ModelError(f"Table needs {math.prod(sizes)} rows of {states} probabilities, {reason}, not shape {found}.")
    if len(sizes) > MAX_TABLE_PARENTS:
        raise ModelError(f"Table has {len(sizes)} parents, over the limit of {MAX_TABLE_PARENTS}. Combine some.")


def _normalise_rows(probabilities: Array, shape: tuple[int, ...]) -> Array:
    rows = probabilities.reshape(-1, shape[-1])
    if rows.min() < 0 or rows.max() > 1 + _SUM_TOLERANCE:
        row, column = np.argwhere((rows < 0) | (rows > 1 + _SUM_TOLERANCE))[0]
        raise ModelError(f"row {row + 1} of Table holds {spell(rows[row, column])}. Use probabilities between 0 and 1.")
    totals = rows.sum(axis=1, keepdims=True)
    wrong = np.abs(totals - 1) > _SUM_TOLERANCE
    if wrong.any():
        row = wrong.argmax()
        raise ModelError(
            f"the probabilities in row {row + 1} of Table sum to {totals[row, 0]:.10g}. Make them sum to 1."
        )
    return (rows / totals).reshape(shape)


def _resolve_formula_rows(
    rows: tuple[Any, ...],
    parents: tuple[Form, ...],
    keys: tuple[tuple[float, ...], ...],
    values: tuple[float, ...],
    scope: Scope,
) -> Form:
    """A table that holds expressions is a switch on each parent in turn, unless they all come to constants."""
    shape = (*map(len, keys), len(values))
    cells = [items_of(row, "a row of Table") for row in rows]
    for row in cells:
        _check_shape((len(cells), len(row)), shape)
    weights = [resolve_weights(row, f"row {number} of Table", scope) for number, row in enumerate(cells, 1)]
    numbers = [weight.value for row in weights for weight in row if isinstance(weight, Number)]
    if len(numbers) == math.prod(shape):
        return _sorted_lookup(parents, keys, values, np.reshape(numbers, shape))
    if any(map(is_random, parents[1:])):
        raise ModelError("the parents of a Table that holds expressions must be nodes. Add them to the model first.")
    forms = [_pick(row, values) for row in weights]
    for parent, its_keys in zip(reversed(parents), reversed(keys), strict=True):
        size = len(its_keys)
        forms = [Switch(parent, its_keys, tuple(forms[start : start + size])) for start in range(0, len(forms), size)]
    return forms[0]


def _pick(weights: tuple[Form, ...], values: tuple[float, ...]) -> Form:
    numbers = [weight.value for weight in weights if isinstance(weight, Number)]
    if len(numbers) == len(weights):
        return _sorted_lookup((), (), values, np.array(numbers))
    return Mix(weights, tuple(map(Number, values)))


def _sorted_lookup(
    parents: tuple[Form, ...], keys: tuple[tuple[float, ...], ...], values: tuple[float, ...], probabilities: Array
) -> Lookup:
    axes = [*keys, values]
    for axis, listed in enumerate(axes):
        if (rising := tuple(sorted(listed))) != listed:
            probabilities, axes[axis] = probabilities.take(np.argsort(listed), axis), rising
    return Lookup(parents, tuple(axes[:-1]), axes[-1], probabilities)
