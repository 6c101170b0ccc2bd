"""The distribution of one node."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Callable
from typing import Any, Never

import numpy as np
from numpy.typing import ArrayLike

from pyddbp._errors import AccuracyWarning, ModelError, warn
from pyddbp._language.arguments import CONVERTERS
from pyddbp._language.distributions import SignatureError
from pyddbp._language.expression import Expression
from pyddbp._language.foreign import from_law
from pyddbp._language.labels import label_position
from pyddbp._language.tables import Categorical
from pyddbp._laws.law import ABOVE, BELOW, DENSITY, MASS, QUANTILE, TAIL_MEAN, UPPER_QUANTILE, Law
from pyddbp._results import expectation, layers
from pyddbp._results.accuracy import count_error
from pyddbp._results.distorted import distort
from pyddbp._results.distortions import checked_distortion
from pyddbp._rounding import distinct
from pyddbp._types import Array

#: A lattice lists its points from this probability in each tail, and no more of them than this.
_LISTED_TAIL, _LISTED_POINTS = 1e-12, 1_000_000
_AT_LEVELS = (QUANTILE, UPPER_QUANTILE, TAIL_MEAN)


class Marginal:
    """The distribution of one node, with the methods of a frozen SciPy distribution.

    Methods take a number or an array, and give a float or an array of that shape. A node with labels has only
    `pmf`, `rvs`, `labels`, `probabilities`, `error` and `plot`. Marginals come from `Model.infer`.
    """

    def __init__(self, law: Law | None, labels: tuple[str, ...] | None = None, weights: ArrayLike = ()) -> None:
        self._law = law
        self._labels = labels
        self._weights = weights
        self._error = 0.0
        self._name: str | None = None
        self._rtol = math.inf
        #: No inference has warned of such a marginal's error, so its figures do when they are read.
        self._is_distorted = False

    @property
    def error(self) -> float:
        """The estimated error, in the units of `rtol`."""
        return float(self._error if self._law is None else max(self._error, self._law.tail_error))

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
            return dict(zip(self._labels, self._label_masses().tolist(), strict=True))
        law = self._numeric("probabilities")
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

    def cdf(self, x: ArrayLike) -> Any:
        """The probability of `x` or less."""
        return self._apply("cdf", x, BELOW)

    def sf(self, x: ArrayLike) -> Any:
        """The probability of more than `x`. Far out, it is more accurate than `1 - cdf(x)`."""
        return self._apply("sf", x, ABOVE)

    def pdf(self, x: ArrayLike) -> Any:
        """The density of the continuous part. It integrates to 1 less the point masses."""
        return self._apply("pdf", x, DENSITY)

    def pmf(self, x: Any) -> Any:
        """The probability of exactly `x`: a label, an integer, or the place of a point mass."""
        if self._labels is None:
            return self._apply("pmf", x, MASS)
        masses, labels = self._label_masses(), np.asarray(x, object)
        found = masses[[self._position(label) for label in labels.flat]]
        return found.reshape(labels.shape) if labels.ndim else float(found[0])

    def ppf(self, q: ArrayLike) -> Any:
        """The least value whose `cdf` reaches `q`: the quantile, or value at risk."""
        return self._apply("ppf", q, QUANTILE)

    def isf(self, q: ArrayLike) -> Any:
        """The least value that is exceeded with probability `q` or less."""
        return self._apply("isf", q, UPPER_QUANTILE)

    def tvar(self, p: ArrayLike) -> Any:
        """The average of `ppf` above `p`: the tail value at risk, or expected shortfall."""
        return self._apply("tvar", p, TAIL_MEAN)

    def lev(self, limit: ArrayLike) -> Any:
        """The limited expected value: the mean of `min(x, limit)`."""
        return self._of_layers("lev", limit, layers.limited_mean)

    def stop_loss(self, attach: ArrayLike) -> Any:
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

    def interval(self, confidence: ArrayLike) -> tuple[Any, Any]:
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
        from pyddbp._report.marginals import plot_marginal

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

    @property
    def _title(self) -> str:
        return "this node" if self._name is None else f"node {self._name!r}"

    def _label_masses(self) -> Array:
        weights = np.maximum(self._weights, 0.0, dtype=float)
        return weights / weights.sum()

    def _position(self, label: object) -> int:
        assert self._labels is not None
        try:
            return label_position(label.item() if isinstance(label, np.generic) else label, self._labels)
        except ModelError:
            listed = ", ".join(map(repr, self._labels))
            raise ModelError(f"{self._title} has no label {label!r}; use one of {listed}") from None

    def _numeric(self, method: str) -> Law:
        if self._law is None:
            labels = ", ".join(map(repr, self._labels or ()))
            raise ModelError(f"{self._title} has labels ({labels}), so it has no {method}; use pmf(label)")
        if self._is_distorted and method not in ("mean", "support", "parts"):
            self._check(f"the distorted {method}", self.error)
        return self._law

    def _apply(self, method: str, argument: Any, figure: int) -> Any:
        law, are_levels = self._numeric(method), figure in _AT_LEVELS
        # One plain number is the usual call, and needs no array.
        if type(argument) in (float, int) and (0 <= argument <= 1 if are_levels else abs(argument) < 1e300):
            return law.mixture.value(figure, argument)
        values = self._numbers(method, argument, are_levels)
        found = law.values(figure, values.ravel())
        return found.reshape(values.shape) if values.ndim else float(found[0])

    def _of_layers(self, method: str, at: Any, figure: Callable[[Law, float, Array], tuple[Array, Array]]) -> Any:
        law, places = self._numeric(method), self._numbers(method, at, are_levels=False)
        with np.errstate(all="ignore"):
            found, errors = figure(law, self.error, places.ravel())
        self._check(method, errors.max(initial=0.0))
        return found.reshape(places.shape) if places.ndim else float(found[0])

    def _check(self, method: str, error: float) -> None:
        if not error <= self._rtol:
            advice = "Infer with a smaller rtol; if that does not help, it weighs a tail that no cells reach."
            if error == math.inf:
                advice = "It rests on a tail that no cells reach, where it seems to diverge."
            message = f"is short of rtol={self._rtol:g}, with an estimated error of {error:.2g}. {advice}"
            warn(f"{method} of {self._title} {message}", AccuracyWarning)

    def _numbers(self, method: str, argument: Any, are_levels: bool) -> Array:
        try:
            values = np.asarray(argument, float) if argument is not None else None
        except (TypeError, ValueError, OverflowError):
            values = None
        if values is None:
            raise ModelError(f"{self._title} is numeric: give {method} numbers, not {reprlib.repr(argument)}")
        if are_levels and (outside := (values < 0) | (values > 1)).any():
            raise ModelError(
                f"{method} of {self._title} got {values[outside][0]:g}; give a probability from 0 to 1, such as 0.995"
            )
        return values


def _as_distribution(value: Any) -> Expression | None:
    if not isinstance(value, Marginal):
        return None
    return Categorical(value.probabilities) if value._law is None else from_law(value._law)


CONVERTERS.append(_as_distribution)
