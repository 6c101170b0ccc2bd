"""The terms of a compound sum that no lattice can hold, and that have formulas instead.

With q the chance of a zero claim, A the other point masses and C the continuous part, the total's transform is
G(q + A + C). Its terms in A**k are point masses, and those in A**k * C inherit every jump of C's density. Both kinds
are listed up to some order k, evaluated exactly, and left out of the lattice, which holds only the smoother rest.
"""

from __future__ import annotations

from bisect import bisect_right
from itertools import accumulate

import numpy as np

from pyddbp._aggregate.atoms import Atoms
from pyddbp._aggregate.claim_counts import Counts
from pyddbp._aggregate.severity import Severity, Transforms
from pyddbp._kernels import generating
from pyddbp._lazy import lazy
from pyddbp._rounding import add, distinct, merge
from pyddbp._types import Array

#: Each order costs a convolution, and a pass over every spectrum. With more claims than this the atoms are slight.
_MAX_ORDER = 1024
#: Limits on the sums formed for one order, on the atoms of all orders, and on those times the number of orders.
_MAX_PAIRS = 200_000
_MAX_ATOMS = 60_000
_MAX_CELLS = 2_000_000
#: The most shifted copies of the continuous part.
_MAX_COPIES = 64
#: Pairs of a copy and a point that are read at once.
_PAIRS_AT_ONCE = 2**15
#: Terms lighter than this give no breaks.
_NOTABLE = 1e-7
#: The sum of no claims.
_NO_CLAIMS = np.zeros(1), np.ones(1)


