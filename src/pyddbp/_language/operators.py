"""The operators: how tightly they bind, and what they mean in the core language."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._language.core import Form, Number
from pyddbp._language.folding import apply
from pyddbp._language.labels import Labelled, compare, label_position
from pyddbp._language.printing import brief
from pyddbp._laws.functions import FUNCTIONS

if TYPE_CHECKING:
    from pyddbp._language.scope import Scope

# Python's order, loosest first.
COMPARISON, OR, AND, SUM, PRODUCT, UNARY, POWER, ATOM = range(8)


class Operator(NamedTuple):
    operation: str
    precedence: int
    #: The loosest operand that can stand on each side without brackets.
    left_needs: int
    right_needs: int
    associative: bool = False


_COMPARISONS = {"<": "lt", "<=": "le", ">": "lt", ">=": "le", "==": "eq", "!=": "ne"}
OPERATORS: Mapping[str, Operator] = {
    **{symbol: Operator(operation, COMPARISON, SUM, SUM) for symbol, operation in _COMPARISONS.items()},
    "|": Operator("or", OR, OR, AND, associative=True),
    "&": Operator("and", AND, AND, SUM, associative=True),
    "+": Operator("add", SUM, SUM, PRODUCT, associative=True),
    "-": Operator("add", SUM, SUM, PRODUCT),
    "*": Operator("mul", PRODUCT, PRODUCT, UNARY, associative=True),
    "/": Operator("div", PRODUCT, PRODUCT, UNARY),
    "**": Operator("pow", POWER, ATOM, UNARY),
}
PREFIXES: Mapping[str, str] = {"neg": "-", "not": "~"}


def resolve_operation(head: str, operands: tuple[Any, ...], scope: Scope) -> Form:
    if head in ("==", "!="):
        return _resolve_equality(OPERATORS[head].operation, operands, scope)
    if head in ("min", "max"):
        return _resolve_extreme(head, operands, scope)
    forms = [scope.number(operand) for operand in operands]
    if head in (">", ">="):
        forms.reverse()
    return apply(OPERATORS[head].operation if head in OPERATORS else FUNCTIONS.get(head, head), *forms)


def _resolve_equality(operation: str, operands: tuple[Any, ...], scope: Scope) -> Form:
    if isinstance(operands[0], str | float | bool):
        operands = operands[::-1]
    left, right = map(scope.resolve, operands)
    if isinstance(left, Labelled) and isinstance(right, Labelled):
        return compare(operation, left, right)
    if isinstance(left, Labelled) and isinstance(operands[1], float | bool):
        return apply(operation, left.form, Number(float(label_position(operands[1], left.labels))))
    if isinstance(left, Labelled) or isinstance(right, Labelled):
        raise ModelError(
            f"{brief(operands[0])} and {brief(operands[1])} cannot be compared, since one is a label and the other "
            "a number. Compare labels with labels, and numbers with numbers."
        )
    return apply(operation, left, right)


def _resolve_extreme(head: str, operands: tuple[Any, ...], scope: Scope) -> Form:
    no_bound = np.inf if head == "min" else -np.inf
    bounds = [operand for operand in operands if not (isinstance(operand, float) and operand == no_bound)]
    forms = [scope.number(operand) for operand in bounds or operands]
    return forms[0] if len(forms) == 1 else apply(head, *forms)
