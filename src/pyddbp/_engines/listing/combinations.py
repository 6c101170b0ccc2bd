"""Every combination of the causes, with its probability. A continuous cause takes the points of a rule."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyddbp._engines.causes import positions_in
from pyddbp._engines.listing.even_rules import Quadrature
from pyddbp._errors import Unsuited
from pyddbp._language.core import Draw, Form, Lookup, is_random
from pyddbp._language.evaluation import evaluate
from pyddbp._language.question import Exactly, Finding, weights_at
from pyddbp._laws.quadrature import normal_density
from pyddbp._types import Array

#: With more, tables are quicker. Rules have their corners cut off, and more combinations pay for them.
_MOST_COMBINATIONS, _MOST_WITH_RULES, _BYTES_PER_COMBINATION = 2**14, 2**17, 400
#: NumPy 1 allows 32.
_MOST_AXES = 30


class Combinations:
    """Each draw has an axis of `weights`, and each node's `values` broadcast to their shape."""

    def __init__(self, max_memory: int, quadrature: Quadrature) -> None:
        self._most = min(
            _MOST_WITH_RULES if quadrature.rules else _MOST_COMBINATIONS, max_memory / _BYTES_PER_COMBINATION
        )
        self._quadrature = quadrature
        #: For each continuous cause, the steps of its rule along its axis.
        self.counts: dict[str, Array] = {}
        self.weights: Array = np.array(1.0)
        self.values: dict[str, Any] = {}

    def evaluate(self, form: Form) -> Any:
        return evaluate(form, self._value_of)

    def _value_of(self, name: str) -> Any:
        if name not in self.values:
            raise Unsuited
        return self.values[name]

    def add(self, name: str, form: Form) -> bool:
        """Add a node, unless it has too many values to list."""
        if type(form) is Lookup:
            self._add_axis(
                name, np.array(form.values), form.probabilities[positions_in(form, self._parameters(form.parents))]
            )
        elif type(form) is Draw and form.family.points is not None:
            given = self._parameters(form.parameters)
            if not _all(form.family.valid(*given)):
                raise Unsuited
            given = [value if type(value) is float else value[..., None] for value in given]
            self._add_axis(name, form.family.points, form.family.point_masses(*given))
        elif type(form) is Draw and name in self._quadrature.rules:
            self._add_rule(name, form)
        elif not is_random(form):
            self.values[name] = self._parameters((form,))[0]
        return name in self.values

    def _add_rule(self, name: str, form: Draw) -> None:
        rule, given = self._quadrature.rules[name], self._parameters(form.parameters)
        self._add_axis(name, rule.counts, rule.step * normal_density(rule.step * rule.counts))
        self.counts[name] = self.values[name]
        self.values[name] = form.family.at_score(rule.step * self.counts[name], *given)
        if not (_all(form.family.valid(*given)) and _all(np.isfinite(self.values[name]))):
            raise Unsuited
        self.weights = self.weights * (self._quadrature.radius(self.counts) <= self._quadrature.reach)

    def rivals(self) -> list[Array]:
        """The weights by each rival rule."""
        return [self.weights * kept for kept in self._quadrature.rivals(self.counts)]

    def observe(self, name: str, finding: Finding) -> None:
        self.weights = self.weights * weights_at(np.asarray(self.values[name]), finding)
        if isinstance(finding, Exactly):
            # Later nodes must see the value that was given, and not one that matches it but for rounding.
            self.values[name] = finding.value

    def _parameters(self, forms: tuple[Form, ...]) -> list[Any]:
        if any(map(is_random, forms)):
            raise Unsuited
        found = [self.evaluate(form) for form in forms]
        if not all(type(value) is float or _all(np.isfinite(value)) for value in found):
            raise Unsuited
        return found

    def _add_axis(self, name: str, values: Array, masses: Array) -> None:
        """`masses` have the values on their last axis. The new axis goes first, so that older arrays still fit."""
        axes = self.weights.ndim
        if self.weights.size * len(values) > self._most or axes >= _MOST_AXES:
            raise Unsuited
        if masses.ndim == 1:
            self.weights = (masses[:, None] * self.weights.ravel()).reshape(len(values), *self.weights.shape)
        else:
            masses = masses.reshape((1,) * (axes + 1 - masses.ndim) + masses.shape)
            self.weights = masses.transpose(axes, *range(axes)) * self.weights
        self.values[name] = values.reshape((-1,) + (1,) * axes)

    def weights_of(self, shape: tuple[int, ...], rival: Array | None = None) -> Array:
        """The weights, summed over the axes along which values of this shape do not vary, and flattened."""
        weights = self.weights if rival is None else rival
        if len(shape) < weights.ndim:
            # NumPy's sums are slow where the axes that remain are short, and a product is not.
            weights = weights.reshape(-1, math.prod(kept := weights.shape[weights.ndim - len(shape) :]))
            weights = np.ones(len(weights)).dot(weights).reshape(kept)
        return np.add.reduce(weights, tuple([axis for axis, size in enumerate(shape) if size == 1])).ravel()


def _all(truths: Any) -> bool:
    return bool(truths) if np.ndim(truths) == 0 else np.count_nonzero(truths) == truths.size
