"""Copulas, each as normals that one mixing variable bends. The manual's page on mathematics has the formulas."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from pyddbp._laws import frailties
from pyddbp._laws.families import FAMILIES
from pyddbp._laws.families.base import POSITIVE, ParameterRange
from pyddbp._laws.families.real_line import LOG_ROOT_TWO_PI
from pyddbp._laws.frailties import log1mexp
from pyddbp._laws.inversion import FARTHEST_SCORE
from pyddbp._types import Array


class Copula:
    """A member's normal score is `link` of its own normal, `spread` and then combined with the shared `mixing` value.

    All three rise with their first argument. Arguments are floats or arrays that broadcast together, and callers
    silence NumPy's warnings. The defaults leave the normals as they are.
    """

    #: What users call the shape, and the values that it may take.
    shape_name: ClassVar[str] = ""
    domain: ClassVar[ParameterRange] = POSITIVE
    #: Whether the mixing value multiplies a spread normal, or is added to it.
    multiplies: ClassVar[bool] = True
    #: Whether the mixing value jumps between separate values.
    stepped: ClassVar[bool] = False

    def mixing(self, score: Any, shape: Any) -> Any:
        """The mixing variable at its own normal score."""
        return 1.0

    def spread(self, normal: Any) -> Any:
        return normal

    def unspread(self, value: Any) -> Any:
        return value

    def link(self, value: Any, shape: Any) -> Any:
        return value

    def unlink(self, score: Any, shape: Any) -> Any:
        return score

    def sign(self, index: int) -> int:
        """-1 for a member that is turned upside down, both its normal and its score."""
        return 1

    def log_slope(self, index: int, score: Any, mixing: Any, shape: Any) -> Any:
        """The log of the derivative of `normal` by the score."""
        return 0.0

    def score(self, index: int, normal: Any, mixing: Any, shape: Any) -> Any:
        """A member's normal score."""
        sign = self.sign(index)
        own = self.spread(sign * normal)
        return sign * self.link(own * mixing if self.multiplies else own + mixing, shape)

    def normal(self, index: int, score: Any, mixing: Any, shape: Any) -> Any:
        """The normal that gives a member this score."""
        sign = self.sign(index)
        return sign * self.unmix(self.unlink(sign * score, shape), mixing)

    def unmix(self, value: Any, mixing: Any) -> Any:
        return self.unspread(value / mixing if self.multiplies else value - mixing)

    def steps(self, shape: float, count: int) -> tuple[Array, Array]:
        """For a `stepped` copula, about twice `count` mixing values and their weights, to average over."""
        raise NotImplementedError


class Gaussian(Copula):
    """The scores are the normals themselves."""


class StudentT(Copula):
    """The normals share one scale, the root of df over a chi-squared draw."""

    shape_name = "df"

    def mixing(self, score: Any, shape: Any) -> Any:
        return np.exp(np.minimum(0.5 * (np.log(shape / 2) - frailties.log_gamma(-score, shape / 2)), 345.0))

    def link(self, value: Any, shape: Any) -> Any:
        return -np.sign(value) * np.maximum(special.ndtri(special.stdtr(shape, -np.abs(value))), -FARTHEST_SCORE)

    def unlink(self, score: Any, shape: Any) -> Any:
        return FAMILIES["StudentT"].at_score(score, shape, 0.0, 1.0)

    def log_slope(self, index: int, score: Any, mixing: Any, shape: Any) -> Any:
        return (
            _log_normal(score)
            - FAMILIES["StudentT"].logpdf(self.unlink(score, shape), shape, 0.0, 1.0)
            - np.log(mixing)
        )


