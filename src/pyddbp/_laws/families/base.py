"""The base of the named families, and how they declare their parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pyddbp._laws.family import Family


class ParameterRange(NamedTuple):
    """The values that one parameter may take. Both bounds are included."""

    description: str
    low: float
    high: float
    whole: bool = False

    def contains(self, value: Any) -> Any:
        inside = (value >= self.low) & (value <= self.high)
        return inside & (np.floor(value) == value) if self.whole else inside


_LARGEST = float(np.finfo(float).max)
_SMALLEST = 5e-324

REAL = ParameterRange("a finite number", -_LARGEST, _LARGEST)
POSITIVE = ParameterRange("greater than 0", _SMALLEST, _LARGEST)
NON_NEGATIVE = ParameterRange("0 or more", 0.0, _LARGEST)
PROBABILITY = ParameterRange("between 0 and 1", 0.0, 1.0)
POSITIVE_PROBABILITY = ParameterRange("greater than 0 and at most 1", _SMALLEST, 1.0)
WHOLE = ParameterRange("a whole number", -_LARGEST, _LARGEST, whole=True)
COUNT = ParameterRange("a whole number, 0 or more", 0.0, _LARGEST, whole=True)


class Spelling:
    """Another set of parameters for a family.

    `convert` gives the family's own parameters. It uses only operators and NumPy's ufuncs, so that it works on
    numbers, arrays and expressions alike.
    """

    def __init__(self, convert: Callable[..., tuple[Any, ...]], relation: str = "", **domains: ParameterRange) -> None:
        self.convert = convert
        self.relation = relation
        self.domains = domains


class NamedFamily(Family):
    """A family that users call by name. Its public class is in `_language`."""

    #: The parameters in order.
    domains: ClassVar[Mapping[str, ParameterRange]]
    defaults: ClassVar[Mapping[str, float]] = {}
    spellings: tuple[Spelling, ...] = ()
    keyword_only = False
    #: What `related` asks, for error messages.
    relation = ""

    def __init__(self) -> None:
        self.name = type(self).__name__
        self.parameter_names = tuple(self.domains)
        self.requirement = describe_requirement(self.domains, self.relation)

    def valid(self, *parameters: Any) -> Any:
        valid = self.related(*parameters)
        for domain, value in zip(self.domains.values(), parameters, strict=True):
            valid = valid & domain.contains(value)
        return valid

    def related(self, *parameters: Any) -> Any:
        """Whether the parameters agree with one another."""
        return np.True_


def describe_requirement(domains: Mapping[str, ParameterRange], relation: str) -> str:
    parts = [f"{name} {domain.description}" for name, domain in domains.items() if domain is not REAL]
    return " and ".join([*parts, relation] if relation else parts)
