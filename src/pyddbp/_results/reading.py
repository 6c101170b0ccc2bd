"""What a `Marginal` holds, and how it checks arguments and errors when a figure is read."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyddbp._errors import AccuracyWarning, ModelError, warn
from pyddbp._language.labels import label_position
from pyddbp._laws.law import MASS, QUANTILE, TAIL_MEAN, UPPER_QUANTILE, Law
from pyddbp._laws.masses import most_left_out
from pyddbp._results.accuracy import RARE, SMALLEST
from pyddbp._types import Array

_AT_LEVELS = (QUANTILE, UPPER_QUANTILE, TAIL_MEAN)


class MarginalBase:
    def __init__(self, law: Law | None, labels: tuple[str, ...] | None = None, weights: ArrayLike = ()) -> None:
        self._law = law
        self._labels = labels
        self._weights = weights
        self._error = 0.0
        self._name: str | None = None
        self._rtol = math.inf
        #: No inference has warned of such a marginal's error, so its figures do when they are read.
        self._is_distorted = False
        #: A bound on each of the point masses that pass for a density.
        self._lost_mass = 0.0

    @property
    def error(self) -> float:
        """The estimated error, in the units of `rtol`."""
        return float(self._error if self._law is None else max(self._error, self._law.tail_error))

    @property
    def _title(self) -> str:
        return "this node" if self._name is None else f"node {self._name!r}"

    def _note_point_masses(self, count: float) -> None:
        """The node may have so many."""
        assert self._law is not None
        masses = self._law.weights[0] * self._law.points.masses if self._law.points else np.empty(0)
        self._lost_mass = most_left_out(masses) * (len(masses) < count)

    def _mass_at(self, x: Any) -> Any:
        """`pmf`, for a caller to which a point mass that passes for a density is one."""
        if self._labels is None:
            return self._apply("pmf", x, MASS)
        masses, labels = self._label_masses(), np.asarray(x, object)
        found = masses[[self._position(label) for label in labels.flat]]
        return found.reshape(labels.shape) if labels.ndim else float(found[0])

    def _check_point_masses(self, method: str) -> None:
        if self._lost_mass > RARE * SMALLEST * self._rtol:
            warn(
                f"{method} of {self._title} may miss point masses: it has too many to keep, and the lighter ones "
                "count as a density. Use cdf, or round the values to a common step.",
                AccuracyWarning,
            )

    def _label_masses(self) -> Array:
        return np.array(self._label_probabilities())

    def _label_probabilities(self) -> list[float]:
        """Labels are few, and on so few numbers Python is quicker than NumPy."""
        weights = [0.0 if weight < 0 else weight for weight in np.asarray(self._weights, float).tolist()]
        total = sum(weights) or math.nan
        return [weight / total for weight in weights]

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
