"""Choices among expressions: by a test, by a node's value, or by chance."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._language.core import Draw, Form, Lookup, Mix, Number, Ref, Switch
from pyddbp._language.expression import Expression
from pyddbp._language.folding import apply
from pyddbp._language.labels import Labelled, Meaning, as_number, codes, label_position, unify, with_labels
from pyddbp._language.lists import resolve_pick
from pyddbp._language.printing import brief, listing, spell_cases
from pyddbp._language.scope import Scope, items_of
from pyddbp._language.tables import as_node, gather_cases, resolve_weights
from pyddbp._rounding import count_below, count_up_to, equal

# A tree of switches can be far smaller than the table that it stands for. Past these sizes it stays a tree.
_LARGEST_MERGED_TABLE = 2**22
_MOST_MERGED_PARENTS = 22
# More numbers than this are a table's column, and stay an array.
_MOST_WRITTEN_COMPONENTS = 100


def where(test: Any, a: Any, b: Any) -> Expression:
    """`a` where the test is true (not 0), and otherwise `b`."""
    return _Where(test, a, b)


def switch(node: Any, branches: Any = None, /, **labels: Any) -> Expression:
    """The branch for the node's value: switch(year, dry=240, wet=190), or switch(n, {0: a, 1: b})."""
    return _Switch(node, gather_cases("switch", branches, labels))


class _Where(Expression):
    __slots__ = ()

    def __init__(self, test: Any, a: Any, b: Any) -> None:
        self._store("where", (test, a, b))

    def _resolve(self, scope: Scope) -> Meaning:
        test = scope.number(self._arguments[0])
        options, labels = unify(scope.branches(self._arguments[1:]), "where")
        return with_labels(apply("where", test, *options), labels)


class _Switch(Expression):
    __slots__ = ()

    def __init__(self, node: Any, cases: dict[Any, Any]) -> None:
        self._store("switch", (as_node(node), cases))

    def _resolve(self, scope: Scope) -> Meaning:
        node, cases = self._arguments
        selector = scope.resolve(node)
        try:
            keys = (
                _label_keys(cases, selector.labels) if isinstance(selector, Labelled) else _keys(cases, selector, scope)
            )
            if len(set(keys)) < len(keys):
                raise ModelError(f"two of the branches {listing(cases)} are for the same value. Remove one.")
        except ModelError as error:
            raise ModelError(f"in the switch on {brief(node)}, {error}") from None
        forms, labels = unify(scope.branches(cases.values()), "switch")
        keys, branches = zip(*sorted(zip(keys, forms, strict=True), key=lambda case: case[0]), strict=True)
        chooser = selector.form if isinstance(selector, Labelled) else selector
        if isinstance(chooser, Number):
            return with_labels(branches[int(equal(np.array(keys), chooser.value).argmax())], labels)
        form = Switch(chooser, keys, branches)
        return with_labels((isinstance(selector, Labelled) and _as_lookup(form, labels)) or form, labels)

    def __str__(self) -> str:
        return spell_cases(self._head, self._arguments[:1], self._arguments[1])


def _label_keys(cases: dict[Any, Any], labels: tuple[str, ...]) -> tuple[float, ...]:
    positions = [label_position(key, labels) for key in cases]
    _refuse_missing([labels[position] for position in sorted(set(range(len(labels))).difference(positions))])
    return tuple(map(float, positions))


def _keys(cases: dict[Any, Any], selector: Form, scope: Scope) -> tuple[float, ...]:
    source = scope.definition(selector)
    if isinstance(source, Draw) and not source.family.discrete:
        raise ModelError("the value is continuous, so it would match no branch. Use where(test, a, b).")
    outcomes = scope.outcomes(selector)
    # A constant may be there to be changed by hand or by `do`, so it may have branches to spare.
    listed = outcomes.complete and not isinstance(source, Number)
    keys = []
    for case in cases:
        key = as_number(case)
        if key is None or not math.isfinite(key):
            raise ModelError(f"the value is a number, so {brief(case)} cannot be a branch. Write {{0: ..., 1: ...}}.")
        if listed and not equal(outcomes.values, key).any():
            raise ModelError(f"the value is never {brief(case)}. Its values are {listing(outcomes.values.tolist())}.")
        keys.append(key)
    values, ordered = scope.sure_values(selector), np.sort(keys)
    _refuse_missing(values[count_below(ordered, values) == count_up_to(ordered, values)].tolist())
    return tuple(keys)


def _refuse_missing(missing: list[Any]) -> None:
    if missing:
        raise ModelError(f"there is no branch for {listing(missing)}. Give a branch for every value.")


def _as_lookup(form: Switch, labels: tuple[str, ...] | None) -> Lookup | None:
    """The one table that a switch among tables amounts to, if there is one."""
    if not isinstance(form.selector, Ref) or not any(isinstance(branch, Lookup) for branch in form.branches):
        return None
    axes = {form.selector.name: form.keys}
    tables = []
    for branch in form.branches:
        table = Lookup((), (), (branch.value,), np.ones(1)) if isinstance(branch, Number) else branch
        if not isinstance(table, Lookup):
            return None
        names = [parent.name for parent in table.parents if isinstance(parent, Ref)]
        if len(names) < len(table.parents):
            return None
        if any(axes.setdefault(name, keys) != keys for name, keys in zip(names, table.keys, strict=True)):
            return None
        tables.append((table, names))
    values = codes(len(labels)) if labels else tuple(sorted({value for table, _ in tables for value in table.values}))
    shape = (*map(len, axes.values()), len(values))
    if math.prod(shape) > _LARGEST_MERGED_TABLE or len(axes) > _MOST_MERGED_PARENTS:
        return None
    probabilities = np.zeros(shape)
    for position, (table, names) in enumerate(tables):
        in_order = table.probabilities.transpose(*(names.index(name) for name in axes if name in names), len(names))
        spread = in_order.reshape(*(len(keys) if name in names else 1 for name, keys in axes.items()), -1)
        # A branch may itself depend on the selector, whose value there is known.
        probabilities[position][..., np.searchsorted(values, table.values)] = spread[min(position, len(spread) - 1)]
    return Lookup(tuple(map(Ref, axes)), tuple(axes.values()), values, probabilities)


class Mixture(Expression):
    """One of the `components`, picked afresh with the probabilities in `weights`. Either may be any list."""

    __slots__ = ()

    def __init__(self, weights: Any, components: Any) -> None:
        self._store("Mixture", (weights, components))

    def _resolve(self, scope: Scope) -> Meaning:
        if self._picks_an_entry():
            return resolve_pick(self._arguments[0], self._arguments[1], scope)
        role, given = "the weights of Mixture", self._arguments[0]
        weights = items_of(scope.array(given, role) if isinstance(given, Expression) else given, role)
        components = items_of(self._arguments[1], "the components of Mixture")
        if len(weights) != len(components):
            raise ModelError(f"Mixture has {len(weights)} weights but {len(components)} components. Give one for each.")
        options, labels = unify(scope.branches(components), "Mixture")
        return with_labels(Mix(resolve_weights(weights, "Mixture", scope), options), labels)

    def _picks_an_entry(self) -> bool:
        weights, components = self._arguments
        if isinstance(components, np.ndarray) and components.ndim == 1:
            is_flat = isinstance(weights, np.ndarray) and weights.ndim == 1
            return isinstance(weights, Expression) or (is_flat and components.size > _MOST_WRITTEN_COMPONENTS)
        return isinstance(components, Expression)
