"""Correlations between nodes: from the spread of their standardized sum, or in a sample from their products."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace

from pyddbp._engines.interface import Answer, Settings
from pyddbp._engines.routes import answer, means
from pyddbp._errors import AccuracyWarning, ModelError
from pyddbp._language.core import Call, Form, Number, Ref
from pyddbp._language.question import Question
from pyddbp._results.result import Result

#: Standardizing needs only a rough mean and spread, which also show whether the sampler has to answer.
_ROUGH = 0.02


def as_result(found: Answer, question: Question, method: str, settings: Settings) -> Result:
    """A result outlives its progress bar and its batch, and must pickle without them."""
    return Result(
        {name: found.marginals[name] for name in question.query},
        method=found.method,
        rtol=settings.rtol,
        log_evidence=found.log_evidence,
        diagnostics=found.diagnostics,
        correlations=Correlations(question, method, Settings(settings.rtol, settings.max_memory, settings.threads)),
    )


@dataclass(frozen=True, slots=True)
class Correlations:
    question: Question
    method: str
    settings: Settings

    def __call__(self, first: str, second: str) -> float:
        definitions = self.question.definitions
        for name in (first, second):
            if len(definitions.labels.get(name, ())) > 2:
                raise ModelError(f"node {name!r} has labels, so it has no correlation; compare it with a label")
        # Two labels count as 0 and 1.
        pair = tuple(dict.fromkeys((first, second)))
        question = replace(self.question, definitions=replace(definitions, labels={}), query=pair)
        rough = answer(question, self.method, replace(self.settings, rtol=max(self.settings.rtol, _ROUGH)))
        if not all(0 < marginal.std() < math.inf for marginal in rough.marginals.values()):
            return math.nan
        if first == second:
            return 1.0
        found, error = self._by_products(question, rough) if rough.method == "sample" else (0.0, math.inf)
        if not error <= 2 * self.settings.rtol:
            found, error = min((found, error), self._by_sum(question), key=lambda own: own[1])
        if not error <= 2 * self.settings.rtol:
            message = f"the correlation of {first!r} and {second!r} may be off by {error:.2g}; try a larger rtol"
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        return min(max(found, -1.0), 1.0)

    def _by_sum(self, question: Question) -> tuple[float, float]:
        """The variance of the sum is 2 + 2 * rho, so it needs half the tolerance."""
        settings = replace(self.settings, rtol=self.settings.rtol / 2)
        found = answer(question, self.method, settings)
        asked = _asking(question, {"standardized sum": Call("add", _standardized(found))})
        (total,) = answer(asked, self.method, settings).marginals.values()
        return total.var() / 2 - 1, 2 * max(total.error, *found.errors().values())

    def _by_products(self, question: Question, rough: Answer) -> tuple[float, float]:
        """One pass for five means, which is far less than a sample needs for whole distributions."""
        a, b = _standardized(rough)
        forms = {"a": a, "b": b, "aa": Call("mul", (a, a)), "bb": Call("mul", (b, b)), "ab": Call("mul", (a, b))}
        asked = _asking(question, forms)
        found = means(asked, "sample", self.settings).means
        first, second, first_square, second_square, product = (found[name].value for name in asked.query)
        bars = [found[name].error * found[name].allowed for name in asked.query]
        rho = (product - first * second) / math.sqrt((first_square - first**2) * (second_square - second**2))
        return rho, math.hypot(bars[4], rho * (bars[2] + bars[3]) / 2)


def _standardized(found: Answer) -> tuple[Form, ...]:
    return tuple(
        Call("mul", (Number(1 / marginal.std()), Call("add", (Ref(name), Number(-marginal.mean())))))
        for name, marginal in found.marginals.items()
    )


def _asking(question: Question, forms: dict[str, Form]) -> Question:
    """About new nodes, whose names say which pair they serve."""
    added = {f"{' and '.join(question.query)}: {role}": form for role, form in forms.items()}
    definitions = replace(question.definitions, nodes={**question.definitions.nodes, **added})
    return replace(question, definitions=definitions, query=tuple(added))
