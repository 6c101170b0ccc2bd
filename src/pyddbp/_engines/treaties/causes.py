"""The causes of some claims, as weighted rows: discrete ones value by value, continuous ones at normal scores.

For a smooth integrand, both Gauss's rule and the trapezoid rule on an even grid converge exponentially. The first needs
fewer points. The second also resolves a narrow posterior, and its points are kept when it is refined.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from pyddbp._aggregate.counts import PANJER_FAMILIES, PanjerCounts
from pyddbp._aggregate.reduction import is_whole
from pyddbp._engines.treaties.claim import OutOfReachError
from pyddbp._engines.treaties.counts import NEGLIGIBLE, CountMixture
from pyddbp._language.core import Draw, Form, Lookup, Number, Observation, names_in
from pyddbp._language.evaluation import evaluate
from pyddbp._language.question import Between, Exactly, Finding, weights_at
from pyddbp._laws.families import TruncatedFamily
from pyddbp._rounding import equal
from pyddbp._types import Array

#: The first spacing of an even grid, at which a normal density is integrated to 1e-6, and how far the grid reaches.
_SPACING, _REACH, _MOST_HALVINGS = 1.2, 7.2, 7
_GAUSS_POINTS = (3, 5, 9, 17, 33, 65)
_MOST_ROWS, _MOST_COUNTS = 200_000, 3000
#: Of rtol: the gap between two rules for a count's generating function, and the weight that the grid's ends may have.
_TOLERANCE = 0.2


class Rule(NamedTuple):
    """For integrals against the normal density."""

    scores: Array
    log_weights: Array


def even_rules() -> Iterator[Rule]:
    for halvings in range(_MOST_HALVINGS + 1):
        spacing, most = _SPACING / 2**halvings, round(_REACH / _SPACING) << halvings
        scores = np.arange(-most, most + 1) * spacing
        yield Rule(scores, np.log(spacing / np.sqrt(2 * np.pi)) - 0.5 * scores**2)


def gauss_rules() -> Iterator[Rule]:
    for points in _GAUSS_POINTS:
        scores, weights = np.polynomial.hermite_e.hermegauss(points)
        yield Rule(scores, np.log(weights / weights.sum()))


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
            hits = [
                equal(self.column(p)[:, None], np.array(keys)) for p, keys in zip(form.parents, form.keys, strict=True)
            ]
            _require(all(own.any(axis=1).all() for own in hits))
            self._branch(name, np.array(form.values), np.log(form.probabilities[tuple(own.argmax(1) for own in hits)]))
        else:
            self.values[name] = self.column(form)
            if not self.continuous.isdisjoint(names_in(form)):
                _require(finding is None)
                self.continuous.add(name)
        if finding is not None:
            values = self.values[name]
            holds = equal(values, finding.value) if isinstance(finding, Exactly) else weights_at(values, finding)
            self.weigh(np.log(1.0 * holds))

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


def mixed_count(count: Form, causes_by: Callable[[Rule], Causes], rtol: float) -> tuple[CountMixture | None, float]:
    """The count over the causes that act on it alone, and the log of the probability of the evidence on them."""
    before = None
    for rule in even_rules():
        if not (causes := causes_by(rule)).log_weights.size:
            return None, -np.inf
        log_total = float(logsumexp(causes.log_weights))
        weights = np.exp(causes.log_weights - log_total)
        if isinstance(count, Draw):
            a, b = PanjerCounts.parameters(count.family.name, [np.ravel(own) for own in causes.parameters(count)])
        else:
            _require(is_whole(a := causes.column(count)).all())
            a, b = np.rint(a), np.ones(len(a))
        (a, b), kind = np.unique(np.broadcast_arrays(a, b, weights)[:2], axis=1, return_inverse=True)
        _require(len(a) <= _MOST_COUNTS)
        found = CountMixture(np.bincount(kind.ravel(), weights), a, b)
        if not causes.scores:
            return found, log_total
        if before and max(found.distance(before[0]), abs(log_total - before[1])) <= _TOLERANCE * rtol:
            squares = weights * np.where(b == 0, a, a * b)[kind.ravel()] ** 2
            _require(max(causes.end_share(weights), causes.end_share(squares)) <= _TOLERANCE * rtol)
            return found, log_total
        before = found, log_total
    raise OutOfReachError


def is_panjer(count: Form) -> bool:
    return isinstance(count, Draw) and count.family.name in PANJER_FAMILIES


def _require(condition: Any) -> None:
    if not condition:
        raise OutOfReachError
