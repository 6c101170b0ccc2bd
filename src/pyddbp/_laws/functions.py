"""Operations that bring their own formulas, so that an engine needs one rule for all of them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from pyddbp._laws.quadrature import normal_density
from pyddbp._types import Array

#: The cube root of the rounding error, at which a central difference is most accurate.
_STEP = 6e-6


class Stretch(NamedTuple):
    """An interval of x, on which a function is strictly monotone, or level if it has no `inverse`."""

    start: Any
    end: Any
    inverse: Callable[[Any], Any] | None


class Function(str):
    """The name of an operation on x, and on any parameters after it. Equal names stand for equal functions.

    Arguments are floats or arrays that broadcast together, and NaN is the value outside the domain.
    """

    #: 1 or -1 if it is continuous and monotone in x, and otherwise 0.
    direction = 1
    #: Bounds on its value, whatever the arguments.
    low, high = -np.inf, np.inf
    #: Whether it may have a kink, a jump or a level stretch.
    has_kinks = False

    def value(self, x: Any, *parameters: Any) -> Any:
        raise NotImplementedError

    def slope(self, x: Any, *parameters: Any) -> Any:
        """The derivative in x."""
        raise NotImplementedError

    def partial(self, position: int, *arguments: Any) -> Any:
        """The derivative in any one argument. For a parameter, it is a central difference."""
        if not position:
            return self.slope(*arguments)
        before, own, after = arguments[:position], arguments[position], arguments[position + 1 :]
        step = _STEP * np.where(own == 0, 1.0, np.abs(own))
        return (self.value(*before, own + step, *after) - self.value(*before, own - step, *after)) / (2 * step)

    def stretches(self, *parameters: Any) -> list[Stretch]:
        """Stretches that cover the domain, or none if there is no short list of them."""
        return []

    def kinks(self, *parameters: Any) -> tuple[Any, ...]:
        return ()

    def regime(self, x: Any, *parameters: Any) -> Any:
        """A number that changes at each kink."""
        return sum((x > kink for kink in self.kinks(*parameters)), np.zeros(np.shape(x)))

    def image(self, low: float, high: float, *parameters: float) -> tuple[float, float]:
        """Bounds on the value, for x between two bounds."""
        least, most = self.value(np.array([low, high]), *parameters)
        return float(np.fmax(least, self.low)), float(np.fmin(most, self.high))


def has_kinks(operation: str) -> bool:
    return isinstance(operation, Function) and operation.has_kinks


class _Named(Function):
    """One of `FUNCTIONS`."""

    def __new__(cls, name: str, *formulas: Any) -> Self:
        return super().__new__(cls, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return _look_up, (str(self),)


class _Sigmoid(_Named):
    """The cdf of a standard distribution on the whole line."""

    low, high = 0.0, 1.0

    def __init__(self, name: str, cdf: Callable[[Any], Any], pdf: Callable[[Any], Any], ppf: Callable[[Any], Any]):
        self.cdf, self.pdf, self.ppf = cdf, pdf, ppf

    def value(self, x: Any, *parameters: Any) -> Any:
        return self.cdf(x)

    def slope(self, x: Any, *parameters: Any) -> Any:
        return self.pdf(x)

    def stretches(self, *parameters: Any) -> list[Stretch]:
        return [Stretch(-np.inf, np.inf, self.ppf)]


class _InverseSigmoid(_Named):
    def __init__(self, name: str, sigmoid: _Sigmoid) -> None:
        self._sigmoid = sigmoid

    def value(self, x: Any, *parameters: Any) -> Any:
        return self._sigmoid.ppf(x)

    def slope(self, x: Any, *parameters: Any) -> Any:
        return 1 / self._sigmoid.pdf(self.value(x))

    def stretches(self, *parameters: Any) -> list[Stretch]:
        return [Stretch(0.0, 1.0, self._sigmoid.cdf)]


class _Wave(_Named):
    """sin or cos."""

    direction = 0
    low, high = -1.0, 1.0

    def value(self, x: Any, *parameters: Any) -> Any:
        return np.sin(x) if self == "sin" else np.cos(x)

    def slope(self, x: Any, *parameters: Any) -> Any:
        return np.cos(x) if self == "sin" else -np.sin(x)

    def image(self, low: float, high: float, *parameters: float) -> tuple[float, float]:
        if not high - low < 2 * np.pi:
            return self.low, self.high
        peak = np.pi / 2 if self == "sin" else 0.0
        turns = peak + np.pi * (np.ceil((low - peak) / np.pi) + np.arange(2))
        values = self.value(np.array([low, high, *turns[turns < high]]))
        return float(values.min()), float(values.max())


EXPIT = _Sigmoid("expit", special.expit, lambda x: special.expit(x) * special.expit(-x), special.logit)
NDTR = _Sigmoid("ndtr", special.ndtr, normal_density, special.ndtri)
LOGIT, NDTRI = _InverseSigmoid("logit", EXPIT), _InverseSigmoid("ndtri", NDTR)
FUNCTIONS: dict[str, Function] = {str(own): own for own in (EXPIT, LOGIT, NDTR, NDTRI, _Wave("sin"), _Wave("cos"))}


def _look_up(name: str) -> Function:
    return FUNCTIONS[name]


class Interpolation(Function):
    """Straight lines through points whose `xs` rise, and level beyond the ends."""

    has_kinks = True

    def __new__(cls, xs: Array, ys: Array) -> Interpolation:
        return super().__new__(cls, f"interp through {xs.tolist()}, {ys.tolist()}")

    def __init__(self, xs: Array, ys: Array) -> None:
        self.xs, self.ys = xs, ys
        self._slopes = np.concatenate(([0.0], np.diff(ys) / np.diff(xs), [0.0]))
        self.low, self.high = float(ys.min()), float(ys.max())
        self.direction = 1 if self._slopes.min() == 0 else -1 if self._slopes.max() == 0 else 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Interpolation, (self.xs, self.ys)

    def value(self, x: Any, *parameters: Any) -> Any:
        return np.interp(x, self.xs, self.ys)

    def slope(self, x: Any, *parameters: Any) -> Any:
        return self._slopes[self.regime(x)]

    def regime(self, x: Any, *parameters: Any) -> Any:
        return self.xs.searchsorted(x)

    def stretches(self, *parameters: Any) -> list[Stretch]:
        def inverse(line: int) -> Callable[[Any], Any] | None:
            slope = self._slopes[line]
            return (lambda y: self.xs[line - 1] + (y - self.ys[line - 1]) / slope) if slope else None

        ends = [-np.inf, *self.xs, np.inf]
        return [Stretch(ends[line], ends[line + 1], inverse(line)) for line in range(len(self._slopes))]

    def image(self, low: float, high: float, *parameters: float) -> tuple[float, float]:
        values = np.append(self.value([low, high]), self.ys[(low < self.xs) & (self.xs < high)])
        return float(values.min()), float(values.max())
