"""Quantiles at normal scores, read from tables where a family's own inverse is slow."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyddbp._laws.family import Family
from pyddbp._types import Array

_REACH, _INTERVALS = 8.0, 8192
#: The tables limit the accuracy of any sampled figure to about this, in the units of rtol.
TABLE_ERROR = 2e-6
#: Rough nanoseconds for one value. They weigh operations against the budget, and are never measured.
_FORMULA_COST, _INVERSION_COST = 25, 2000
_CLOSED_FORMS = frozenset({"Bernoulli", "Empirical", "Logistic", "Triangular", "Uniform"})


class Tabulated:
    """A monotone function, interpolated between -8 and 8. A `stepped` one is looked up only where it is flat."""

    def __init__(self, exact: Callable[[Array], Array], stepped: bool = False) -> None:
        self._exact = exact
        self._values = exact(np.linspace(-_REACH, _REACH, _INTERVALS + 1))
        rises = np.diff(self._values)
        usable = rises == 0 if stepped else np.isfinite(rises)
        self._rises = np.concatenate(([np.nan], np.where(usable, rises, np.nan), [np.nan]))

    def __call__(self, x: Array) -> Array:
        place = np.fmin(np.fmax(x * (_INTERVALS / (2 * _REACH)) + (_INTERVALS / 2 + 1), 0.0), _INTERVALS + 1)
        index = place.astype(np.intp)
        values = self._values.take(index - 1) + (place - index) * self._rises.take(index)
        if (missing := np.isnan(values)).any():
            values[missing] = self._exact(x[missing])
        return values


class Quantiles:
    """Keeps one table for each family and constant shape, if `tabulate` is set."""

    def __init__(self, tabulate: bool) -> None:
        self._tabulate = tabulate
        self._tables: dict[tuple[Any, ...], Tabulated] = {}

    def at_score(self, family: Family, scores: Array, parameters: Sequence[Any]) -> tuple[Array, float]:
        """The values, and the cost of each. The parameters must be valid."""
        if type(family).at_score is not Family.at_score:
            return family.at_score(scores, *parameters), _FORMULA_COST
        standard, shift, factor = list(parameters), 0.0, 1.0
        if family.location is not None:
            shift, standard[family.location] = standard[family.location], 0.0
        if family.scale is not None:
            factor, standard[family.scale] = standard[family.scale], 1.0
        if not self._tabulate or any(map(np.ndim, standard)):
            values = family.at_score(scores, *parameters)
            return values, _inversion_cost(family, values)
        key = (family, *map(float, standard))
        if key not in self._tables:
            self._tables[key] = Tabulated(lambda at: family.at_score(at, *standard), family.discrete)
        return shift + factor * self._tables[key](scores), 3 * _FORMULA_COST if family.discrete else _FORMULA_COST


def _inversion_cost(family: Family, values: Array) -> float:
    if family.name in _CLOSED_FORMS:
        return 6 * _FORMULA_COST
    # The incomplete beta function takes more terms for larger counts.
    is_beta = family.name in ("Binomial", "NegativeBinomial")
    return _INVERSION_COST + is_beta * min(30 * float(np.sqrt(values).mean()), 10.0 * _INVERSION_COST)
