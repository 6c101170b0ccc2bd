"""What the engines need to know of a parametric family of distributions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.special import ndtr

from pyddbp._types import Array

#: Its reciprocal leaves room for a few more factors before it overflows.
_LEAST_DRAW = 1e-295


class Family(ABC):
    """A family's formulas. Points and parameters are floats or arrays that broadcast together.

    The formulas hold for every real x, outside the support too. Callers silence NumPy's warnings, and discard
    what is returned where `valid` is false.
    """

    name: str
    parameter_names: tuple[str, ...] = ()
    #: Discrete families live on the integers, unless they list their `points`.
    discrete = False
    #: The sorted values of a discrete family whose support is the same finite set for all parameters.
    points: Array | None = None
    #: The position of a parameter that only shifts a draw, and of one that only multiplies it (about the shift).
    location: int | None = None
    scale: int | None = None
    #: A draw is the lesser of this and a value from the formulas, so that a density can end in a point mass.
    cap = np.inf
    #: What `valid` asks, for error messages: "sd > 0".
    requirement = ""

    @abstractmethod
    def valid(self, *parameters: Any) -> Any:
        """Whether the parameters are in range. NaN is not."""

    @abstractmethod
    def support(self, *parameters: Any) -> tuple[Any, Any]:
        """The least and greatest possible value. Each is monotone in every parameter."""

    @abstractmethod
    def cdf(self, x: Any, *parameters: Any) -> Any:
        """P(X <= x), with relative accuracy in the lower tail."""

    @abstractmethod
    def sf(self, x: Any, *parameters: Any) -> Any:
        """P(X > x), with relative accuracy in the upper tail."""

    @abstractmethod
    def logpdf(self, x: Any, *parameters: Any) -> Any:
        """The log of the density, or of the mass for a discrete family."""

    @abstractmethod
    def ppf(self, p: Any, *parameters: Any) -> Any:
        """The least x with cdf(x) >= p."""

    @abstractmethod
    def isf(self, p: Any, *parameters: Any) -> Any:
        """The least x with sf(x) <= p."""

    def tail_index(self, *parameters: Any) -> tuple[Any, Any]:
        """The order from which moments diverge, in the lower and the upper tail."""
        return np.inf, np.inf

    def moments(self, *parameters: Any) -> tuple[Any, Any] | None:
        """The mean and the variance, if there are formulas for them."""
        return None

    def kinks(self, *parameters: Any) -> tuple[Any, ...]:
        """Places inside the support where the density is not smooth."""
        return ()

    def point_masses(self, *parameters: Any) -> Array:
        """The masses at `points`, along the last axis. Parameters broadcast against that axis."""
        return np.exp(self.logpdf(self.points, *parameters))

    def at_score(self, score: Any, *parameters: Any) -> Array:
        """The quantile at a normal score, taken from the nearer tail."""
        varying = [bool(getattr(parameter, "ndim", 0)) for parameter in parameters]
        score, *spread = np.broadcast_arrays(score, *parameters) if any(varying) else (np.asarray(score), *parameters)
        values, lower = np.empty(score.shape), score <= 0
        for side, invert in ((lower, self.ppf), (~lower, self.isf)):
            if np.count_nonzero(side):
                chosen = [p[side] if own else given for p, given, own in zip(spread, parameters, varying, strict=True)]
                values[side] = invert(ndtr(-np.abs(score[side])), *chosen)
        if not self.discrete:
            # A density never gives 0 itself, as a quantile that underflows would, so its draws can be divided by.
            values[(values >= 0) & (values < _LEAST_DRAW)] = _LEAST_DRAW
        return values

    # Truncation works with these four. A family overrides them if it can reach tails too small for a float.

    def logcdf(self, x: Any, *parameters: Any) -> Any:
        return np.log(self.cdf(x, *parameters))

    def logsf(self, x: Any, *parameters: Any) -> Any:
        return np.log(self.sf(x, *parameters))

    def ppf_of_log(self, log_p: Any, *parameters: Any) -> Any:
        return self.ppf(np.exp(log_p), *parameters)

    def isf_of_log(self, log_p: Any, *parameters: Any) -> Any:
        return self.isf(np.exp(log_p), *parameters)
