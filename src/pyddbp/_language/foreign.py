"""Distributions that were made elsewhere, written in our own language: marginals, and SciPy's random variables."""

from __future__ import annotations

import re
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._language import functions
from pyddbp._language.arguments import CONVERTERS
from pyddbp._language.choices import Mixture
from pyddbp._language.continuous import Logistic, Normal, Uniform
from pyddbp._language.core import Draw, Form
from pyddbp._language.counts import Binomial
from pyddbp._language.distributions import Empirical, Truncated
from pyddbp._language.expression import Expression, Operation, operate
from pyddbp._language.scipy_bridge import Frozen, from_scipy_name
from pyddbp._language.scope import Scope

if TYPE_CHECKING:
    from pyddbp._laws.law import Law

#: The docstring that `scipy.stats.make_distribution` writes is all that tells what it was made from.
_MADE_FROM = re.compile(r"This class represents `scipy\.stats\.(\w+)`")


class Smoothed(Expression):
    """What `marginal(...)` means in text: a draw from the smooth curve through the masses of cells.

    The arguments are those of `Spread`. With `whole`, the values are whole numbers and the edges lie at halves.
    """

    __slots__ = ()

    def __init__(
        self, edges: Any, masses: Any, breaks: Any, support: Any, tail_index: Any, beyond: Any, whole: Any
    ) -> None:
        ends = {"support": support, "tail_index": tail_index, "beyond": beyond}
        self._store("marginal", (edges, masses), {"breaks": breaks, **ends, "whole": whole})

    def _resolve(self, scope: Scope) -> Form:
        from pyddbp._laws.families.smoothed import SmoothedFamily
        from pyddbp._laws.law import Law, Spread

        edges, masses = (scope.column(values, "the cells of marginal") for values in self._arguments)
        breaks = np.sort(scope.array(self._keywords["breaks"], "the breaks of marginal"), axis=None)
        support, tail_index, beyond = map(self._pair, ("support", "tail_index", "beyond"))
        whole = self._keywords["whole"] is True
        if not (
            len(edges) == len(masses) + 1
            and (np.diff(edges) > 0).all()
            and min(masses.min(), *tail_index, *beyond) >= 0
            and 0 < masses.sum() <= masses.sum() + sum(beyond) < np.inf
            and support[0] < edges[-1] > edges[0] < support[1] > support[0]
            and not (whole and (edges % 1 != 0.5).any())
        ):
            raise ModelError(
                "marginal needs rising edges within its support, and a mass of 0 or more between each two. "
                "Only save writes it: put the Marginal in the model again, and save that."
            )
        spread = Spread(edges, masses, breaks, support, tail_index, beyond, float(whole))
        return Draw(SmoothedFamily(Law(None, spread, (0.0, 1.0))), ())

    def _pair(self, name: str) -> tuple[float, float]:
        pair = self._keywords[name]
        if not isinstance(pair, np.ndarray) or pair.shape != (2,) or np.isnan(pair).any():
            raise ModelError(f"{name} of marginal must be two numbers, for the lower and the upper end.")
        return float(pair[0]), float(pair[1])


def from_law(law: Law) -> Expression:
    parts: list[Expression] = [Empirical(*law.points)] if law.points else []
    if law.spread:
        curve = Smoothed(*law.spread[:-1], whole=law.step > 0)
        parts.append(curve if law.step in (0, 1) else law.step * curve)
    return Mixture(law.weights, parts) if len(parts) > 1 else parts[0]


def from_scipy_variable(value: Any) -> Any:
    """Recognise an instance of the distribution classes that SciPy has from version 1.15."""
    classes = sys.modules.get("scipy.stats._probability_distribution")
    if classes is None or not isinstance(value, classes._ProbabilityDistribution):
        return None
    low, high = value.support()
    if np.ndim(low) or not low <= high:
        raise ModelError(
            f"SciPy's {value} needs one valid number for each parameter. "
            "Only pyddbp's own distributions take arrays and expressions."
        )
    with suppress(AttributeError):
        if (translated := _translate(value)) is not None:
            return translated
    # Its formulas still serve, though a file cannot name it.
    return Frozen(_AsFrozen(value), None, {}, 0.0, 1.0)


def _translate(value: Any) -> Any:
    """The same distribution as an expression. SciPy shows what a variable is made of only in private attributes."""
    kind = type(value).__name__ if type(value).__module__.startswith("scipy.") else None
    match kind:
        case "Mixture":
            return Mixture(value.weights, value.components)
        case "ShiftedScaledDistribution":
            return operate("+", operate("*", value.scale, value._dist), value.loc)
        case "TruncatedDistribution":
            return Truncated(value._dist, value.lb, value.ub)
        case "FoldedDistribution":
            return functions.abs(value._dist)
        case "MonotonicTransformedDistribution":
            return value._g(Operation("*", 1.0, value._dist))
        case "CustomDistribution" if made_from := _MADE_FROM.match(type(value).__doc__ or ""):
            return from_scipy_name(made_from[1], **value._original_parameters)
        case "Normal" | "StandardNormal":
            return Normal(value.mean(), value.standard_deviation())
        case "Logistic":
            return Logistic(0, 1)
        case "Uniform":
            return Uniform(*value.support())
        case "Binomial":
            return Binomial(value.n, value.p)
    return None


class _AsFrozen:
    """A random variable under the names of a frozen distribution, and as its own generator."""

    def __init__(self, variable: Any) -> None:
        self.support, self.cdf, self.sf = variable.support, variable.cdf, variable.ccdf
        self.ppf, self.isf, self.logpdf = variable.icdf, variable.iccdf, variable.logpdf
        self.dist = self
        if any(kind.__name__ == "DiscreteDistribution" for kind in type(variable).__mro__):
            self.pmf, self.logpmf = variable.pmf, variable.logpmf

    def __call__(self) -> _AsFrozen:
        return self


CONVERTERS.append(from_scipy_variable)
