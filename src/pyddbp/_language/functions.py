"""Mathematical functions of expressions."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._language.arguments import as_argument
from pyddbp._language.core import Form, Number
from pyddbp._language.expression import Chain, Expression, Operation
from pyddbp._language.folding import add, apply
from pyddbp._language.lists import ListTotal
from pyddbp._language.printing import brief
from pyddbp._language.scope import Scope, items_of
from pyddbp._laws.families.base import NON_NEGATIVE


def exp(x: Any) -> Expression:
    """e to the power x."""
    return Operation("exp", x)


def log(x: Any) -> Expression:
    """The natural logarithm."""
    return Operation("log", x)


def log1p(x: Any) -> Expression:
    """log(1 + x), accurate for small x."""
    return Operation("log1p", x)


def sqrt(x: Any) -> Expression:
    """The square root."""
    return Operation("sqrt", x)


def abs(x: Any) -> Expression:
    """The absolute value."""
    return Operation("abs", x)


def floor(x: Any) -> Expression:
    """The greatest whole number that is not above x."""
    return Operation("floor", x)


def min(*values: Any) -> Expression:
    """The least of several expressions, given one by one or as [a, b, c]."""
    if len(values) == 1 and isinstance(values[0], Expression):
        raise ModelError(
            f"a lone argument of min must be a list such as [a, b], not {brief(values[0])}. "
            "For the least entry of a list x, write -max(-x)."
        )
    return _extreme("min", values)


def max(*values: Any) -> Expression:
    """The greatest of several expressions, or of the entries of one list, which is 0 if it is empty."""
    if len(values) == 1 and _stays_whole(entries := as_argument(values[0])):
        return ListTotal("max", entries)
    return _extreme("max", (entries,) if len(values) == 1 else values)


def sum(terms: Any) -> Expression:
    """The sum of the entries of a list, which is 0 if it is empty: sum(claims), or sum([a, b, c])."""
    terms = as_argument(terms)
    if _stays_whole(terms):
        return ListTotal("sum", terms)
    items = items_of(terms, "the argument of sum")
    return Chain("+", *items) if len(items) > 1 else items[0]


def _stays_whole(entries: Any) -> bool:
    """Whether a list is totalled as it is, and not item by item."""
    if isinstance(entries, np.ndarray):
        return entries.ndim == 1 and bool(np.isfinite(entries).all())
    return isinstance(entries, Expression)


def _extreme(name: str, values: tuple[Any, ...]) -> Expression:
    if not values:
        raise ModelError(f"{name} has no arguments. Give it two or more, or one list.")
    items = items_of(as_argument(values[0]), f"a lone argument of {name}") if len(values) == 1 else values
    return items[0] if len(items) == 1 and isinstance(items[0], Expression) else Operation(name, *items)


def layer(x: Any, *, limit: Any = None, attach: Any = None) -> Expression:
    """The part of a loss in a layer: min(max(x - attach, 0), limit). By default it attaches at 0 and has no limit."""
    return _Layer(x, limit, attach)


class _Layer(Expression):
    __slots__ = ()

    def __init__(self, x: Any, limit: Any, attach: Any) -> None:
        terms = {"limit": limit, "attach": attach}
        self._store("layer", (x,), {name: term for name, term in terms.items() if term is not None})

    def _resolve(self, scope: Scope) -> Form:
        loss, attach = scope.number(self._arguments[0]), scope.number(self._keywords.get("attach", 0.0))
        excess = apply("max", add([loss, apply("neg", attach)]), Number(0.0))
        limit = self._keywords.get("limit", np.inf)
        if isinstance(limit, float) and limit == np.inf:
            return excess
        return apply("min", excess, scope.parameter(limit, NON_NEGATIVE, "the limit of layer"))