@dataclass(eq=False, repr=False)
class Archimedean(Copula, ABC):
    """Marshall and Olkin's construction (1988) in logarithms: a Gumbel draw plus the log of a frailty.

    A member's level, its uniform value, is the frailty's Laplace transform at exp(-value).
    """

    shape_name = "theta"
    multiplies = False
    #: Whether this is the copula of 1 - u.
    survival: bool = False

    @abstractmethod
    def log_level(self, value: Any, theta: Any) -> Any: ...

    @abstractmethod
    def value_at(self, log_level: Any, theta: Any) -> Any:
        """The inverse of `log_level`."""

    @abstractmethod
    def log_density(self, value: Any, theta: Any) -> Any:
        """The log of the derivative of the level."""

    def spread(self, normal: Any) -> Any:
        return -np.log(-special.log_ndtr(np.minimum(normal, FARTHEST_SCORE)))

    def unspread(self, value: Any) -> Any:
        # The limits keep the normal finite. Its density there is 0 in floats.
        return special.ndtri_exp(-np.exp(-np.clip(value, -12.0, 690.0)))

    def link(self, value: Any, shape: Any) -> Any:
        return np.clip(special.ndtri_exp(self.log_level(value, shape)), -FARTHEST_SCORE, FARTHEST_SCORE)

    def unlink(self, score: Any, shape: Any) -> Any:
        return self.value_at(special.log_ndtr(score), shape)

    def sign(self, index: int) -> int:
        return -1 if self.survival else 1

    def log_slope(self, index: int, score: Any, mixing: Any, shape: Any) -> Any:
        value = self.unlink(self.sign(index) * score, shape)
        own = np.clip(value - mixing, -12.0, 690.0)
        spread_slope = _log_normal(self.unspread(own)) + own + np.exp(-own)
        return _log_normal(score) - self.log_density(value, shape) - spread_slope


class Clayton(Archimedean):
    """The frailty has a gamma distribution."""

    def mixing(self, score: Any, shape: Any) -> Any:
        return frailties.log_gamma(score, 1 / shape)

    def log_level(self, value: Any, theta: Any) -> Any:
        return -np.logaddexp(0.0, -value) / theta

    def value_at(self, log_level: Any, theta: Any) -> Any:
        return theta * log_level - log1mexp(-theta * log_level)

    def log_density(self, value: Any, theta: Any) -> Any:
        return self.log_level(value, theta) - np.logaddexp(0.0, value) - np.log(theta)


class Gumbel(Archimedean):
    """The frailty has a positive stable distribution."""

    domain = ParameterRange("1 or more", 1.0, POSITIVE.high)

    def mixing(self, score: Any, shape: Any) -> Any:
        return frailties.log_stable(score, shape)

    def log_level(self, value: Any, theta: Any) -> Any:
        return -np.exp(-value / theta)

    def value_at(self, log_level: Any, theta: Any) -> Any:
        return -theta * np.log(-log_level)

    def log_density(self, value: Any, theta: Any) -> Any:
        return self.log_level(value, theta) - value / theta - np.log(theta)


@dataclass(eq=False, repr=False)
class Frank(Archimedean):
    """The frailty has a logarithmic distribution. Turning one of two members upside down makes theta negative."""

    # The frailty reaches exp(theta), which must stay a float.
    domain = ParameterRange("greater than 0 and at most 500", POSITIVE.low, 500.0)
    stepped = True
    opposed: bool = False

    def sign(self, index: int) -> int:
        return super().sign(index) * (-1 if self.opposed and index else 1)

    def mixing(self, score: Any, shape: Any) -> Any:
        return frailties.log_logarithmic(score, shape)

    def steps(self, shape: float, count: int) -> tuple[Array, Array]:
        return frailties.logarithmic_rule(shape, count)

    def log_level(self, value: Any, theta: Any) -> Any:
        t, log_p = np.exp(-value), log1mexp(theta)
        above = np.logaddexp(0.0, theta + log_p + log1mexp(t)) / theta
        return np.where(above < 0.5, np.log1p(-above), np.log(-log1mexp(t - log_p) / theta))

    def value_at(self, log_level: Any, theta: Any) -> Any:
        below, above, log_p = theta * np.exp(log_level), -theta * np.expm1(log_level), log1mexp(theta)
        near_top = -log1mexp(below + log_p - log1mexp(above))
        return -np.log(np.where(below > above, near_top, log_p - log1mexp(below)))

    def log_density(self, value: Any, theta: Any) -> Any:
        exponent = np.exp(-value) - log1mexp(theta)
        return -value - exponent - log1mexp(exponent) - np.log(theta)


def _log_normal(x: Any) -> Any:
    return -0.5 * np.square(x) - LOG_ROOT_TWO_PI
