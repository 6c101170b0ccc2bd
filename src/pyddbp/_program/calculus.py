"""Derivatives and inverses of the core operations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyddbp._laws.functions import Function
from pyddbp._rounding import add

#: Operations that are one-to-one, or two-to-one, in each argument.
INVERTIBLE = frozenset({"add", "neg", "mul", "div", "pow", "exp", "log", "log1p", "sqrt", "abs"})
#: Operations whose value is one of their arguments.
SELECTING = frozenset({"min", "max"})


def partial(operation: str, position: int, arguments: Sequence[Any], value: Any) -> Any:
    """The derivative of a function, or of an invertible or selecting operation, in one argument."""
    x = arguments[position]
    if isinstance(operation, Function):
        return operation.partial(position, *arguments)
    match operation:
        case "add":
            return 1.0
        case "neg":
            return -1.0
        case "mul":
            return arguments[1 - position]
        case "div":
            return -value / x if position else 1 / arguments[1]
        case "pow":
            return value * np.log(arguments[0]) if position else arguments[1] * np.power(x, arguments[1] - 1)
        case "exp":
            return value
        case "log":
            return 1 / x
        case "log1p":
            return 1 / (1 + x)
        case "sqrt":
            return 0.5 / value
        case "abs":
            return np.sign(x)
    taken = x == value
    for earlier in arguments[:position]:
        taken = taken & (earlier != value)
    return 1.0 * taken


def has_preimages(operation: str, position: int, arguments: Sequence[Any]) -> bool:
    if isinstance(operation, Function):
        return not position and bool(operation.stretches(*arguments[1:]))
    return operation in INVERTIBLE


def preimages(operation: str, position: int, arguments: Sequence[Any], value: Any) -> list[Any]:
    """The values of one argument that make an invertible operation give `value`. NaN stands for none."""
    if isinstance(operation, Function):
        return [inverse(value) for _, _, inverse in operation.stretches(*arguments[1:]) if inverse]
    others = [*arguments[:position], *arguments[position + 1 :]]
    match operation:
        case "add":
            return [add(value, *(-other for other in others))]
        case "neg":
            return [-value]
        case "mul":
            return [value / others[0]]
        case "div":
            return [others[0] / value if position else value * others[0]]
        case "exp":
            return [np.log(value)]
        case "log":
            return [np.exp(value)]
        case "log1p":
            return [np.expm1(value)]
        case "sqrt":
            return [np.where(value >= 0, np.square(value), np.nan)]
        case "abs":
            return [np.where(value >= 0, value, np.nan), np.where(value > 0, -value, np.nan)]
    if position:
        return [np.log(value) / np.log(others[0])]
    power = others[0]
    size = np.power(np.abs(value), 1 / power)
    has_negative = np.where(value > 0, power % 2 == 0, (value < 0) & (power % 2 == 1))
    return [np.where(value >= 0, size, np.nan), np.where(has_negative, -size, np.nan)]
