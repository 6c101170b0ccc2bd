"""A family under one of its other spellings."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyddbp._laws.families.base import NamedFamily, Spelling, describe_requirement
from pyddbp._laws.family import Family


class RespelledFamily(Family):
    """Converts parameters as numbers, for when doing so in the model would repeat a draw and make two of it."""

    def __init__(self, base: NamedFamily, spelling: Spelling) -> None:
        self._base = base
        self._spelling = spelling
        self.parameter_names = tuple(spelling.domains)
        self.name = f"{base.name} by {' and '.join(self.parameter_names)}"
        self.discrete, self.cap = base.discrete, base.cap
        self.requirement = describe_requirement(spelling.domains, spelling.relation)

    def _convert(self, parameters: tuple[Any, ...]) -> tuple[Any, ...]:
        with np.errstate(all="ignore"):
            return self._spelling.convert(*map(np.asarray, parameters))

    def valid(self, *parameters: Any) -> Any:
        valid = self._base.valid(*self._convert(parameters))
        for domain, value in zip(self._spelling.domains.values(), parameters, strict=True):
            valid = valid & domain.contains(value)
        return valid

    def support(self, *parameters: Any) -> tuple[Any, Any]:
        return self._base.support(*self._convert(parameters))

    def cdf(self, x: Any, *parameters: Any) -> Any:
        return self._base.cdf(x, *self._convert(parameters))

    def sf(self, x: Any, *parameters: Any) -> Any:
        return self._base.sf(x, *self._convert(parameters))

    def logpdf(self, x: Any, *parameters: Any) -> Any:
        return self._base.logpdf(x, *self._convert(parameters))

    def ppf(self, p: Any, *parameters: Any) -> Any:
        return self._base.ppf(p, *self._convert(parameters))

    def isf(self, p: Any, *parameters: Any) -> Any:
        return self._base.isf(p, *self._convert(parameters))

    def tail_index(self, *parameters: Any) -> tuple[Any, Any]:
        return self._base.tail_index(*self._convert(parameters))

    def moments(self, *parameters: Any) -> tuple[Any, Any] | None:
        return self._base.moments(*self._convert(parameters))

    def kinks(self, *parameters: Any) -> tuple[Any, ...]:
        return self._base.kinks(*self._convert(parameters))
