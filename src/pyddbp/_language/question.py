"""A checked question to a model, in the terms of the core language."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import field
from typing import NamedTuple, TypeAlias

import numpy as np

from pyddbp._language.core import Definitions
from pyddbp._records import record
from pyddbp._rounding import at_most, equal, less, slack
from pyddbp._types import Array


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


def weights_at(values: Array, finding: Finding) -> Array:
    """The likelihood of a finding at each value."""
    if isinstance(finding, Exactly):
        return 1.0 * equal(values, finding.value)
    if isinstance(finding, Weights):
        return equal(values[..., None], np.array(finding.values)) @ np.array(finding.weights)
    low, high, includes_low, includes_high = finding
    # A value that has overflowed lies within a bound that is missing.
    above = ~less(values, low) if includes_low or low == -np.inf else ~at_most(values, low)
    return 1.0 * (above & (at_most if includes_high or high == np.inf else less)(values, high))


def clear_of_ties(finding: Between) -> tuple[float, float]:
    """The range as low < x <= high, for reading a CDF that has point masses.

    Each bound steps aside by twice its slack, since the CDF may itself allow for rounding.
    """
    low, high, includes_low, includes_high = finding
    under, over = (2 * slack(bound) + sys.float_info.min for bound in (low, high))
    return low - under if includes_low else low + under, high + over if includes_high else high - over


@record
class Question:
    """Interventions are already applied: such a node is defined as a `Number`."""

    definitions: Definitions
    query: tuple[str, ...]
    evidence: Mapping[str, Finding] = field(default_factory=dict)
    #: Two quantities may sometimes be one and the same, in a way that no rewriting made plain. Cells would miss it.
    may_hide_ties: bool = False
