"""A sum of unlike entries as a few factors of its transform, each a number of like draws."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any

import numpy as np

from pyddbp._aggregate.memo import Memo
from pyddbp._aggregate.portfolio.entries import EntryLaws
from pyddbp._aggregate.portfolio.mixing import mixed
from pyddbp._aggregate.portfolio.parts import ContinuousPart
from pyddbp._aggregate.portfolio.pooling import Sizes, pools_of
from pyddbp._aggregate.portfolio.shapes import Shape, kinds_of, shared_scales, unit_law
from pyddbp._aggregate.severity import Severity
from pyddbp._laws.quadrature import hermite
from pyddbp._lazy import lazy
from pyddbp._rounding import add
from pyddbp._types import Array

#: The nodes of Hermite's rule, for the rough moments by which entries are pooled.
_NODES = 5
#: Each shape costs about a millisecond. With more than this, it is cheaper to tabulate each pool's mixture.
_MOST_SHAPES = 1024
#: An entry is measured from a point mass only if that is at least this heavy.
_NOTABLE_ATOM = 0.01


class PooledTerms:
    """The sum is `offset` plus, for each factor, so many `copies` of a draw that is 0 with the chance `zero`.

    Otherwise it is one of the factor's point masses, or one of the scaled `shapes`, which have its row of `weights`.
    """

    def __init__(self, laws: EntryLaws, copies: Array, tolerance: float, memo: Memo) -> None:
        self._tolerance, self._memo, size = tolerance, memo, len(copies)
        values, masses = np.zeros((2, max(len(laws.atoms), 1), size))
        for row, (value, mass) in enumerate(laws.atoms):
            values[row], masses[row] = np.where(mass > 0, value, 0.0), mass
        parts = [part._replace(weight=np.broadcast_to(part.weight, size)) for part in laws.parts]
        scores, score_weights = hermite(_NODES)
        places = [np.where(part.mass > 0, part.shift + part.scale * part.quantiles(scores, size), 0) for part in parts]
        origin = _origins(values, masses, parts, places)
        self.offset = math.fsum((copies * origin)[origin != 0].tolist())
        values = add(values, -origin) if origin.any() else values
        parts = [part._replace(shift=add(part.shift, -origin)) for part in parts]
        self.support = _support(values, masses, parts, copies)

        zero, masses = (masses * (values == 0)).sum(axis=0), masses * (values != 0)
        points = np.vstack([values, *(own - origin for own in places)])
        chances = np.vstack([masses, *(np.outer(score_weights, part.mass) for part in parts)])
        sizes = Sizes(
            copies, chances.sum(axis=0), *(np.einsum("kn,kn->n", chances, own) for own in (points, points**2))
        )
        order, starts, self.error = pools_of(sizes, masses.max(axis=0), 2 * tolerance)
        labels = np.empty(size, dtype=np.intp)
        labels[order] = np.arange(len(starts)).repeat(np.diff(starts, append=size))
        self.copies = np.bincount(labels, copies)
        share = copies / self.copies[labels]
        self.zero = np.bincount(labels, share * zero)
        #: What pooling has added to the variance.
        self.excess = float(copies @ np.square(sizes.mean - np.bincount(labels, share * sizes.mean)[labels]))
        row, place = (masses > 0).nonzero()
        rising = values[row, place].argsort()
        row, place = row[rising], place[rising]
        #: The point masses other than 0 in rising order, in which they are spread fastest, and the factor of each.
        self.values, self.owners = values[row, place], labels[place].astype(np.int16)
        self.on_atoms = self.by_factor(masses := masses[row, place] * share[place])
        self.shapes: list[Shape] = []
        self.weights = np.zeros((len(self.copies), 0))
        parts = [part._replace(weight=part.weight * share) for part in parts]
        present = [(part.take(kept), labels[kept]) for part in parts if (kept := part.mass > 0).any()]
        kinds = [kinds_of(part) for part, _ in present]
        if sum(len(first) for first, _ in kinds) <= _MOST_SHAPES:
            self._share_shapes(present, kinds, sizes.variance)
        else:
            self._mix_pools(parts, np.split(order, starts[1:]))
        #: For one draw of each factor, the chance that it is not 0, and the log of the chance that it is. A floor keeps
        #: what follows finite where a draw is never 0.
        self.chance = self.on_atoms + self.weights.sum(axis=1)
        self.log_zero = np.where(self.chance < 0.5, np.log1p(-self.chance), np.log(np.maximum(self.zero, 1e-300)))
        #: The mean number of terms that are not 0, and each point mass's share of those.
        self.claims = float(self.copies @ self.chance)
        self.shares = masses * (self.copies / self.claims)[self.owners]

    @property
    def masses(self) -> Array:
        """In one draw of their factor. Hundreds of rows may hold a long list, so these are not kept."""
        return self.shares * (self.claims / self.copies)[self.owners]

    def by_factor(self, numbers: Array) -> Array:
        """The sums of numbers that go with the point masses."""
        return np.bincount(self.owners, numbers, len(self.copies)).astype(float)

    def atoms(self, values: Array) -> list[tuple[Array, Array]]:
        """For each factor, these values of its point masses, and their shares of its mass on them."""
        order, ends = self.owners.argsort(kind="stable"), np.bincount(self.owners, minlength=len(self.copies)).cumsum()
        values, shares = values[order], (self.masses / self.on_atoms[self.owners])[order]
        return [(values[start:end], shares[start:end]) for start, end in pairwise([0, *ends.tolist()])]

    def _share_shapes(
        self, parts: list[tuple[ContinuousPart, Array]], kinds: list[tuple[Array, Array]], variance: float
    ) -> None:
        """Entries that differ only by a scale share one law, which is transformed at fewer scales than they have."""
        columns, blur = [self.weights], 0.0
        for (part, labels), (first, kind) in zip(parts, kinds, strict=True):
            scales, masses = np.broadcast_to(np.abs(part.scale), len(kind)), part.mass
            groups = np.split(kind.argsort(kind="stable"), np.bincount(kind).cumsum()[:-1])
            for example, own in zip(first, groups, strict=True):
                law = unit_law(part.take(example), self._memo)
                lower, median, upper = law.sketch.at_score(np.array([-1.0, 0.0, 1.0]))
                # A narrow law shows a change of scale sooner.
                narrowness = np.clip((upper - lower) / max(abs(median), 1e-300), 0.05, 1.0)
                kept, below, above, share = shared_scales(scales[own], 2 * narrowness * math.sqrt(self._tolerance))
                weights = np.zeros((len(self.copies), len(kept)))
                np.add.at(weights, (labels[own], below), masses[own] * (1 - share))
                np.add.at(weights, (labels[own], above), masses[own] * share)
                moved = share * (1 - share) * np.square(kept[above] - kept[below])
                blur += (median**2 + (upper - lower) ** 2) * (moved @ (masses[own] * self.copies[labels[own]]))
                self.shapes.append(Shape(law, kept))
                columns.append(weights)
        self.weights = np.hstack(columns)
        self.error += blur / variance / 2 if blur else 0.0

    def _mix_pools(self, parts: list[ContinuousPart], members: list[Array]) -> None:
        masses, errors = np.zeros(len(members)), [0.0]
        claims = float(self.copies @ (1 - self.zero))
        for pool, own in enumerate(members):
            laws = EntryLaws([], [part.take(own) for part in parts])
            if mass := float(sum(part.mass.sum() for part in laws.parts)):
                # The pools' errors are unrelated, so each is judged by its own claims and its share of the variance.
                own_claims = mass * self.copies[pool]
                weight = math.sqrt(min(4 * own_claims / claims, 1.0))
                law, error = mixed(laws, np.full(len(own), 1 / mass), self._tolerance / weight, own_claims)
                self.shapes.append(Shape(Severity(law, movable=False), np.ones(1)))
                masses[pool] = mass
                errors.append(weight * error)
        self.weights = np.diag(masses)[:, masses > 0]
        self.error += max(errors)

    @lazy
    def moments(self) -> tuple[float, float]:
        """The mean and the variance of the sum without its offset."""
        mean, square = (self.by_factor(self.masses * self.values**power) for power in (1, 2))
        if self.shapes:
            own = [(shape.scales, *shape.law.distribution.moments) for shape in self.shapes]
            means = np.concatenate([scales * first for scales, first, _ in own])
            squares = np.concatenate([scales**2 * (first * first + spread) for scales, first, spread in own])
            if not np.isfinite(squares).all():
                total = float(self.copies @ mean + self.copies @ self.weights @ means)
                return total, math.nan if math.isnan(total) else math.inf
            mean, square = mean + self.weights @ means, square + self.weights @ squares
        return float(self.copies @ mean), max(float(self.copies @ (square - mean**2)) - self.excess, 0.0)


def _origins(values: Array, masses: Array, parts: list[ContinuousPart], places: list[Array]) -> Array:
    """What each entry is measured from, so that it is 0 as often as may be, or else small."""
    if not parts and not values[0].any() and masses[0].min() >= 0.5:
        return values[0]
    heaviest = masses.argmax(axis=0), np.arange(values.shape[1])
    if not parts:
        return values[heaviest]
    # Lattices are finest next to 0, which is the place for a density's sharp lower end.
    largest = np.array([part.mass for part in parts]).argmax(axis=0), heaviest[1]
    low = np.array([np.broadcast_to(part.ends[0], values.shape[1]) for part in parts])[largest]
    _, lower, median, upper, _ = np.sort(np.array(places).transpose(0, 2, 1)[largest]).T
    unmarked = np.where(median - low <= upper - lower, low, median)
    can_vanish = (masses * (values == 0)).sum(axis=0) > _NOTABLE_ATOM
    return np.where(can_vanish, 0.0, np.where(masses[heaviest] > _NOTABLE_ATOM, values[heaviest], unmarked))


def _support(values: Array, masses: Array, parts: list[ContinuousPart], copies: Array) -> tuple[float, float]:
    def bound(side: int, pick: Any, otherwise: float) -> float:
        ends = [np.where(part.mass > 0, part.ends[side], otherwise) for part in parts]
        return float(copies @ pick(np.vstack([np.where(masses > 0, values, otherwise), *ends]), axis=0))

    return bound(0, np.min, np.inf), bound(1, np.max, -np.inf)
