"""A checked question to a model, in the terms of the core language."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import field
from typing import NamedTuple, TypeAlias

import numpy as np

from pyddbp._language.core import Definitions
from pyddbp._language.evaluation import matches
from pyddbp._records import record
from pyddbp._types import Array

#: Relatively, further than rounding moves a value.
HAIR = 1e-13


class Exactly(NamedTuple):
    value: float


class Between(NamedTuple):
    """A range, with infinities for missing bounds."""

    low: float
    high: float
    includes_low: bool = False
    includes_high: bool = False


class Weights(NamedTuple):
    """Likelihood weights for some of a discrete node's values. The other values have weight zero."""

    values: tuple[float, ...]
    weights: tuple[float, ...]


Finding: TypeAlias = Exactly | Between | Weights


def weights_at(values: Array, finding: Between | Weights) -> Array:
    if isinstance(finding, Weights):
        return matches(values[..., None], np.array(finding.values)) @ np.array(finding.weights)
    low, high = clear_of_ties(finding)
    return (values > low) & (values <= high)


def clear_of_ties(finding: Between, hair: float = HAIR) -> tuple[float, float]:
    """The range as low < x <= high, with each bound a hair aside so that rounding cannot carry a value across it."""
    low, high, includes_low, includes_high = finding
    if math.isfinite(low):
        low += -hair * abs(low) - 1e-300 if includes_low else hair * abs(low)
    if math.isfinite(high):
        high += hair * abs(high) if includes_high else -hair * abs(high) - 1e-300
    return low, high


@record
class Question:
    """Interventions are already applied: such a node is defined as a `Number`."""

    definitions: Definitions
    query: tuple[str, ...]
    evidence: Mapping[str, Finding] = field(default_factory=dict)
