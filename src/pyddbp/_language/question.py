"""A checked question to a model, in the terms of the core language."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import field
from typing import NamedTuple, TypeAlias

import numpy as np

from pyddbp._language.core import Definitions
from pyddbp._records import record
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


def weights_at(values: Array, finding: Between | Weights) -> Array:
    if isinstance(finding, Weights):
        return (values[..., None] == finding.values) @ np.array(finding.weights)
    above = values >= finding.low if finding.includes_low else values > finding.low
    return above & (values <= finding.high if finding.includes_high else values < finding.high)


@record
class Question:
    """Interventions are already applied: such a node is defined as a `Number`."""

    definitions: Definitions
    query: tuple[str, ...]
    evidence: Mapping[str, Finding] = field(default_factory=dict)
