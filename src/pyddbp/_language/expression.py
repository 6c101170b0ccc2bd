"""Expressions as users write them: names, operators, and the base of every function and distribution."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._language import folding
from pyddbp._language.arguments import Tree, as_argument, measure
from pyddbp._language.labels import Meaning
from pyddbp._language.operators import ATOM, OPERATORS, PREFIXES, SUM, UNARY, resolve_operation
from pyddbp._language.printing import brief, received, spell, spell_call, spell_name

if TYPE_CHECKING:
    from pyddbp._language.scope import Scope


_BINARY_UFUNCS = {
    "add": "+", "subtract": "-", "multiply": "*", "divide": "/", "power": "**", "bitwise_and": "&", "bitwise_or": "|",
    "less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">=", "equal": "==", "not_equal": "!=",
}  # fmt: skip
_OTHER_UFUNCS = {
    "exp": "exp", "log": "log", "log1p": "log1p", "sqrt": "sqrt", "absolute": "abs", "floor": "floor",
    "minimum": "min", "maximum": "max", "negative": "neg", "invert": "not",
    "sin": "sin", "cos": "cos", "expit": "expit", "logit": "logit",
}  # fmt: skip


class Expression(Tree):
    """A formula of nodes, numbers and distributions. It never changes, and `str` gives it as text."""

    __slots__ = ()
    # Makes pandas leave `series * expression` to us.
    __pandas_priority__ = 5000

    def _resolve(self, scope: Scope) -> Meaning:
        """Check the expression, and put it in the core language."""
        raise NotImplementedError

    def _precedence(self) -> int:
        return ATOM

    def __str__(self) -> str:
        return spell_call(self._head, self._arguments, self._keywords)

    def __repr__(self) -> str:
        return brief(self)

    def __bool__(self) -> NoReturn:
        raise ModelError(
            f"{brief(self)} has no value until the model is run, so Python's if, and, or, not, min and max cannot "
            "use it. Write where(test, a, b), join bracketed tests with & | ~, or use pyddbp's min and max."
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options:
            if ufunc.__name__ in _BINARY_UFUNCS:
                return operate(_BINARY_UFUNCS[ufunc.__name__], *inputs)
            if ufunc.__name__ in _OTHER_UFUNCS:
                return Operation(_OTHER_UFUNCS[ufunc.__name__], *inputs)
        return NotImplemented

    def __add__(self, other: Any) -> Expression:
        return operate("+", self, other)

    def __radd__(self, other: Any) -> Expression:
        # Python's sum starts from the integer 0.
        return self if type(other) is int and other == 0 else operate("+", other, self)

    def __sub__(self, other: Any) -> Expression:
        return operate("-", self, other)

    def __rsub__(self, other: Any) -> Expression:
        return operate("-", other, self)

    def __mul__(self, other: Any) -> Expression:
        return operate("*", self, other)

    def __rmul__(self, other: Any) -> Expression:
        return operate("*", other, self)

    def __truediv__(self, other: Any) -> Expression:
        return operate("/", self, other)

    def __rtruediv__(self, other: Any) -> Expression:
        return operate("/", other, self)

    def __pow__(self, other: Any) -> Expression:
        return operate("**", self, other)

    def __rpow__(self, other: Any) -> Expression:
        return operate("**", other, self)

    def __and__(self, other: Any) -> Expression:
        return operate("&", self, other)

    def __rand__(self, other: Any) -> Expression:
        return operate("&", other, self)

    def __or__(self, other: Any) -> Expression:
        return operate("|", self, other)

    def __ror__(self, other: Any) -> Expression:
        return operate("|", other, self)

    def __lt__(self, other: Any) -> Expression:
        return operate("<", self, other)

    def __le__(self, other: Any) -> Expression:
        return operate("<=", self, other)

    def __gt__(self, other: Any) -> Expression:
        return operate(">", self, other)

    def __ge__(self, other: Any) -> Expression:
        return operate(">=", self, other)

    def __eq__(self, other: Any) -> Expression:  # type: ignore[override]
        return operate("==", self, other)

    def __ne__(self, other: Any) -> Expression:  # type: ignore[override]
        return operate("!=", self, other)

    __hash__ = object.__hash__

    def __pos__(self) -> Expression:
        return self

    def __neg__(self) -> Expression:
        return Operation("neg", self)

    def __invert__(self) -> Expression:
        return Operation("not", self)

    def __abs__(self) -> Expression:
        return Operation("abs", self)

    def __floor__(self) -> Expression:
        return Operation("floor", self)


class Node(Expression):
    """The handle of a named node: one variable, wherever it appears."""

    __slots__ = ()

    def __init__(self, name: str) -> None:
        if not isinstance(name, str) or not name:
            raise ModelError(f"a node's name must be text that is not empty, not {received(name)}.")
        self._head, self._arguments, self._keywords, self._depth, self._size = str(name), (), {}, 0, 1

    @property
    def name(self) -> str:
        return self._head

    def _resolve(self, scope: Scope) -> Meaning:
        return scope.refer(self._head)

    def __str__(self) -> str:
        return spell_name(self._head)

    def __reduce__(self) -> tuple[Any, ...]:
        return Node, (self._head,)


class Operation(Expression):
    """An operator or a mathematical function, with its operands."""

    __slots__ = ()

    def __init__(self, head: str, *operands: Any) -> None:
        self._store(head, operands)

    def _resolve(self, scope: Scope) -> Meaning:
        return resolve_operation(self._head, self._arguments, scope)

    def _precedence(self) -> int:
        return (
            OPERATORS[self._head].precedence if self._head in OPERATORS else UNARY if self._head in PREFIXES else ATOM
        )

    def __str__(self) -> str:
        if self._head in PREFIXES:
            return PREFIXES[self._head] + _bracket(self._arguments[0], UNARY)
        if self._head not in OPERATORS:
            return super().__str__()
        operator, (left, right) = OPERATORS[self._head], self._arguments
        return f"{_bracket(left, operator.left_needs)} {self._head} {_bracket(right, operator.right_needs)}"


class Chain(Operation):
    """A run of one associative operator. Each link takes constant time, and the whole counts as one level."""

    __slots__ = ()

    def _is_link(self, operand: Any) -> bool:
        return type(operand) is Chain and operand._head == self._head

    def _measure(self) -> tuple[int, int]:
        depth = size = 0
        for operand in self._arguments:
            its_depth, its_size = measure(operand)
            depth, size = max(depth, its_depth + (not self._is_link(operand))), size + its_size
        return depth, size

    def _operands(self) -> list[Any]:
        operands, pending = [], [self]
        while pending:
            operand = pending.pop()
            if self._is_link(operand):
                pending.extend(reversed(operand._arguments))
            else:
                operands.append(operand)
        return operands

    def _resolve(self, scope: Scope) -> Meaning:
        forms = [scope.number(operand) for operand in self._operands()]
        return folding.combine(OPERATORS[self._head].operation, forms)

    def __str__(self) -> str:
        operator, (first, *rest) = OPERATORS[self._head], self._operands()
        parts = [_bracket(first, operator.left_needs)]
        for operand in rest:
            if operator.precedence == SUM and isinstance(operand, float) and operand < 0:
                parts.append(f"- {spell(-operand)}")
            elif operator.precedence == SUM and isinstance(operand, Operation) and operand._head == "neg":
                parts.append(f"- {_bracket(operand._arguments[0], operator.right_needs)}")
            else:
                parts.append(f"{self._head} {_bracket(operand, operator.right_needs)}")
        return " ".join(parts)

    def __reduce__(self) -> tuple[Any, ...]:
        return Chain, (self._head, *self._operands())


def operate(symbol: str, left: Any, right: Any) -> Expression:
    if symbol == "-":
        return Chain("+", left, negate(right))
    return (Chain if OPERATORS[symbol].associative else Operation)(symbol, left, right)


def negate(operand: Any) -> Any:
    operand = as_argument(operand)
    return -1.0 * operand if isinstance(operand, float | bool | np.ndarray) else Operation("neg", operand)


def _bracket(operand: Any, needs: int) -> str:
    if isinstance(operand, Expression):
        precedence = operand._precedence()
    else:
        precedence = UNARY if isinstance(operand, float) and operand < 0 else ATOM
    return spell(operand) if precedence >= needs else f"({spell(operand)})"
