"""When two numbers are equal: the one rule for evidence, comparisons, keys and point masses.

Floats do not hold 0.1, so 1.1 * 100 is not 110 and 0.1 * 3 - 0.3 is not 0. Two numbers are equal if they differ by no
more than their `slack`. That is relative, and so says nothing at 0: there `add` clears the noise, while the size of the
terms is still known. src/cext/common/rounding.h is the same rule for kernels.
"""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np

from pyddbp._types import Array

#: Relative: more than a sum of a thousand terms drifts, and less than a cent in 1e10.
ROUNDING = 1e-13
#: Whole numbers are exact up to here, so their slack stops well short of 1. Beyond, it only has to stay finite.
_LARGEST_WHOLE, _MOST_AMONG_WHOLES, _MOST_SLACK = 2.0**53, 0.25, 1e290
#: A sum below this share of its largest term has lost digits, and its noise may be more than its own slack.
_CANCELLED = 1 / 16
#: A number that a person typed is taken to have at most these digits, counted from the first of the largest term.
_TYPED_DIGITS = 11
#: The powers of ten that a float holds exactly.
_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])


def slack(x: Any) -> Any:
    """How far a number may lie from `x` and still equal it."""
    size = abs(x)
    if isinstance(size, float):
        return min(ROUNDING * size, _MOST_AMONG_WHOLES if size < _LARGEST_WHOLE else _MOST_SLACK)
    found = ROUNDING * size
    if np.count_nonzero(found > _MOST_AMONG_WHOLES):
        return np.minimum(found, np.where(size < _LARGEST_WHOLE, _MOST_AMONG_WHOLES, _MOST_SLACK))
    return found


def equal(a: Any, b: Any) -> Any:
    room = slack(b)
    return (a >= b - room) & (a <= b + room)


def less(a: Any, b: Any) -> Any:
    return a < b - slack(b)


def at_most(a: Any, b: Any) -> Any:
    return a <= b + slack(b)


def floor(x: Any) -> Any:
    whole = np.rint(x)
    return whole - less(x, whole)


def add(*terms: Any) -> Any:
    """The sum of numbers or arrays, without the noise that is left where they cancel."""
    return settle(reduce(np.add, terms), reduce(np.maximum, map(abs, terms)))


def settle(total: Any, size: Any) -> Any:
    """Clear the noise from a sum whose largest term has this size.

    A sum that has cancelled becomes the short decimal that lies within the slack of its terms, if one does:
    0.1 * 3 - 0.3 is 0, and 1000.3 - 1000 is 0.3.
    """
    cancelled = abs(total) < _CANCELLED * size
    if not np.count_nonzero(cancelled):
        return total
    settled = np.array(total, dtype=float)
    rest, size = settled[cancelled], np.broadcast_to(size, settled.shape)[cancelled]
    # 3 / 10 stands for the logarithm of 2, to count decimal digits.
    power = _POWERS_OF_TEN.take(_TYPED_DIGITS - np.frexp(size)[1] * 3 // 10, mode="clip")
    short = np.rint(rest * power) / power + 0.0
    settled[cancelled] = np.where(abs(short - rest) <= slack(size), short, rest)
    return settled[()]


def are_apart(ordered: Array) -> Array:
    """Whether each of these sorted values but the first lies above the one before it."""
    return less(ordered[:-1], ordered[1:])


def distinct(values: Array) -> tuple[Array, Array]:
    """The sorted distinct values, and the position of each given one among them."""
    if len(values) < 2:
        return values, np.zeros(len(values), dtype=np.intp)
    order = values.argsort(kind="stable")
    ordered = values[order]
    fresh = np.ones(len(values), dtype=bool)
    fresh[1:] = are_apart(ordered)
    position = np.empty(len(values), dtype=np.intp)
    position[order] = fresh.cumsum() - 1
    return ordered[fresh], position


def merge(values: Array, masses: Array) -> tuple[Array, Array]:
    """Point masses as sorted distinct values with their total masses. Those of no mass are left out."""
    empty = masses <= 0
    if np.count_nonzero(empty):
        values, masses = values[~empty], masses[~empty]
    if np.count_nonzero(are_apart(values)) == len(values) - 1:
        return values, np.ascontiguousarray(masses, dtype=float)
    values, position = distinct(values)
    return values, np.bincount(position, masses, len(values)).astype(float)


def count_up_to(ordered: Array, x: Any) -> Array:
    """How many of these sorted values are at most each x."""
    return ordered.searchsorted(x + slack(x), "right")


def count_below(ordered: Array, x: Any) -> Array:
    """How many of these sorted values are less than each x."""
    return ordered.searchsorted(x - slack(x), "left")
