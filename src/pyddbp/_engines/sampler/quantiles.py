"""Quantiles at normal scores, read from tables where a family's own inverse is slow."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pyddbp._aggregate.memo import Memo
from pyddbp._laws.family import Family
from pyddbp._laws.splines import SplineTable, quantile_table
from pyddbp._types import Array

Value = TypeVar("Value")

#: Rough nanoseconds for one value. They weigh operations against the budget, and are never measured.
_FORMULA_COST, _INVERSION_COST = 25, 2000
_CLOSED_FORMS = frozenset({"Bernoulli", "Empirical", "Logistic", "Triangular", "Uniform"})


class Quantiles:
    """Keeps one table for each family and constant shape, if `tabulate` is set. A batch shares them in its `memo`."""

    def __init__(self, tabulate: bool, memo: Memo | None = None) -> None:
        self._tabulate, self._memo = tabulate, memo or Memo()

    def table(self, family: Family, standard: Sequence[float]) -> SplineTable | None:
        return self._memo.recall((family, *standard), partial(quantile_table, family, *map(np.float64, standard)), 512)

    def at_score(self, family: Family, scores: Array, parameters: Sequence[Any]) -> tuple[Array, float]:
        """The values, and the cost of each. The parameters must be valid."""
        if type(family).at_score is Family.at_score and self._tabulate:
            standard, shift, factor = standardized(family, parameters, 0.0, 1.0)
            if not any(map(np.ndim, standard)) and (table := self.table(family, list(map(float, standard)))):
                return shift + factor * table(scores), _FORMULA_COST
        values = family.at_score(scores, *parameters)
        # The incomplete beta function takes more terms for larger counts.
        is_beta = family.name in ("Binomial", "NegativeBinomial")
        return values, exact_cost(family) + (is_beta and min(30 * np.sqrt(values).mean(), 10.0 * _INVERSION_COST))


def standardized(
    family: Family, parameters: Sequence[Value], zero: Value, one: Value
) -> tuple[list[Value], Value, Value]:
    """The parameters with no location or scale, and then those two."""
    standard, shift, factor = list(parameters), zero, one
    if family.location is not None:
        shift, standard[family.location] = standard[family.location], zero
    if family.scale is not None:
        factor, standard[family.scale] = standard[family.scale], one
    return standard, shift, factor


def exact_cost(family: Family) -> float:
    if type(family).at_score is not Family.at_score:
        return _FORMULA_COST
    return 6 * _FORMULA_COST if family.name in _CLOSED_FORMS else _INVERSION_COST
