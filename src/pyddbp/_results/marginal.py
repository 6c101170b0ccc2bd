"""The distribution of one node."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Callable
from typing import Any, Never, overload

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._language.arguments import CONVERTERS
from pyddbp._language.distributions import SignatureError
from pyddbp._language.expression import Expression
from pyddbp._language.foreign import from_law
from pyddbp._language.tables import Categorical
from pyddbp._laws.law import ABOVE, BELOW, DENSITY, MASS, QUANTILE, TAIL_MEAN, UPPER_QUANTILE
from pyddbp._results import expectation, layers
from pyddbp._results.accuracy import count_error
from pyddbp._results.distorted import distort
from pyddbp._results.distortions import checked_distortion
from pyddbp._results.reading import MarginalBase
from pyddbp._rounding import distinct
from pyddbp._types import Array, Values

#: A lattice lists its points from this probability in each tail, and no more of them than this.
_LISTED_TAIL, _LISTED_POINTS = 1e-12, 1_000_000


class Marginal(MarginalBase):
    """The distribution of one node, with the methods of a frozen SciPy distribution.

    Methods take a number or an array, and give a float or an array of that shape. A node with labels has only
    `pmf`, `expect`, `rvs`, `labels`, `probabilities`, `error` and `plot`. Marginals come from `Model.infer`.
    """

    @property
    def labels(self) -> tuple[str, ...] | None:
        """The node's labels, or None if it is numeric."""
        return self._labels

    @property
    def probabilities(self) -> dict[Any, float]:
        """The probability of each label, or of each value that has one of its own.

        A continuous node has none. A count without end lists all but 1e-12 of each tail.
        """
        if self._labels is not None:
            return dict(zip(self._labels, self._label_probabilities(), strict=True))
        law = self._numeric("probabilities")
        self._check_point_masses("probabilities")
        places = law.points.places if law.points else np.empty(0)
        if step := law.step:
            lattice = law.without_points()
            low, high = np.rint(lattice.values(QUANTILE, np.array([_LISTED_TAIL, 1 - _LISTED_TAIL])) / step)
            if high - low >= _LISTED_POINTS:
                raise ModelError(f"{self._title} has {high - low + 1:.3g} values, too many to list; use pmf(values)")
            places = distinct(np.append(places, np.arange(low, high + 1) * step))[0]
        masses = law.values(MASS, places)
        return {x: mass for x, mass in zip(places.tolist(), masses.tolist(), strict=True) if mass > 0}

    def mean(self) -> float:
        """The mean: inf or -inf if one tail makes it diverge, and nan if both do."""
        return self._numeric("mean").moments[0]

    def var(self, *level: Never, **named: Never) -> float:
        """The variance: inf if it diverges, and nan if the mean is undefined. The value at risk is `ppf`."""
        if given := (*level, *named.values()):
            raise SignatureError(
                f"var is the variance, and takes no level. For the value at risk of {self._title}, "
                f"write ppf({reprlib.repr(given[0])})"
            )
        return self._numeric("var").moments[1]

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self._numeric("std").moments[1])

    def skew(self) -> float:
        """The skewness: inf or -inf if it diverges, and nan unless the variance is finite and above 0."""
        with np.errstate(all="ignore"):
            found, error = expectation.skewness(self._numeric("skew"), self.error)
        self._check("skew", error)
        return found

    def expect(self, f: Callable[[Any], Any]) -> float:
        """The mean of `f(x)`. `f` is given arrays if it takes them, and otherwise one value, or label, at a time."""
        role = f"the function in expect of {self._title}"
        function = expectation.on_arrays(f, role)
        if self._labels is not None:
            return float(self._label_masses() @ function(np.array(self._labels, object)))
        with np.errstate(all="ignore"):
            found, error = expectation.expectation(self._numeric("expect"), self.error, function, role)
        self._check("expect", error)
        return found

    def median(self) -> float:
        """The same as `ppf(0.5)`."""
        return self._numeric("median").mixture.value(QUANTILE, 0.5)

    def support(self) -> tuple[float, float]:
        """Bounds that hold every possible value."""
        return self._numeric("support").support

    @overload
    def cdf(self, x: float) -> float: ...
    @overload
    def cdf(self, x: Values) -> Array: ...
    def cdf(self, x: Any) -> Any:
        """The probability of `x` or less."""
        return self._apply("cdf", x, BELOW)

    @overload
    def sf(self, x: float) -> float: ...
    @overload
    def sf(self, x: Values) -> Array: ...
    def sf(self, x: Any) -> Any:
        """The probability of more than `x`. Far out, it is more accurate than `1 - cdf(x)`."""
        return self._apply("sf", x, ABOVE)

    @overload
    def pdf(self, x: float) -> float: ...
    @overload
    def pdf(self, x: Values) -> Array: ...
    def pdf(self, x: Any) -> Any:
        """The density of the continuous part. It integrates to 1 less the point masses."""
        return self._apply("pdf", x, DENSITY)

    @overload
    def pmf(self, x: float | str) -> float: ...
    @overload
    def pmf(self, x: Values) -> Array: ...
    def pmf(self, x: Any) -> Any:
        """The probability of exactly `x`: a label, an integer, or the place of a point mass."""
        found = self._mass_at(x)
        if self._lost_mass and np.any((found == 0) & (self.pdf(x) > 0)):
            self._check_point_masses("pmf")
        return found

    @overload
    def ppf(self, q: float) -> float: ...
    @overload
    def ppf(self, q: Values) -> Array: ...
    def ppf(self, q: Any) -> Any:
        """The least value whose `cdf` reaches `q`: the quantile, or value at risk."""
        return self._apply("ppf", q, QUANTILE)

    @overload
    def isf(self, q: float) -> float: ...
    @overload
    def isf(self, q: Values) -> Array: ...
    def isf(self, q: Any) -> Any:
        """The least value that is exceeded with probability `q` or less."""
        return self._apply("isf", q, UPPER_QUANTILE)

    @overload
    def tvar(self, p: float) -> float: ...
    @overload
    def tvar(self, p: Values) -> Array: ...
    def tvar(self, p: Any) -> Any:
        """The average of `ppf` above `p`: the tail value at risk, or expected shortfall."""
        return self._apply("tvar", p, TAIL_MEAN)

    @overload
    def lev(self, limit: float) -> float: ...
    @overload
    def lev(self, limit: Values) -> Array: ...
    def lev(self, limit: Any) -> Any:
        """The limited expected value: the mean of `min(x, limit)`."""
        return self._of_layers("lev", limit, layers.limited_mean)

    @overload
    def stop_loss(self, attach: float) -> float: ...
    @overload
    def stop_loss(self, attach: Values) -> Array: ...
    def stop_loss(self, attach: Any) -> Any:
        """The stop-loss premium: the mean of `max(x - attach, 0)`."""
        return self._of_layers("stop_loss", attach, layers.stop_loss)

    def distorted(self, g: Callable[[Any], Any]) -> Marginal:
        """The marginal whose `sf` is `g(sf)`. Its mean is the price under the distortion `g`.

        `g` rises from g(0) = 0 to g(1) = 1. `distortion` gives the usual ones.
        """
        with np.errstate(all="ignore"):
            distorted = distort(self._numeric("distorted"), self.error, checked_distortion(g, self._title))
        self._check("the distorted mean", distorted.price_error)
        found = count_error(Marginal(distorted.law), distorted.error)
        found._name, found._rtol, found._is_distorted = self._name, self._rtol, True
        return found

    @overload
    def interval(self, confidence: float) -> tuple[float, float]: ...
    @overload
    def interval(self, confidence: Values) -> tuple[Array, Array]: ...
    def interval(self, confidence: Any) -> tuple[Any, Any]:
        """The range that holds this probability and leaves equal tails outside."""
        self._numeric("interval")
        levels = self._numbers("interval", confidence, are_levels=True)
        return self.ppf((1 - levels) / 2), self.ppf((1 + levels) / 2)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        """Independent draws. `random_state` is a seed, a `Generator` or a `RandomState`."""
        try:
            is_legacy = isinstance(random_state, np.random.RandomState)
            levels = np.asarray((random_state if is_legacy else np.random.default_rng(random_state)).random(size))
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"rvs of {self._title} got size={size!r} and random_state={random_state!r}; give whole numbers "
                f"that are not negative ({error})"
            ) from None
        if self._labels is None:
            return self.ppf(np.maximum(levels, 2.0**-54))
        sums = self._label_masses().cumsum()
        drawn = np.array(self._labels)[sums.searchsorted(levels * sums[-1], "right")]
        return drawn if levels.ndim else str(drawn)

    def plot(self, ax: Any = None, *, kind: str = "density", prior: Marginal | None = None) -> Any:
        """Draw the marginal with matplotlib, and return the axes.

        `kind` is "density" (with any point masses) or "exceedance". A `prior` is drawn behind it for comparison.
        """
        from pyddbp._report.marginal_plots import plot_marginal

        return plot_marginal(self, ax, kind=kind, prior=prior)

    def __repr__(self) -> str:
        if self._labels is not None:
            shown = [f"{label!r}: {mass:.4g}" for label, mass in self.probabilities.items()]
            figures = ", ".join([*shown[:12], "..."] if len(shown) > 12 else shown)
        else:
            mixture = self._numeric("mean").mixture
            std, median = math.sqrt(mixture.variance), mixture.value(QUANTILE, 0.5)
            figures = f"mean {mixture.mean:.6g}, std {std:.6g}, median {median:.6g}"
        name = "" if self._name is None else f" {self._name!r}"
        return f"<Marginal{name}: {figures}; error {self.error:.1g}>"

    def _parts(self) -> tuple[Array, Array, float, Marginal | None]:
        """The atoms, their masses, and the weight and the law of the rest: a density or a lattice."""
        law = self._numeric("parts")
        rest = Marginal(law.without_points()) if law.spread else None
        if law.points is None:
            return np.empty(0), np.empty(0), law.weights[1], rest
        return law.points.places, law.weights[0] * law.points.masses, law.weights[1], rest


def _as_distribution(value: Any) -> Expression | None:
    if not isinstance(value, Marginal):
        return None
    return Categorical(value.probabilities) if value._law is None else from_law(value._law)


CONVERTERS.append(_as_distribution)
