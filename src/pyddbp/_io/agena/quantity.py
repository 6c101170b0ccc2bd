"""Quantities: the values of formulas, as numbers on a grid or as expressions of the model language.

One evaluator serves both. A table is computed from arrays; a simulated node is defined by an expression, and its
bounds tell whether a parameter can leave its legal range.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from pyddbp._language import choices, functions
from pyddbp._language.choices import Mixture
from pyddbp._language.distributions import Empirical
from pyddbp._language.vocabulary import VOCABULARY
from pyddbp._types import Array

INF = math.inf


@dataclass(frozen=True, eq=False)
class Quantity:
    """A float, an array or an expression, with bounds that err on the wide side."""

    value: Any
    low: float = -INF
    high: float = INF
    is_integer: bool = False

    @property
    def is_constant(self) -> bool:
        return isinstance(self.value, float)

    def __add__(self, other: Quantity) -> Quantity:
        return _apply(np.add, operator.add, [self, other], [self.low + other.low, self.high + other.high])

    def __sub__(self, other: Quantity) -> Quantity:
        return _apply(np.subtract, operator.sub, [self, other], [self.low - other.high, self.high - other.low])

    def __mul__(self, other: Quantity) -> Quantity:
        return _apply(np.multiply, operator.mul, [self, other], self._corners(other.low, other.high))

    def __truediv__(self, other: Quantity) -> Quantity:
        ends = [-INF, INF]
        if other.low >= 0 and other.high > 0:
            ends = self._corners(1 / other.high, 1 / other.low if other.low else INF)
        if other.is_constant or not (other.is_integer and other.low <= 0 <= other.high):
            return _apply(np.divide, operator.truediv, [self, other], ends, keeps_integers=False)
        # A count is 0 with some probability, and a share of nothing must not make the whole model undefined.
        is_zero = compare("==", other, constant(0))
        ratio = _apply(np.divide, operator.truediv, [self, other + is_zero], ends, keeps_integers=False)
        return choose(is_zero, constant(0), ratio)

    def __pow__(self, other: Quantity) -> Quantity:
        ends = [-INF, INF]
        if self.low >= 0:
            ends = [float(np.power(a, b)) for a in (self.low, self.high) for b in (other.low, other.high)]
        elif other.is_constant and other.value % 2 == 0:
            ends = [0.0, INF]
        return _apply(np.power, operator.pow, [self, other], ends, keeps_integers=False)

    def _corners(self, low: float, high: float) -> list[float]:
        return [a * b if a and b else 0.0 for a in (self.low, self.high) for b in (low, high)]


def constant(value: float) -> Quantity:
    value = float(value)
    return Quantity(value, value, value, value.is_integer())


def _apply(
    on_numbers: Callable[..., Any],
    on_expressions: Callable[..., Any],
    arguments: list[Quantity],
    ends: list[float],
    keeps_integers: bool = True,
) -> Quantity:
    values = [argument.value for argument in arguments]
    if all(isinstance(value, float | np.ndarray) for value in values):
        value = np.asarray(on_numbers(*values), dtype=float)
        if not value.ndim:
            return constant(value.item())
    else:
        value = on_expressions(*values)
    low, high = (-INF, INF) if any(map(math.isnan, ends)) else (min(ends), max(ends))
    return Quantity(value, low, high, keeps_integers and all(argument.is_integer for argument in arguments))


_TESTS = {
    "<": (np.less, operator.lt),
    ">": (np.greater, operator.gt),
    ">=": (np.greater_equal, operator.ge),
    "==": (np.equal, operator.eq),
    "&&": (np.logical_and, operator.and_),
    "||": (np.logical_or, operator.or_),
}


def compare(symbol: str, left: Quantity, right: Quantity) -> Quantity:
    """1 where the comparison or the logical operator holds, else 0."""
    truth = _apply(*_TESTS[symbol], [left, right], [0.0, 1.0])
    return Quantity(truth.value, truth.low, truth.high, True)


def choose(test: Quantity, yes: Quantity, no: Quantity) -> Quantity:
    if test.is_constant:
        return yes if test.value else no
    return _apply(np.where, choices.where, [test, yes, no], [yes.low, yes.high, no.low, no.high])


def least(*parts: Quantity) -> Quantity:
    ends = [min(part.low for part in parts), min(part.high for part in parts)]
    return (
        _apply(lambda *values: reduce(np.minimum, values), functions.min, list(parts), ends) if parts[1:] else parts[0]
    )


def greatest(*parts: Quantity) -> Quantity:
    ends = [max(part.low for part in parts), max(part.high for part in parts)]
    return (
        _apply(lambda *values: reduce(np.maximum, values), functions.max, list(parts), ends) if parts[1:] else parts[0]
    )


def total(*parts: Quantity) -> Quantity:
    return reduce(operator.add, parts)


def absolute(x: Quantity) -> Quantity:
    return _apply(np.abs, functions.abs, [x], [max(x.low, -x.high, 0.0), max(x.high, -x.low)])


def square_root(x: Quantity) -> Quantity:
    ends = [math.sqrt(max(end, 0.0)) for end in (x.low, x.high)]
    return _apply(np.sqrt, functions.sqrt, [x], ends, keeps_integers=False)


def exponential(x: Quantity) -> Quantity:
    return _apply(np.exp, functions.exp, [x], np.exp([x.low, x.high]).tolist(), keeps_integers=False)


def floored(x: Quantity) -> Quantity:
    if x.is_integer:
        return x
    whole = _apply(np.floor, functions.floor, [x], np.floor([x.low, x.high]).tolist())
    return Quantity(whole.value, whole.low, whole.high, True)


def switched(selector: Any, branches: Mapping[Any, Quantity]) -> Quantity:
    value = choices.switch(selector, {label: branch.value for label, branch in branches.items()})
    parts = branches.values()
    return Quantity(value, min(p.low for p in parts), max(p.high for p in parts), all(p.is_integer for p in parts))


def histogram(low: Array, high: Array, weights: Array, on_integers: bool) -> Quantity:
    """A draw that is uniform inside each of some ranges."""
    low, high, weights = low[weights > 0], high[weights > 0], weights[weights > 0] / weights.sum()
    if (low == high).all():
        value: Any = Empirical(low, weights) if len(low) > 1 else float(low[0])
    else:
        parts = [uniform(a, b, on_integers).value for a, b in zip(low.tolist(), high.tolist(), strict=True)]
        value = Mixture(weights.tolist(), parts)
    return Quantity(value, float(low.min()), float(high.max()), on_integers)


def uniform(low: float, high: float, on_integers: bool) -> Quantity:
    if low == high:
        return constant(low)
    return Quantity(
        functions.floor(VOCABULARY["Uniform"](low, high + 1)) if on_integers else VOCABULARY["Uniform"](low, high),
        low,
        high,
        on_integers,
    )
