"""Put entries that are nearly alike in one pool, whose members then count as like draws from their mixture.

With u = transform - 1 for each entry, that changes the log of the sum's transform by half the sum of the squares of
u - mean(u) in each pool, and by nothing of the first order. An entry's u is told by its mean, its mean square and its
chances of being anything but 0 and of being small, so pools are halved until the scatter of those is small.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyddbp._kernels.pooling import halve
from pyddbp._types import Array

#: So few entries are as quick to transform one by one, which is exact.
_FEW_ENTRIES = 48
#: Each pool costs a transform on every lattice. What this many cannot resolve is counted as error.
_MOST_POOLS = 700
#: A scatter e changes a tail of 1e-4 by e * t**2 / 2, at a tilt of t deviations. That is 3.7 for a normal, and up to 9
#: on the short side of a skew total; and a small probability is allowed ten times rtol.
_LEVERAGE = 4.0
#: The least probability that is held to a relative error is allowed a thousandth of rtol.
_NOTABLE_PAIR = 2e-3


class Sizes(NamedTuple):
    """For each distinct entry: how many are like it, the chance that it is not 0, its mean and its mean square."""

    copies: Array
    chance: Array
    mean: Array
    square: Array

    @property
    def variance(self) -> float:
        return float(self.copies @ np.maximum(self.square - self.mean**2, 0))


class Pools(NamedTuple):
    #: The entries pool by pool, and where each pool starts among them.
    order: Array
    starts: Array
    error: float


def _features(sizes: Sizes) -> tuple[Array, ...]:
    """Numbers that differ between two entries about as their u do, at the frequencies that shape the sum."""
    copies, chance, mean, square = sizes
    claims, deviation = copies @ chance, max(np.sqrt(sizes.variance), 1e-100)
    # A few giants may make most of the variance. The body is then as wide as the others make it.
    if not claims:
        return mean, square, chance, chance
    claim_square, width = square / np.maximum(chance, 1e-300), deviation
    for _ in range(3):
        width = min(
            np.sqrt(copies @ (square / (1 + claim_square / (9 * width**2))) / min(claims, 1)) + 1e-100, deviation
        )
    damping = 1 / (1 + claim_square / (9 * width**2))
    # The chances matter while there is a point mass at 0 that is not too small to be held to rtol.
    visible = np.clip(np.exp(-claims / 2), min(0.2, 20 * np.exp(-claims / 2)), 1) / np.sqrt(min(10 * claims, 1))
    # Totals near that point mass are made of small claims, which the mean and the square do not tell apart.
    small = np.exp(-4 * np.sqrt(claim_square) * claims / (copies @ np.sqrt(square * chance)))
    first = mean * np.maximum(np.sqrt(damping) / width, 1 / deviation)
    return first, square * damping / (2 * width**2), chance * visible, chance * small * visible


def pools_of(sizes: Sizes, on_atoms: Array, tolerance: float) -> Pools:
    """`on_atoms` is each entry's chance of its heaviest point mass but 0."""
    if (size := len(sizes.copies)) <= _FEW_ENTRIES:
        return Pools(np.arange(size), np.arange(size), 0.0)
    table = np.column_stack([*_features(sizes), sizes.copies])
    # In a pool an entry can occur twice. Where that would make a point mass of note, it is set far apart from the rest.
    twice = sizes.copies * on_atoms**2 * np.exp(-sizes.copies @ sizes.chance)
    apart = np.flatnonzero(twice > _NOTABLE_PAIR * tolerance)
    table[apart, 0] += 1 + np.arange(len(apart))
    order, starts, scatter = halve(table, tolerance / _LEVERAGE, _MOST_POOLS)
    return Pools(order, starts, _LEVERAGE * scatter)
