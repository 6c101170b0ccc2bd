"""The total and the greatest of a random number of claims."""

from __future__ import annotations

from typing import Any, ClassVar, Literal

from pyddbp._errors import ModelError
from pyddbp._language.core import Aggregate, Form, Number
from pyddbp._language.expression import Expression
from pyddbp._language.printing import brief
from pyddbp._language.scope import Scope
from pyddbp._laws.families.base import COUNT


class _OfClaims(Expression):
    __slots__ = ()
    _kind: ClassVar[Literal["sum", "largest"]]

    def __init__(self, count: Any, severity: Any) -> None:
        self._store(type(self).__name__, (count, severity))

    def _resolve(self, scope: Scope) -> Form:
        count = scope.parameter(self._arguments[0], COUNT, f"the count of {self._head}")
        with scope.severity():
            severity = scope.number(self._arguments[1])
        if scope.is_bare_list(severity):
            raise ModelError(
                f"the severity of {self._head}, {brief(self._arguments[1])}, is a list, where one number is needed. "
                "For a draw from a list write Empirical(values), and for its total sum(list) or max(list)."
            )
        return Number(0.0) if isinstance(count, Number) and not count.value else Aggregate(self._kind, count, severity)


class Compound(_OfClaims):
    """The sum of `count` draws of `severity`, and 0 for none.

    Nodes named in `severity` are shared by all the claims. Distributions in it are drawn anew for each claim.
    """

    __slots__ = ()
    _kind = "sum"


class Largest(_OfClaims):
    """The greatest of `count` draws of `severity`, and 0 for none. Nodes and distributions act as in `Compound`."""

    __slots__ = ()
    _kind = "largest"