def _convolution_powers(values: Array, masses: Array, highest: int) -> list[tuple[Array, Array]]:
    powers, listed = [_NO_CLAIMS], 1
    while len(powers) <= highest:
        places, shares = powers[-1]
        too_many = len(places) * len(values) > _MAX_PAIRS or listed > min(_MAX_ATOMS, _MAX_CELLS // len(powers))
        if too_many and len(powers) > 1:
            break
        sums = add(places[:, None], values) if values[0] < 0 else np.add.outer(places, values)
        powers.append(merge(sums.ravel(), np.outer(shares, masses).ravel()))
        listed += len(powers[-1][0])
    return powers


def _highest_order(severity: Severity, counts: Counts, slight: float) -> int:
    """The most claims on atoms that a term with more than a slight mass may have."""
    atom, continuous = severity.atom_mass, severity.continuous_mass
    if continuous:
        arguments = np.arange(len(counts)), np.array(severity.zero_mass + atom), np.array(-continuous)
        available = np.maximum(counts.log_pgf(*arguments), counts.log_slope(*arguments) + np.log(continuous))
        if not available.max() > np.log(slight):
            return 0
    if len(severity.atom_values) ** 2 > _MAX_PAIRS:
        return min(1, _MAX_CELLS // len(counts))
    ends = counts.mean * atom + 40 * np.sqrt(counts.variance * atom + counts.mean * atom) + 40
    return int(min(np.minimum(counts.most, ends).max(), _MAX_ORDER, _MAX_CELLS // len(counts)))


def _needed_powers(severity: Severity, first: int, last: int) -> list[tuple[Array, Array]]:
    """The sums of up to as many atoms as are needed and affordable; of none, if no needed order is affordable."""
    if last < 1:
        return [_NO_CLAIMS]
    powers = _convolution_powers(severity.atom_values, severity.atom_masses / severity.atom_mass, last)
    return powers if first < len(powers) else powers[:1]


def _gather(powers: list[tuple[Array, Array]], weights: Array) -> Atoms:
    if len(powers) == 1:
        return Atoms(powers[0][0], powers[0][1][None], weights)
    values, position = distinct(np.concatenate([places for places, _ in powers]))
    shapes = np.zeros((len(powers), len(values)))
    order = np.repeat(np.arange(len(powers)), [len(places) for places, _ in powers])
    np.add.at(shapes, (order, position), np.concatenate([shares for _, shares in powers]))
    return Atoms(values, shapes, weights)


class ExactTerms:
    """Point masses, and shifted copies of the continuous part. Those with only a `slight` mass are of no account."""

    def __init__(self, severity: Severity, counts: Counts, list_atoms: bool, slight: float) -> None:
        self._severity, self._counts, self._slight = severity, counts, slight
        zero, atom, continuous = severity.zero_mass, severity.atom_mass, severity.continuous_mass
        highest = _highest_order(severity, counts, slight) if atom > 0 and list_atoms else 0
        logs = counts.log_taylor(zero, -atom - continuous, highest + 2)
        terms = np.empty((2, len(counts), highest + 1))
        self._powers = powers = _needed_powers(severity, *generating.term_masses(logs, atom, continuous, slight, terms))
        copied = bisect_right(list(accumulate([len(places) for places, _ in powers])), _MAX_COPIES)
        self._pure, self._mixed = terms[0, :, : len(powers)].copy(), terms[1, :, :copied].copy()
        complete = min(copied + 1, len(powers) if atom else 2, 2) if continuous else len(powers)
        #: The mass that is left to the lattice (`rest`), and the chance that some claim is not 0 (`active`).
        self.rest, self.active = np.empty(len(counts)), np.empty(len(counts))
        #: Over all rows: the greatest ratio of those two, and the greatest mass on atoms.
        self.rest_share, self._has_copies, self.most_on_atoms = generating.rest_masses(
            logs, self._pure, self._mixed, counts.most, complete, slight, self.rest, self.active
        )

    @property
    def idle(self) -> Array:
        """The chance that every claim is 0."""
        return self._pure[:, 0]

    @lazy
    def atoms(self) -> Atoms:
        return _gather(self._powers, self._pure)

    @lazy
    def _copies(self) -> tuple[Array, Array]:
        """The places of the shifted continuous parts, and each row's weights."""
        copies = _gather(self._powers[: self._mixed.shape[1]], self._mixed)
        return copies.values, self._mixed.dot(copies.shapes)

    def diffuse(self, row: Array, x: Array, with_density: bool) -> Array:
        """The copies' mass up to each x, their mass above it, and their density."""
        found, severity = np.zeros((3, len(x))), self._severity
        if not (self._has_copies and len(x)):
            return found
        places, weights = self._copies
        wanted = self._slight * self.active < weights.T
        for first in range(0, len(places), width := max(_PAIRS_AT_ONCE // len(x), 1)):
            copy, point = wanted[first : first + width].take(row, axis=1).nonzero()
            if point.size:
                copy += first
                read = severity.distribution.diffuse(x[point] - places[copy], with_density)
                read *= weights[row[point], copy] / severity.continuous_mass
                found += [np.bincount(point, figure, len(x)) for figure in read]
        return found

    def breaks(self) -> Array:
        """Where the heaviest copies' densities jump, and then where those of two and three claims bend."""
        ends = self._severity.distribution.breaks()
        if not ends.size:
            return ends
        found = [ends[:0]]
        if self._has_copies:
            places, weights = self._copies[0], self._copies[1].max(axis=0)
            heaviest = (-weights).argsort(kind="stable")[:12]
            found.append(np.add.outer(places[heaviest[weights[heaviest] > _NOTABLE]], ends).ravel())
        if np.count_nonzero(ends):
            severity, sums = self._severity, ends[:4]
            logs = self._counts.log_taylor(severity.zero_mass, severity.zero_mass - 1, 4).max(axis=0)
            for claims in (2, 3):
                sums = np.unique(np.add.outer(sums, ends[:4]))
                if logs[claims] + claims * np.log(severity.continuous_mass) > np.log(_NOTABLE):
                    found.append(sums)
        return np.concatenate(found)

    def remove(
        self, spectra: Array, lost: Array, row: Array, which: Array, log_scale: Array, claims: Transforms, grids: Array
    ) -> None:
        """Take the terms out of `spectra`, which are divided by exp(log_scale), and out of the mass `lost` to cuts."""
        severity = self._severity
        # Where no term holds an atom, their transform has no weight, and any will do.
        atoms = claims
        if severity.atom_mass and (severity.continuous_mass or self._pure.shape[1] > 1):
            atoms = severity.atom_transforms(grids, 2 * (spectra.shape[1] - 1))
        generating.remove_terms(
            spectra.view(float),
            lost,
            row,
            which,
            log_scale,
            self._pure,
            self._mixed,
            (claims.values.view(float), claims.weights),
            (atoms.values.view(float), atoms.weights),
            (severity.zero_mass, severity.atom_mass, severity.continuous_mass),
        )
