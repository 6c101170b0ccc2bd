"""Lists, which have an entry for each claim, policy or loan, and the totals that make a number of one."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._language import core
from pyddbp._language.core import Aggregate, Covariate, Form, Number, Pick, Total
from pyddbp._language.expression import Expression
from pyddbp._language.folding import apply, constant_form
from pyddbp._language.labels import Labelled, Meaning, with_labels
from pyddbp._language.printing import brief
from pyddbp._language.scope import Scope
from pyddbp._language.tables import check_total_probability
from pyddbp._laws.families import EmpiricalFamily
from pyddbp._laws.families.base import COUNT, PROBABILITY
from pyddbp._limits import MAX_LIST_LENGTH


class Claims(Expression):
    """A list of `count` draws of `size`. As a node, it is the same claims wherever it is named.

    Nodes named in `size` are shared by all the claims. Distributions in it are drawn anew for each claim.
    """

    __slots__ = ()

    def __init__(self, count: Any, size: Any) -> None:
        self._store("Claims", (count, size))

    def _resolve(self, scope: Scope) -> Meaning:
        with scope.one_number("the count of Claims", "For a count in each row of a table, use Compound inside sum."):
            count = scope.parameter(self._arguments[0], COUNT, "the count of Claims")
        with scope.severity():
            if isinstance(count, Number) and count.value <= MAX_LIST_LENGTH:
                scope.run_over(count)
                return scope.resolve(self._arguments[1])
            with scope.one_number(
                "the size of Claims", "Pick an entry with Mixture(weights, list) or Empirical(list)."
            ):
                size = scope.resolve(self._arguments[1])
        scope.run_over(core.Claims(count, size.form if isinstance(size, Labelled) else size))
        return size


class ListTotal(Expression):
    """`sum(list)` or `max(list)`."""

    __slots__ = ()

    def __init__(self, head: Literal["sum", "max"], entries: Any) -> None:
        self._store(head, (entries,))

    def _resolve(self, scope: Scope) -> Form:
        with scope.new_list() as found:
            entry = scope.number(self._arguments[0])
        kind: Literal["sum", "largest"] = "sum" if self._head == "sum" else "largest"
        match found.over:
            case None:
                raise ModelError(
                    f"{self._head} needs a list, but {brief(self._arguments[0])} is one number. "
                    f"Write {self._head}([a, b]) for several, or make a list with Claims(count, size) or a column."
                )
            case core.Claims(count):
                return Aggregate(kind, count, entry)
            case Number(0):
                return Number(0.0)
            case Number() if isinstance(entry, Covariate):
                with np.errstate(over="ignore"):
                    return apply("add", Number(float(entry.values.sum() if kind == "sum" else entry.values.max())))
            case Number() as length if not any(map(scope.differs_by_entry, core.entry_parts(entry))):
                return Aggregate(kind, length, entry)
        return Total(kind, entry, found.over)


def resolve_pick(weights: Any, component: Any, scope: Scope) -> Meaning:
    """`Mixture(weights, component)` with one list as its component."""
    with scope.new_list() as entries:
        meaning = scope.branches([component])[0]
    with scope.new_list() as shares:
        chances = scope.parameter(weights, PROBABILITY, "a probability of Mixture")
    for role, given, over in (("components", component, entries.over), ("weights", weights, shares.over)):
        if not isinstance(over, Number) or not over.value:
            raise ModelError(
                f"the {role} of Mixture must be a list of fixed length that is not empty, not {brief(given)}."
            )
    assert isinstance(entries.over, Number)
    assert isinstance(shares.over, Number)
    if shares.over.value != entries.over.value:
        raise ModelError(
            f"Mixture has {shares.over.value:.0f} weights but {entries.over.value:.0f} components. Give one for each."
        )
    if core.draws_afresh(chances):
        raise ModelError(f"the weights of Mixture, {brief(weights)}, draw something. Give that draw a node of its own.")
    if isinstance(chances, Covariate):
        check_total_probability(total := float(chances.values.sum()), "Mixture")
        chances = constant_form(chances.values / total)
    if isinstance(meaning, Covariate) and isinstance(chances, Covariate):
        return core.Draw(EmpiricalFamily(meaning.values, chances.values), ())
    entry, labels = meaning if isinstance(meaning, Labelled) else (meaning, None)
    return with_labels(Pick(chances, entry, entries.over), labels)
