"""Correlations between nodes, from the spread of their standardized sum."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace

from pyddbp._engines.interface import Settings
from pyddbp._engines.routes import answer
from pyddbp._errors import AccuracyWarning, ModelError
from pyddbp._language.core import Call, Number, Ref
from pyddbp._language.question import Question


@dataclass(frozen=True, slots=True)
class Correlations:
    question: Question
    method: str
    settings: Settings

    def __post_init__(self) -> None:
        # A result outlives its progress bar and its batch, and must pickle without them.
        given = self.settings
        object.__setattr__(self, "settings", Settings(given.rtol, given.max_memory, given.threads))

    def __call__(self, first: str, second: str) -> float:
        definitions = self.question.definitions
        for name in (first, second):
            if len(definitions.labels.get(name, ())) > 2:
                raise ModelError(f"node {name!r} has labels, so it has no correlation; compare it with a label")
        # Two labels count as 0 and 1. The variance of the sum is 2 + 2 * rho, so it needs half the tolerance.
        numeric = replace(definitions, labels={})
        settings = replace(self.settings, rtol=self.settings.rtol / 2)
        pair = tuple(dict.fromkeys((first, second)))
        found = answer(replace(self.question, definitions=numeric, query=pair), self.method, settings)
        spreads = [float(found.marginals[name].std()) for name in (first, second)]
        if not all(0 < spread < math.inf for spread in spreads):
            return math.nan
        if first == second:
            return 1.0
        label = f"{first} + {second}, standardized"
        scaled = (Call("mul", (Number(1 / spread), Ref(name))) for name, spread in zip(pair, spreads, strict=True))
        numeric = replace(numeric, nodes={**numeric.nodes, label: Call("add", tuple(scaled))})
        total = answer(replace(self.question, definitions=numeric, query=(label,)), self.method, settings).marginals[
            label
        ]
        error = max(total.error, *(marginal.error for marginal in found.marginals.values()))
        if error > self.settings.rtol:
            message = f"the correlation of {first!r} and {second!r} may be off by {2 * error:.2g}; try a larger rtol"
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        return min(max(float(total.var()) / 2 - 1, -1.0), 1.0)
