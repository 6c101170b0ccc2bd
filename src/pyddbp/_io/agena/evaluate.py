"""The meaning of AgenaRisk's operators and functions."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

from pyddbp._errors import ModelError
from pyddbp._io.agena import quantity as q
from pyddbp._io.agena.fields import unconfirmed
from pyddbp._io.agena.formula import Formula, FunctionCall, Name, OperatorChain
from pyddbp._io.agena.quantity import Quantity

Labels: TypeAlias = dict[str, Quantity]
"""A value that is a label: for each that it may be, 1 where it is and 0 elsewhere."""

_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": operator.pow}
_ZERO, _ONE = q.constant(0), q.constant(1)


@dataclass(frozen=True)
class Binding:
    """What a name stands for. A ranked node is both a number and a label; neither is made unless it is used."""

    number: Callable[[], Quantity] | None = None
    labels: Callable[[], Labels] | None = None


def _weighted_mean(*pairs: Quantity) -> Quantity:
    return q.total(*map(operator.mul, pairs[::2], pairs[1::2])) / q.total(*pairs[::2])


def _leaning(weight: Quantity, x: Quantity, other: Quantity) -> Quantity:
    return (weight * x + other) / (weight + _ONE)


#: Each function, with the fewest and the most arguments that it takes.
_FUNCTIONS: dict[str, tuple[Callable[..., Quantity], int, float]] = {
    "min": (q.least, 1, math.inf),
    "max": (q.greatest, 1, math.inf),
    "sum": (q.total, 1, math.inf),
    "avg": (lambda *x: q.total(*x) / q.constant(len(x)), 1, math.inf),
    "abs": (q.absolute, 1, 1),
    "sqrt": (q.square_root, 1, 1),
    "exp": (q.exponential, 1, 1),
    "wmean": (_weighted_mean, 2, math.inf),
    "wmin": (lambda v, x, w, y: q.least(_leaning(v, x, y), _leaning(w, y, x)), 4, 4),
    "wmax": (lambda v, x, w, y: q.greatest(_leaning(v, x, y), _leaning(w, y, x)), 4, 4),
    "mixminmax": (lambda a, b, *x: (a * q.least(*x) + b * q.greatest(*x)) / (a + b), 3, math.inf),
}


class FormulaScope:
    """Evaluates formulas over one node's parents and constants."""

    def __init__(self, bindings: Mapping[str, Binding], where: str) -> None:
        self._bindings = {name.casefold(): binding for name, binding in bindings.items()}
        self._names = ", ".join(bindings) or "none"
        self.where = where

    def number(self, formula: Formula) -> Quantity:
        value = self._number(formula)
        if value.is_constant and not math.isfinite(value.value):
            raise ModelError(f"{self.where}: a part of the expression comes to {value.value}. Correct it.")
        return value

    def labels(self, formula: Formula) -> Labels:
        match formula:
            case str():
                return {formula: _ONE}
            case Name(text) if (labels := self._binding(text).labels) is not None:
                return labels()
            case FunctionCall(name, (test, yes, no)) if name.casefold() == "if":
                truth, first, second = self.number(test), self.labels(yes), self.labels(no)
                return {key: q.choose(truth, first.get(key, _ZERO), second.get(key, _ZERO)) for key in first | second}
        raise unconfirmed(self.where, "a number or a test in place of a label", 'Write if(test, "True", "False").')

    def check_count(self, call: FunctionCall, fewest: int, most: float) -> None:
        if not fewest <= len(call.arguments) <= most:
            wanted = f"{fewest}" if fewest == most else f"at least {fewest}"
            raise ModelError(f"{self.where}: {call.name} takes {wanted} arguments, not {len(call.arguments)}.")

    def _binding(self, name: str) -> Binding:
        if name.casefold() not in self._bindings:
            raise ModelError(f"{self.where}: {name!r} is not a parent or a constant. Those are: {self._names}.")
        return self._bindings[name.casefold()]

    def _number(self, formula: Formula) -> Quantity:
        match formula:
            case float():
                return q.constant(formula)
            case Name(text) if (number := self._binding(text).number) is not None:
                return number()
            case OperatorChain(left, (("==", right),)) if self._is_label(left) or self._is_label(right):
                return self._same_label(left, right)
            case OperatorChain(first, rest):
                value = self.number(first)
                for symbol, part in rest:
                    other = self.number(part)
                    value = (
                        _ARITHMETIC[symbol](value, other) if symbol in _ARITHMETIC else q.compare(symbol, value, other)
                    )
                return value
            case FunctionCall():
                return self._call(formula)
        text = formula.text if isinstance(formula, Name) else formula
        raise unconfirmed(self.where, f"the label {text!r} in place of a number", 'Compare it, as in node == "True".')

    def _is_label(self, formula: Formula) -> bool:
        return isinstance(formula, str) or (isinstance(formula, Name) and self._binding(formula.text).number is None)

    def _same_label(self, left: Formula, right: Formula) -> Quantity:
        first, second = self.labels(left), self.labels(right)
        shared = [
            second[key] if first[key] is _ONE else first[key] if second[key] is _ONE else first[key] * second[key]
            for key in first
            if key in second
        ]
        if not shared:
            raise ModelError(f"{self.where}: {list(first)} never equals {list(second)}. Check the labels' spelling.")
        return q.total(*shared)

    def _call(self, call: FunctionCall) -> Quantity:
        name = call.name.casefold()
        if name == "if":
            self.check_count(call, 3, 3)
            return q.choose(*map(self.number, call.arguments))
        if name == "indicator":
            self.check_count(call, 2, 2)
            return self._same_label(*call.arguments)
        if name not in _FUNCTIONS:
            known = ", ".join(["if", "Indicator", *_FUNCTIONS])
            raise unconfirmed(self.where, f"the function {call.name}", f"These are supported: {known}.")
        if name in ("wmean", "wmin", "wmax") and len(call.arguments) % 2:
            raise ModelError(
                f"{self.where}: {call.name} has {len(call.arguments)} arguments. Give weight, value pairs."
            )
        if name in ("wmin", "wmax") and len(call.arguments) > 4:
            raise unconfirmed(self.where, f"{call.name} of more than two values", "Write it out with min or max.")
        function, fewest, most = _FUNCTIONS[name]
        self.check_count(call, fewest, most)
        return function(*map(self.number, call.arguments))
