"""What is known of a form: the draws that it depends on, some values that it takes, and how its moments diverge."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from pyddbp._language import core
from pyddbp._laws.family import Family
from pyddbp._lazy import lazy
from pyddbp._program.domain import Domain, constant
from pyddbp._program.tails import domain_of
from pyddbp._types import Array

#: What diverges: the moments of the lower or the upper tail, those of the reciprocal, or those of the exponential.
LOWER, UPPER, RECIPROCAL, EXPONENTIAL = range(4)
#: A continuous draw is taken to reach its quantiles at this probability and no further, as its cells do. Otherwise
#: nothing could be divided by a normal, however far from 0.
REACH = 1e-12
#: The values and the divergences that a form keeps, so that the work grows only with the size of the model.
MOST_KEPT = 12
NO_VALUES = np.empty(0)


class Divergence(NamedTuple):
    """Moments diverge from `order` on, as the draws in `cause` run out. Sets of draws are the bits of an integer."""

    kind: int
    order: float
    cause: int
    #: The draws that must first fall in some event, such as the choice of a branch.
    needs: int = 0
    #: False if that event may be impossible.
    is_proved: bool = True
    #: The multiple of the cause that the form tends to, or nan if it is no fixed multiple.
    slope: float = math.nan

    def bent(self, kind: int, order: float) -> Divergence:
        """What a function that is not linear makes of it."""
        return self._replace(kind=kind, order=order, slope=math.nan)


@dataclass
class Trace:
    form: core.Form
    #: The domains of the nodes.
    known: Mapping[str, Domain]
    draws: int
    #: Some values that it takes, or comes as near to as one likes, with positive probability.
    values: Array
    divergences: Sequence[Divergence] = ()

    @property
    def is_constant(self) -> bool:
        return not self.draws and self.values.size == 1

    @lazy
    def domain(self) -> Domain:
        return constant(self.values[0]) if self.is_constant else domain_of(self.form, self.known)

    def of_kind(self, *kinds: int) -> list[Divergence]:
        return [one for one in self.divergences if one.kind in kinds]

    @property
    def tails(self) -> list[Divergence]:
        return self.of_kind(LOWER, UPPER)


def union(sets: Iterable[int]) -> int:
    return reduce(or_, sets, 0)


def some_of(values: Array) -> Array:
    """A few of the finite values, with the least and the greatest among them."""
    values = np.unique(values[np.isfinite(values)])
    return values if len(values) <= MOST_KEPT else values[np.linspace(0, len(values) - 1, MOST_KEPT).astype(int)]


def take_every_combination(parts: Sequence[Trace]) -> bool:
    """Whether each has known values, and no two share a draw."""
    draws = [part.draws for part in parts]
    return all(part.values.size for part in parts) and sum(draws) == union(draws)


def values_of_call(operation: str, parts: Sequence[Trace]) -> Array:
    if not take_every_combination(parts):
        return NO_VALUES
    apply, values = core.OPERATIONS[operation], [part.values for part in parts]
    if operation in ("add", "min", "max"):
        return reduce(lambda left, right: some_of(apply(left[:, None], right)), values)
    return np.asarray(apply(*np.ix_(*values)), dtype=float)


def values_of_draw(family: Family, parameters: Sequence[Trace]) -> Array:
    if not take_every_combination(parameters):
        return NO_VALUES
    # A listed point counts however rare it is. The other level is one that no comparison is likely to hit exactly.
    reach = REACH if family.points is None else np.finfo(float).tiny
    levels, *at = np.ix_(np.array([reach, math.exp(-1)]), *(np.unique(part.values[[0, -1]]) for part in parameters))
    return np.where(family.valid(*at), [family.ppf(levels, *at), family.isf(levels, *at)], np.nan)
