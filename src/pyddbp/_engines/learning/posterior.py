"""The posterior density of the shared unknowns, with every other unknown integrated out."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyddbp._engines.interface import Budget
from pyddbp._engines.learning.coordinates import Coordinate
from pyddbp._engines.learning.effects import Effects, cleaned
from pyddbp._engines.learning.fit import FitFactor, Unknown
from pyddbp._engines.learning.formulas import Values
from pyddbp._engines.learning.linear import LinearNormals
from pyddbp._engines.learning.plates import plates_of, stack_shared
from pyddbp._engines.learning.structure import Structure
from pyddbp._engines.learning.terms import terms_of
from pyddbp._laws.quadrature import log_sum
from pyddbp._types import Array

#: The most coordinates that a grid can take.
MOST_AXES = 3
#: Discrete unknowns are summed over up to so many cases: for each point of a rule, and where they are all there is.
_MOST_CASES, _MOST_LONE_CASES = 512, 1 << 17
#: Points at a time: enough that NumPy's inner loops are long.
_POINTS = 2048
#: The counts that are tried, to find those that matter: each whole number at first, and then 3% apart.
_COUNTS = np.unique(np.floor(np.geomspace(1, 1e15, 1200))) - 1
#: Counts whose probability is below exp(-this) of the greatest are left out.
_COUNT_DEPTH = 28.0
#: The groups' quadrature is checked at so many rows, whose log densities lie within this of the greatest.
_PILOTS, _PILOT_DEPTH = 20, 12.0
#: Freeing a block so large makes the C library keep smaller ones for reuse, and not fault in each array anew.
_SPARE_NUMBERS = 1 << 21
#: Nominal nanoseconds: to place one coordinate of one point, and for a call.
_COORDINATE_COST, _CALL_COST = 40.0, 1.5e5


@dataclass(slots=True)
class WeightedRows:
    """Weighted values of the shared unknowns."""

    values: Values
    weights: Array
    #: How fine the quadrature over anything else should be: 0 at first, and 1 more with each finer rule.
    level: int = 0
    #: For rows that lie evenly along some axes, their shape: those axes, and then one for all else.
    shape: tuple[int, ...] = ()
    #: What has been integrated out at these rows, for all the nodes that need it.
    known: dict[object, Any] = field(default_factory=dict)

    def take(self, which: Any) -> WeightedRows:
        values = {name: value[which] for name, value in self.values.items()}
        return WeightedRows(values, self.weights[which], self.level)

    def heavy(self, share: float) -> WeightedRows:
        """Without the rows that each hold less than this share of the weight."""
        return self.take(self.weights > share * self.weights.sum())

    def sampled(self, count: int) -> WeightedRows:
        """About so many rows, at the most, that stand for all. Light ones are favoured, to keep the tails."""
        if len(self.weights) <= count:
            return self
        chances = np.sqrt(self.weights)
        chances = np.minimum(chances * (count / chances.sum()), 1.0)
        taken = np.diff(np.floor(chances.cumsum() + 0.5), prepend=0.0)
        found = self.take(taken > 0)
        found.weights /= chances[taken > 0]
        return found

    def parts(self, size: int) -> Iterator[WeightedRows]:
        if len(self.weights) <= size:
            yield self
        else:
            yield from (self.take(slice(start, start + size)) for start in range(0, len(self.weights), size))


class Posterior:
    """A point gives the coordinates. At each point there is a row for each case of the discrete unknowns."""

    def __init__(self, structure: Structure, unknowns: Mapping[str, Unknown], budget: Budget) -> None:
        np.empty(_SPARE_NUMBERS)
        outer, normal = structure
        self.budget, self.shared = budget, {name: unknowns[name] for name in outer.shared}
        self.factors: list[FitFactor] = [*outer.factors, *normal.factors]
        self.factors += [factor for group in outer.groups + normal.groups for factor in group.factors]
        self._terms = terms_of(stack_shared(outer.factors))
        self.effects = [Effects(plate, budget) for plate in plates_of(outer.groups, unknowns)]
        self.linear = LinearNormals(normal, unknowns, budget) if normal.shared or normal.groups else None
        self.cases: dict[str, Array] = {}
        self.case_count = 1
        most = _MOST_LONE_CASES if all(own.is_discrete for own in self.shared.values()) else _MOST_CASES
        for name, own in self.shared.items():
            if own.is_discrete and own.domain.values is not None and self.case_count * len(own.domain.values) <= most:
                self._add_cases(name, own.domain.values)
        self.coordinates = [Coordinate(name, own) for name, own in self.shared.items() if name not in self.cases]
        for coordinate in self.coordinates:
            # Bounds that rest on a group's effect are not known yet, so the density has to keep them.
            coordinate.is_moving &= self.shared.keys() >= set(coordinate.parents())
        self._list_count()

    def _list_count(self) -> None:
        """A count that is the only coordinate becomes cases too, if few enough of its values matter."""
        if len(self.coordinates) != 1 or not (only := self.coordinates[0]).unknown.is_discrete:
            return
        if (domain := only.unknown.domain).values is not None or not math.isfinite(domain.low):
            return
        counts = domain.low + _COUNTS[domain.high - domain.low >= _COUNTS]
        places = only.locate(counts, {})
        logs = self.log_density(places[None]) - only.place(places, {})[1]
        if np.isfinite(logs.max()):
            kept = np.flatnonzero(logs > logs.max() - _COUNT_DEPTH)
            low = counts[max(kept[0] - 1, 0)]
            high = counts[kept[-1] + 1] if kept[-1] + 1 < len(counts) else domain.high
            if (high - low + 1) * self.case_count <= _MOST_LONE_CASES:
                self._add_cases(only.name, np.arange(low, high + 1))
                self.coordinates = []

    def place(self, points: Array, cases: Any = None) -> tuple[dict[str, Array], Any]:
        """The rows' values and the log of their volume. `cases` picks one case for each point, and not all."""
        if cases is None and self.cases:
            cases, points = np.tile(np.arange(self.case_count), points.shape[1]), points.repeat(self.case_count, axis=1)
        values, log_volume = {name: own[cases] for name, own in self.cases.items()}, 0.0
        for coordinate, u in zip(self.coordinates, points, strict=True):
            values[coordinate.name], log_slope = coordinate.place(u, values)
            log_volume = log_volume + log_slope
        return values, log_volume

    def log_rows(self, points: Array) -> Array:
        """The log density at each point, in each case."""
        count = self.case_count
        return self.log_at(points.repeat(count, axis=1), np.tile(np.arange(count), points.shape[1])).reshape(-1, count)

    def log_at(self, points: Array, cases: Array) -> Array:
        """The log density at each point, in its own case."""
        found = np.empty(len(cases))
        for start in range(0, len(cases), _POINTS):
            part = slice(start, start + _POINTS)
            values, log_volume = self.place(points[:, part], cases[part])
            found[part] = cleaned(self.log_factors(values, len(cases[part])) + log_volume)
        return found

    def keep_cases(self, kept: Array) -> None:
        self.cases, self.case_count = {name: own[kept] for name, own in self.cases.items()}, int(kept.sum())

    def log_density(self, points: Array) -> Array:
        logs = self.log_rows(points)
        return log_sum(logs, 1) if self.case_count > 1 else logs[:, 0]

    def log_factors(self, values: Values, size: int) -> Array:
        total = np.zeros((1, size))
        for term in self._terms:
            term.add_to(total, values)
        work = sum(term.cost * size + term.overhead for term in self._terms)
        self.budget.spend(work + _COORDINATE_COST * len(values) * size + _CALL_COST)
        inner: list[Effects | LinearNormals] = [*self.effects, *filter(None, [self.linear])]
        logs = total[0]
        if inner and (live := np.flatnonzero(np.isfinite(logs))).size:
            values = {name: value[live] for name, value in values.items()}
            logs[live] += sum(own.log_integral(values, len(live)) for own in inner)
        return logs

    def fit_rules(self, points: Array, tolerance: float) -> float:
        """Fit the groups' quadrature to the rows at these points. Give its error in the log density, near the top."""
        logs = self.log_rows(points).ravel()
        order = np.argsort(-logs)[: np.count_nonzero(logs > logs.max() - _PILOT_DEPTH)]
        taken = order[np.unique(np.linspace(0, len(order) - 1, _PILOTS).astype(int))]
        values, _ = self.place(points[:, taken // self.case_count], taken % self.case_count)
        # Tails are promised a relative accuracy, but a coarser one.
        allowed = tolerance / math.sqrt(len(self.effects)) * np.exp((logs.max() - logs[taken]) / 2)
        return tolerance * max(own.fit_rule(values, allowed) for own in self.effects)

    def _add_cases(self, name: str, values: Array) -> None:
        self.cases = {other: own.repeat(len(values)) for other, own in self.cases.items()}
        self.cases[name] = np.tile(values, self.case_count)
        self.case_count *= len(values)
