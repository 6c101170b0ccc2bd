"""AgenaRisk's distributions, in the terms of the model language and as probabilities on a grid."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._io.agena import quantity as q
from pyddbp._io.agena.evaluate import FormulaScope
from pyddbp._io.agena.fields import unconfirmed
from pyddbp._io.agena.formula import FunctionCall
from pyddbp._io.agena.quantity import INF, Quantity
from pyddbp._language.distributions import Truncated
from pyddbp._language.vocabulary import VOCABULARY
from pyddbp._laws.families import FAMILIES
from pyddbp._types import Array

#: What stands in for 0 where a parameter must be positive.
_SMALLEST = 1e-9
#: With this many integers, whether the ends of a Uniform count changes no probability by more than 0.001.
_WIDE_UNIFORM = 1000
_REAL, _POSITIVE, _PROBABILITY = (-INF, INF), (_SMALLEST, INF), (0.0, 1.0)


@dataclass(frozen=True)
class _Kind:
    family: str
    #: The legal range of each of AgenaRisk's parameters.
    ranges: tuple[tuple[float, float], ...]
    #: From AgenaRisk's parameters to those of the family, by name and in their canonical order.
    parameters: Callable[..., dict[str, Quantity]]
    support: Callable[..., tuple[float, float]] = lambda *_: (0.0, INF)


def _normal(mean: Quantity, variance: Quantity, *_: Quantity) -> dict[str, Quantity]:
    return {"mean": mean, "sd": q.square_root(variance)}


_KINDS = {
    "Normal": _Kind("Normal", (_REAL, _POSITIVE), _normal, lambda *_: _REAL),
    "TNormal": _Kind("Normal", (_REAL, _POSITIVE, _REAL, _REAL), _normal, lambda m, v, a, b: (a.low, b.high)),
    "Triangle": _Kind(
        "Triangular", (_REAL,) * 3, lambda a, b, c: {"low": a, "mode": c, "high": b}, lambda a, b, c: (a.low, b.high)
    ),
    "Uniform": _Kind("Uniform", (_REAL,) * 2, lambda a, b: {"low": a, "high": b}, lambda a, b: (a.low, b.high)),
    "Beta": _Kind("Beta", (_POSITIVE,) * 2 + (_REAL,) * 2, lambda a, b, *_: {"a": a, "b": b}, lambda *_: _PROBABILITY),
    "Gamma": _Kind("Gamma", (_POSITIVE,) * 2, lambda shape, scale: {"shape": shape, "scale": scale}),
    "Weibull": _Kind("Weibull", (_POSITIVE,) * 2, lambda shape, scale: {"shape": shape, "scale": scale}),
    "Exponential": _Kind("Exponential", (_POSITIVE,), lambda rate: {"mean": q.constant(1) / rate}),
    "Binomial": _Kind(
        "Binomial", ((0.0, INF), _PROBABILITY), lambda n, p: {"n": n, "p": p}, lambda n, p: (0.0, n.high)
    ),
}
_BY_NAME = {name.casefold(): kind for name, kind in _KINDS.items()} | {"triangular": _KINDS["Triangle"]}
_OTHER_CALLS = ("Arithmetic", "Comparative", "MultinomialLogit", "Probit", "CompoundSum")


@dataclass(frozen=True, eq=False)
class AgenaDistribution:
    family: str
    parameters: dict[str, Quantity]
    support: tuple[float, float]
    #: The bounds of a truncated normal.
    bounds: tuple[Quantity, Quantity] | None = None

    @property
    def is_discrete(self) -> bool:
        return FAMILIES[self.family].discrete

    def draw(self, start: float = -INF, end: float = INF) -> Quantity:
        """A fresh draw, confined to a range."""
        value = VOCABULARY[self.family](**{name: part.value for name, part in self.parameters.items()})
        low, high = self.bounds or (None, None)
        if start > self.support[0]:
            low = q.greatest(q.constant(start), *[low] if low else [])
        if end < self.support[1]:
            high = q.least(q.constant(end), *[high] if high else [])
        if low or high:
            value = Truncated(value, low=low and low.value, high=high and high.value)
        return Quantity(value, max(self.support[0], start), min(self.support[1], end), self.is_discrete)

    def masses(self, start: Array, end: Array) -> Array:
        """Weights in proportion to the probabilities of cells, along the last axis. Illegal parameters give NaN."""
        family, parameters = FAMILIES[self.family], [part.value for part in self.parameters.values()]
        if self.bounds:
            start, end = (np.clip(edge, self.bounds[0].value, self.bounds[1].value) for edge in (start, end))
        if self.family == "Normal":
            masses = _normal_masses(*((edge - parameters[0]) / parameters[1] for edge in (start, end)))
        else:
            if self.is_discrete:
                start, end = np.ceil(start) - 1, np.ceil(end) - 1
            below = family.cdf(start, *parameters)
            from_above = family.sf(start, *parameters) - family.sf(end, *parameters)
            masses = np.maximum(np.where(below < 0.5, family.cdf(end, *parameters) - below, from_above), 0)
        return np.where(family.valid(*parameters), masses, np.nan)


def read_distribution(call: FunctionCall, scope: FormulaScope, on_integers: bool) -> AgenaDistribution:
    kind = _BY_NAME.get(call.name.casefold())
    if kind is None:
        known = ", ".join([*_KINDS, *_OTHER_CALLS])
        raise unconfirmed(scope.where, call.name, f"These are supported: {known}.")
    scope.check_count(call, len(kind.ranges), len(kind.ranges))
    given = [scope.number(argument) for argument in call.arguments]
    if kind.family == "Beta" and (given[2].low, given[2].high, given[3].low, given[3].high) != (0, 0, 1, 1):
        raise unconfirmed(scope.where, "Beta on a range other than 0 to 1", "Use 0 to 1, and rescale in a child.")
    if kind.family == "Uniform" and on_integers and not given[1].low - given[0].high >= _WIDE_UNIFORM:
        what = f"Uniform over fewer than {_WIDE_UNIFORM} integers, where the end points matter,"
        raise unconfirmed(scope.where, what, "List the integers as the states of a node with a manual table.")
    legal = [_legal(x, *ends, call, scope) for x, ends in zip(given, kind.ranges, strict=True)]
    bounds = (legal[2], legal[3]) if kind is _KINDS["TNormal"] else None
    return AgenaDistribution(kind.family, kind.parameters(*legal), kind.support(*legal), bounds)


def _legal(x: Quantity, low: float, high: float, call: FunctionCall, scope: FormulaScope) -> Quantity:
    """Move a parameter that strays out of its range to the nearest legal value, as AgenaRisk does."""
    if x.is_constant and low == _SMALLEST and x.value <= 0:
        raise ModelError(f"{scope.where}: {call.name} has the parameter {x.value:g}. It must be positive.")
    # Merely touching 0 needs no help: a continuous node is never exactly there, and a table drops such a point.
    if x.low < min(low, 0) or (x.low <= 0 < low and x.is_integer):
        x = q.greatest(x, q.constant(low))
    return q.least(x, q.constant(high)) if x.high > high else x


def _normal_masses(start: Any, end: Any) -> Array:
    """Work with logarithms in the lower tail, since the states may lie hundreds of deviations from the mean."""
    from scipy.special import log_ndtr

    is_upper = start > 0
    near, far = log_ndtr(np.where(is_upper, -start, end)), log_ndtr(np.where(is_upper, -end, start))
    logs = np.where(end > start, near + np.log(-np.expm1(far - near)), -math.inf)
    return np.exp(logs - logs.max(axis=-1, keepdims=True))
