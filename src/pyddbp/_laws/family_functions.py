"""A family's cdf and quantiles, as operations whose later arguments are the family's parameters."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np

from pyddbp._laws.families import FAMILIES
from pyddbp._laws.family import Family
from pyddbp._laws.functions import NDTR, Function, Stretch
from pyddbp._laws.inversion import normal_score


class FamilyFunction(Function):
    """A discrete family must lie on the integers. Its steps are no kinks: the language puts a `floor` beside it."""

    _verb: ClassVar[str]

    def __new__(cls, family: Family) -> Self:
        # Only the named families are told apart by their names.
        mark = "" if FAMILIES.get(family.name) is family else f" at {id(family):#x}"
        return super().__new__(cls, f"{cls._verb} of {family.name}{mark}")

    def __init__(self, family: Family) -> None:
        self.family = family
        self.has_kinks = not family.discrete
        self.direction = int(not family.discrete)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.family,)

    def _ends(self, *parameters: Any) -> tuple[Any, Any]:
        low, high = self.family.support(*parameters)
        return low, np.minimum(high, self.family.cap)

    def _density(self, x: Any, *parameters: Any) -> Any:
        family = self.family
        return np.where((x < family.cap) & (not family.discrete), np.exp(family.logpdf(x, *parameters)), 0.0)


class Cdf(FamilyFunction):
    _verb = "cdf"
    low, high = 0.0, 1.0

    def __init__(self, family: Family) -> None:
        super().__init__(family)
        self.direction *= family.cap == np.inf

    def value(self, x: Any, *parameters: Any) -> Any:
        family = self.family
        found = np.where(x >= family.cap, 1.0, family.cdf(x, *parameters))
        return np.where(family.valid(*parameters) & ~np.isnan(x), found, np.nan)

    def slope(self, x: Any, *parameters: Any) -> Any:
        return self._density(x, *parameters)

    def kinks(self, *parameters: Any) -> tuple[Any, ...]:
        return *self._ends(*parameters), *self.family.kinks(*parameters)

    def stretches(self, *parameters: Any) -> list[Stretch]:
        if not self.direction:
            return []
        low, high = self._ends(*parameters)
        rise = Stretch(low, high, lambda p: self.family.ppf(p, *parameters))
        return [Stretch(-np.inf, low, None), rise, Stretch(high, np.inf, None)]


class Ppf(FamilyFunction):
    _verb = "ppf"

    def value(self, x: Any, *parameters: Any) -> Any:
        valid = self.family.valid(*parameters) & (x >= 0) & (x <= 1)
        found = self.family.ppf(np.where(valid, x, 0.5), *parameters)
        return np.where(valid, np.minimum(found, self.family.cap), np.nan)

    def slope(self, x: Any, *parameters: Any) -> Any:
        density = self._density(self.value(x, *parameters), *parameters)
        return np.where(density > 0, 1 / density, 0.0)

    def kinks(self, *parameters: Any) -> tuple[Any, ...]:
        return tuple(self.family.cdf(kink, *parameters) for kink in self.family.kinks(*parameters))

    def stretches(self, *parameters: Any) -> list[Stretch]:
        if self.family.discrete:
            return []
        top = self.family.cdf(self.family.cap, *parameters)
        return [Stretch(0.0, top, lambda x: self.family.cdf(x, *parameters)), Stretch(top, 1.0, None)]


class AtScore(FamilyFunction):
    """The quantile at `ndtr(x)`, which would round to 1 in the upper tail."""

    _verb = "quantile at a score"

    def value(self, x: Any, *parameters: Any) -> Any:
        valid = self.family.valid(*parameters) & ~np.isnan(x)
        found = self.family.at_score(np.where(valid, x, 0.0), *parameters)
        return np.where(valid, np.minimum(found, self.family.cap), np.nan)

    def slope(self, x: Any, *parameters: Any) -> Any:
        density = self._density(self.value(x, *parameters), *parameters)
        return np.where(density > 0, NDTR.slope(x) / density, 0.0)

    def kinks(self, *parameters: Any) -> tuple[Any, ...]:
        return tuple(self._score(kink, *parameters) for kink in self.family.kinks(*parameters))

    def stretches(self, *parameters: Any) -> list[Stretch]:
        if self.family.discrete:
            return []
        top = self._score(self.family.cap, *parameters)
        return [Stretch(-np.inf, top, lambda x: self._score(x, *parameters)), Stretch(top, np.inf, None)]

    def _score(self, x: Any, *parameters: Any) -> Any:
        return normal_score(self.family.cdf(x, *parameters), self.family.sf(x, *parameters))
