"""Each unknown as a point on the whole real line: itself, the log of its distance from a bound, or a logit."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import expit

from pyddbp._engines.learning.fit import Unknown
from pyddbp._engines.learning.formulas import CompiledFormulas, Values
from pyddbp._language.core import Draw, Form, names_in
from pyddbp._language.folding import constant_value
from pyddbp._laws.families import FAMILIES
from pyddbp._program.algebra import is_zero
from pyddbp._program.laws import outcomes
from pyddbp._program.likelihood import likelihood
from pyddbp._program.rewriting import ONE, ZERO
from pyddbp._types import Array

#: A first guess at the spread of a log or a logit is no wider than this, however vague the prior.
_WIDEST_GUESS = 3.0


def from_line(u: Any, low: Any, high: Any) -> tuple[Any, Any]:
    """The value and the log of its slope. A bound that is missing is None."""
    if low is None or high is None:
        return (u, 0.0) if low is high else (low + np.exp(u), u) if high is None else (high - np.exp(-u), -u)
    size = np.abs(u)
    return low + (high - low) * expit(u), np.log(high - low) - size - 2 * np.log1p(np.exp(-size))


def to_line(x: Any, low: Any, high: Any) -> Any:
    if low is None and high is None:
        return x
    return (0.0 if low is None else np.log(x - low)) - (0.0 if high is None else np.log(high - x))


def finite(bound: float) -> float | None:
    return bound if np.isfinite(bound) else None


class Coordinate:
    """A discrete unknown is the floor of a continuous one, or the value at that place in its list."""

    def __init__(self, name: str, unknown: Unknown, effects: tuple[str, ...] = ()) -> None:
        self.name, self.unknown, self._formulas = name, unknown, CompiledFormulas(effects)
        prior, domain = unknown.prior, unknown.domain
        self._points = domain.values if unknown.is_discrete else None
        ends = (domain.low, domain.high + unknown.is_discrete) if self._points is None else (0.0, len(self._points))
        self._bounds = finite(ends[0]), finite(ends[1])
        #: Whether its bounds are those of a family, and differ from one point or group to the next.
        self.is_moving = False
        if isinstance(prior, Draw) and not unknown.is_discrete:
            given = [constant_value(part) for part in prior.parameters]
            one, other = (prior.family.support(*(x if own is None else own for own in given)) for x in (0.25, 0.75))
            self._sides = [bool(np.isfinite(end).all()) for end in one]
            self.is_moving = any(np.ndim(a) or a != b for a, b in zip(one, other, strict=True))

    def place(self, u: Any, values: Values) -> tuple[Any, Any]:
        """The value, and the log of the length of values that a unit of u stands for."""
        x, log_slope = from_line(u, *self._bounds_at(values))
        if self._points is not None:
            return self._points.take(np.nan_to_num(x).astype(np.intp), mode="clip"), log_slope
        return np.floor(x) if self.unknown.is_discrete else x, log_slope

    def locate(self, x: Any, values: Values) -> Any:
        if self.unknown.is_discrete:
            x = (x if self._points is None else self._points.searchsorted(x)) + 0.5
        return to_line(x, *self._bounds_at(values))

    def from_prior(self, scores: Array, values: Values) -> Array:
        """The prior's quantiles at normal scores, or those of its components in turn."""
        draws, read = (
            [part for part in outcomes(self.unknown.prior) if isinstance(part, Draw)],
            self._formulas.reader(values),
        )
        found = np.array(scores)
        for turn, draw in enumerate(draws):
            own = self.locate(draw.family.at_score(scores, *map(read, draw.parameters)), values)
            found[turn :: len(draws)] = own[turn :: len(draws)]
        return found

    def guess(self, values: Values) -> tuple[Any, Any]:
        """A centre and a spread to start from."""
        prior, read = self.unknown.prior, self._formulas.reader(values)
        centre, spread = 0.0, 1.0
        if isinstance(prior, Draw):
            family, parameters = prior.family, [read(part) for part in prior.parameters]
            moments = None if family.name == "LogNormal" else family.moments(*parameters)
            if moments is None or family.location is not None:
                centre, above = (self.locate(family.at_score(np.array(z), *parameters), values) for z in (0.0, 1.0))
            else:
                centre, above = (self.locate(moments[0] + z * np.sqrt(moments[1]), values) for z in (0.0, 0.1))
                above = centre + 10 * (above - centre)
            spread = above - centre if self._bounds == (None, None) else np.minimum(above - centre, _WIDEST_GUESS)
        return np.where(np.isfinite(centre), centre, 0.0), np.where((spread > 0) & (spread < np.inf), spread, 1.0)

    def parents(self) -> list[str]:
        return names_in(self.unknown.prior)

    def _bounds_at(self, values: Values) -> tuple[Any, Any]:
        prior = self.unknown.prior
        if not self.is_moving or not isinstance(prior, Draw):
            return self._bounds
        low, high = prior.family.support(*map(self._formulas.reader(values), prior.parameters))
        return low if self._sides[0] else None, high if self._sides[1] else None


def has_scores(prior: Form) -> bool:
    family = prior.family if isinstance(prior, Draw) else None
    return family is not None and (family.name == "LogNormal" or None not in (family.location, family.scale))


class Scores:
    """A draw with a location and a scale, as a standard one. That stays sharp however small the scale becomes."""

    def __init__(self, prior: Form, effects: tuple[str, ...]) -> None:
        assert isinstance(prior, Draw)
        self._is_log, self._formulas = prior.family.name == "LogNormal", CompiledFormulas(effects)
        family, parameters = FAMILIES["Normal"] if self._is_log else prior.family, list(prior.parameters)
        assert family.location is not None and family.scale is not None
        self._location, self._scale = parameters[family.location], parameters[family.scale]
        parameters[family.location], parameters[family.scale] = ZERO, ONE
        self._standard = Draw(family, tuple(parameters))

    def place(self, u: Any, values: Values) -> tuple[Any, Any]:
        """The value, and the log density of the score."""
        read = self._formulas.reader(values)
        x = read(self._scale) * u
        if not is_zero(self._location):
            x += read(self._location)
        return np.exp(x) if self._is_log else x, likelihood(self._standard, u, read).density


#: Nodes are even in t, and lie at _EVEN * sinh(t / _EVEN) standard deviations: evenly within about this many of the
#: centre, and ever further apart beyond, so that a tail that falls slowly takes few of them.
_EVEN = 3.0


def stretched(t: Any) -> tuple[Any, Any]:
    """The distance from the centre, and the log of its slope."""
    return _EVEN * np.sinh(t / _EVEN), np.log(np.cosh(t / _EVEN))


def unstretched(z: Any) -> Any:
    return _EVEN * np.arcsinh(z / _EVEN)
