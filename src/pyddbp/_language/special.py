"""Functions beyond arithmetic: sigmoids, waves, interpolation, and the cdf and the quantiles of a distribution."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._language.core import Call, Draw, Form, Number, is_random
from pyddbp._language.expression import Expression, Operation
from pyddbp._language.folding import add, apply
from pyddbp._language.printing import brief, spell
from pyddbp._language.scope import Scope, items_of
from pyddbp._laws.families.base import PROBABILITY
from pyddbp._laws.family import Family
from pyddbp._laws.family_functions import Cdf, Ppf
from pyddbp._laws.functions import EXPIT, LOGIT, NDTR, NDTRI, Interpolation

#: The standard cdf and its inverse, for the families where they are operations of their own.
_SIGMOIDS = {"Normal": (NDTR, NDTRI), "Logistic": (EXPIT, LOGIT)}


def expit(x: Any) -> Expression:
    """The logistic function, 1 / (1 + exp(-x)), which turns log odds into a probability."""
    return Operation("expit", x)


def logit(p: Any) -> Expression:
    """The log odds, log(p / (1 - p))."""
    return Operation("logit", p)


def sin(x: Any) -> Expression:
    """The sine of an angle in radians."""
    return Operation("sin", x)


def cos(x: Any) -> Expression:
    """The cosine of an angle in radians."""
    return Operation("cos", x)


def interp(x: Any, xs: Any, ys: Any) -> Expression:
    """The value at `x` of straight lines through the points (`xs`, `ys`), which stay level beyond the ends.

    `xs` are rising constants. `ys` may name nodes, for a curve that is itself uncertain.
    """
    return _Interp(x, xs, ys)


def cdf(distribution: Any, x: Any) -> Expression:
    """The probability that `distribution`, such as Normal(mu, 1), gives `x` or less. Nothing is drawn from it."""
    return _Cdf(distribution, x)


def ppf(distribution: Any, p: Any) -> Expression:
    """The quantile of `distribution`, such as Gamma(2, scale), at the probability `p`. Nothing is drawn from it."""
    return _Ppf(distribution, p)


class _Interp(Expression):
    __slots__ = ()

    def __init__(self, x: Any, xs: Any, ys: Any) -> None:
        self._store("interp", (x, xs, ys))

    def _resolve(self, scope: Scope) -> Form:
        x, xs = scope.number(self._arguments[0]), scope.column(self._arguments[1], "xs of interp")
        heights = self._heights(scope)
        if len(heights) != len(xs):
            raise ModelError(f"interp has {len(xs)} xs but {len(heights)} ys. Give one for each.")
        if (falls := np.flatnonzero(np.diff(xs) <= 0)).size:
            before, after = xs[falls[0] : falls[0] + 2]
            raise ModelError(
                f"xs of interp must rise, but {spell(after)} follows {spell(before)}. "
                "Sort the points, and write a jump with where(test, a, b)."
            )
        fixed = np.array([height.value if isinstance(height, Number) else 0.0 for height in heights])
        # An uncertain height weighs the tent that is 1 at its own point and 0 at the others.
        tents = [
            apply("mul", height, apply(Interpolation(xs, 1.0 * (xs == place)), x))
            for place, height in zip(xs, heights, strict=True)
            if not isinstance(height, Number)
        ]
        if tents and is_random(x):
            raise ModelError(
                f"interp has ys that are not constants, so its x cannot draw, as {brief(self._arguments[0])} does. "
                "Give x a node of its own."
            )
        return add([apply(Interpolation(xs, fixed), x), *tents])

    def _heights(self, scope: Scope) -> list[Form]:
        ys = self._arguments[2]
        if isinstance(ys, tuple):
            return [scope.number(item) for item in items_of(ys, "ys of interp")]
        return [Number(height) for height in scope.column(ys, "ys of interp").tolist()]


class _OfFamily(Expression):
    __slots__ = ()

    def _family(self, scope: Scope) -> tuple[Family, list[Form], Form]:
        """The family, its parameters for a draw about 0, and the location that was taken out of them."""
        form = scope.number(self._arguments[0])
        match form:
            case Call("min", (Draw() as draw, Number(cap))) if cap == draw.family.cap:
                form = draw
        if not isinstance(form, Draw) or (form.family.points is not None and form.family.name != "Bernoulli"):
            raise ModelError(
                f"{self._head} needs a named distribution first, as in {self._head}(Normal(0, 1), ...), not "
                f"{brief(self._arguments[0])}. Write the distribution itself and not its node; for a table, use interp."
            )
        family, parameters = form.family, list(form.parameters)
        # A table over x - location has one axis fewer than a table over both.
        location: Form = Number(0.0)
        if family.location is not None:
            location, parameters[family.location] = parameters[family.location], location
        return family, parameters, location


class _Cdf(_OfFamily):
    __slots__ = ()

    def __init__(self, distribution: Any, x: Any) -> None:
        self._store("cdf", (distribution, x))

    def _resolve(self, scope: Scope) -> Form:
        family, parameters, location = self._family(scope)
        x = add([scope.number(self._arguments[1]), apply("neg", location)])
        if family.name in _SIGMOIDS and isinstance(parameters[1], Number):
            return apply(_SIGMOIDS[family.name][0], apply("div", x, parameters[1]))
        return apply(Cdf(family), apply("floor", x) if family.discrete else x, *parameters)


class _Ppf(_OfFamily):
    __slots__ = ()

    def __init__(self, distribution: Any, p: Any) -> None:
        self._store("ppf", (distribution, p))

    def _resolve(self, scope: Scope) -> Form:
        family, parameters, location = self._family(scope)
        p = scope.parameter(self._arguments[1], PROBABILITY, "p of ppf")
        if family.name in _SIGMOIDS and isinstance(parameters[1], Number):
            quantile = apply("mul", parameters[1], apply(_SIGMOIDS[family.name][1], p))
        else:
            quantile = apply(Ppf(family), p, *parameters)
        return add([apply("floor", quantile) if family.discrete else quantile, location])
