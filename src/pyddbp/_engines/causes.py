"""Causes as weighted rows: discrete ones value by value, continuous ones at normal scores.

For a smooth integrand, both Gauss's rule and the trapezoid rule on an even grid converge exponentially. The first needs
fewer points. The second also resolves a narrow posterior, and its points are kept when it is refined.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyddbp._errors import Unsuited
from pyddbp._language.core import Draw, Form, Lookup, Number, Observation, names_in
from pyddbp._language.evaluation import evaluate
from pyddbp._language.question import Between, Exactly, Finding, weights_at
from pyddbp._laws.families import TruncatedFamily
from pyddbp._laws.family import Family
from pyddbp._laws.quadrature import hermite, interpolated_weights, normal_density
from pyddbp._program.domain import Domain
from pyddbp._results.build import from_cells
from pyddbp._results.marginal import Marginal
from pyddbp._rounding import equal
from pyddbp._types import Array

#: The first spacing of an even grid, at which a normal density is integrated to 1e-6, and how far the grid reaches.
_SPACING, _REACH, _MOST_HALVINGS = 1.2, 7.2, 7
#: Each Gauss rule has about twice the points of the one before, so that their gap shows the error.
_GAUSS_POINTS = (3, 5, 9, 17, 33, 65)
#: A column of so many rows takes about a millisecond.
_MOST_ROWS = 200_000
#: A value or a row that is less likely than this is left out: it is below the rounding of a transform.
NEGLIGIBLE = 1e-13
#: The cells of a posterior, at least; and the longest, in normal scores. The curve through them errs by under 1e-6.
_LEAST_CELLS, _LONGEST_CELL = 512, 0.05


class Rule(NamedTuple):
    """For integrals against the normal density."""

    scores: Array
    log_weights: Array


def even_rules() -> Iterator[Rule]:
    for halvings in range(_MOST_HALVINGS + 1):
        spacing, most = _SPACING / 2**halvings, round(_REACH / _SPACING) << halvings
        scores = np.arange(-most, most + 1) * spacing
        yield Rule(scores, np.log(spacing * normal_density(scores)))


def gauss_rule(points: int) -> Rule:
    scores, weights = hermite(points)
    return Rule(scores, np.log(weights))


def gauss_rules() -> Iterator[Rule]:
    return map(gauss_rule, _GAUSS_POINTS)


class Causes:
    """Each cause is a formula, a table, or a draw whose parameters are formulas, and comes after those it names."""

    def __init__(self, given: Mapping[str, float], rule: Rule) -> None:
        self._rule = rule
        self.values: dict[str, Array] = {name: np.array([value]) for name, value in given.items()}
        self.scores: dict[str, Array] = {}
        self.log_weights = np.zeros(1)
        #: The nodes that vary with a continuous draw.
        self.continuous: set[str] = set()

    def add(self, name: str, form: Form, finding: Finding | None) -> None:
        if isinstance(form, Draw):
            self._add_draw(name, form, finding)
            if not form.family.discrete:
                return
        elif isinstance(form, Lookup):
            chances = form.probabilities[positions_in(form, [self.column(parent) for parent in form.parents])]
            self._branch(name, np.array(form.values), np.log(chances))
        else:
            self.values[name] = self.column(form)
            if not self.continuous.isdisjoint(names_in(form)):
                _require(finding is None)
                self.continuous.add(name)
        if finding is not None:
            self.weigh(np.log(weights_at(self.values[name], finding)))

    def observe(self, seen: Observation) -> None:
        assert isinstance(seen.form, Draw)
        values, counts = np.unique(seen.values, return_counts=True)
        _require(len(values) * len(self.log_weights) <= 100 * _MOST_ROWS)
        self.weigh(seen.form.family.logpdf(values, *self.parameters(seen.form)) @ counts)

    def weigh(self, log_weights: Any) -> None:
        self.log_weights = self.log_weights + log_weights
        _require(not np.isnan(self.log_weights).any())
        self._take((self.log_weights > -np.inf).nonzero()[0])

    def drop_negligible(self) -> None:
        self._take((self.log_weights > self.log_weights.max(initial=-np.inf) + np.log(NEGLIGIBLE)).nonzero()[0])

    def column(self, form: Form) -> Array:
        found = np.broadcast_to(evaluate(form, self.values.__getitem__), self.log_weights.shape)
        _require(np.isfinite(found).all())
        return found

    def end_share(self, weights: Array) -> float:
        """How much of these weights, one for each row, lies at an end of some grid."""
        is_end = np.any([np.abs(scores) > _REACH - _SPACING / 2 for scores in self.scores.values()], axis=0)
        return float((weights * is_end).sum() / weights.sum()) if weights.sum() > 0 else 0.0

    def parameters(self, form: Draw) -> list[Array]:
        given = [np.array([p.value]) if isinstance(p, Number) else self.column(p) for p in form.parameters]
        _require(np.all(form.family.valid(*given)))
        return [column[:, None] for column in given]

    def _add_draw(self, name: str, form: Draw, finding: Finding | None) -> None:
        family, given = form.family, self.parameters(form)
        if isinstance(finding, Exactly):
            self._branch(name, np.array([finding.value]), family.logpdf(np.array([finding.value]), *given))
        elif family.points is not None:
            self._branch(name, family.points, np.log(family.point_masses(*given)))
        elif family.discrete:
            low, high = np.min(family.ppf(NEGLIGIBLE, *given)), np.max(family.isf(NEGLIGIBLE, *given))
            _require(high - low < _MOST_ROWS)
            self._branch(name, values := np.arange(low, high + 1), family.logpdf(values, *given))
        else:
            scores, logs = self._rule
            if isinstance(finding, Between):
                below, above = family.cdf(finding.high, *given), family.sf(finding.low, *given)
                lost = np.where(below < above, family.cdf(finding.low, *given), family.sf(finding.high, *given))
                logs = logs + np.log(np.minimum(below, above) - lost)
                family, given = TruncatedFamily(family), [*given, np.array(finding.low), np.array(finding.high)]
            _require(len(scores) * len(self.log_weights) <= _MOST_ROWS)
            column = self._branch(name, family.at_score(scores, *given), logs)
            self.scores[name] = scores[column]
            self.continuous.add(name)

    def _branch(self, name: str, values: Array, logs: Array) -> Array:
        """Give each row a child for each of its values. Return which value each child has."""
        shape = len(self.log_weights), np.shape(values)[-1]
        _require(shape[0] * shape[1] <= 10 * _MOST_ROWS and not np.isnan(logs).any())
        logs = np.broadcast_to(logs, shape)
        row, column = (logs > -np.inf).nonzero()
        self._take(row)
        self.values[name], self.log_weights = (
            np.broadcast_to(values, shape)[row, column],
            self.log_weights + logs[row, column],
        )
        return column

    def _take(self, rows: Array) -> None:
        self.values = {name: values[rows] for name, values in self.values.items()}
        self.scores = {name: scores[rows] for name, scores in self.scores.items()}
        self.log_weights = self.log_weights[rows]


def listed(
    steps: Mapping[str, Form],
    evidence: Mapping[str, Finding],
    observations: Mapping[str, Observation],
    given: Mapping[str, float],
    rule: Rule,
) -> Causes:
    causes = Causes(given, rule)
    for name, form in steps.items():
        if causes.log_weights.size:
            causes.add(name, form, evidence.get(name))
    for seen in observations.values() if causes.log_weights.size else ():
        causes.observe(seen)
    causes.drop_negligible()
    return causes


def cause_marginal(family: Family, given: Sequence[float], values: Domain, scores: Array, weights: Array) -> Marginal:
    """Of a draw with these parameters, from its weights at three or more sorted normal scores of an even rule."""
    cells = max(_LEAST_CELLS, math.ceil((scores[-1] - scores[0]) / _LONGEST_CELL))
    places = np.linspace(scores[0], scores[-1], 2 * cells + 1)
    heights = interpolated_weights(scores, weights, places)
    by_simpson = heights[:-1:2] + 4 * heights[1::2] + heights[2::2]
    # Next to a bound, neighbouring scores may give one value.
    edges, position = np.unique(family.at_score(places[::2], *given), return_inverse=True)
    masses = np.bincount(np.maximum(position[1:] - 1, 0), by_simpson)
    return from_cells(edges, masses, support=(values.low, values.high), tail_index=values.tails)


def positions_in(table: Lookup, parents: Sequence[Any]) -> tuple[Array, ...]:
    """Where these values of its parents lie in a table."""
    hits = [equal(np.asarray(own)[..., None], np.array(keys)) for own, keys in zip(parents, table.keys, strict=True)]
    _require(all(np.count_nonzero(own) * own.shape[-1] == own.size for own in hits))
    return tuple(own.argmax(axis=-1) for own in hits)


def _require(condition: Any) -> None:
    if not condition:
        raise Unsuited
