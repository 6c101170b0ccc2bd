"""Put entries that are nearly alike in one pool, whose members then count as like draws from their mixture.

With u = transform - 1 for each entry, that changes the log of the sum's transform by half the sum of the squares of
u - mean(u) in each pool, and by nothing of the first order. An entry's u is told by its mean, its mean square and its
chance of being anything but 0, so pools are halved until the scatter of those is small.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyddbp._aggregate.repeats import repeats
from pyddbp._types import Array

#: So few entries are as quick to transform one by one, which is exact.
_FEW_ENTRIES = 48
#: Each pool costs a transform on every lattice. What this many cannot resolve is counted as error.
_MOST_POOLS = 400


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
    #: Each entry's pool.
    labels: Array
    error: float


def _features(sizes: Sizes) -> Array:
    """Rows that differ between two entries about as their u do, at the frequencies that shape the sum."""
    copies, chance, mean, square = sizes
    claims, deviation = copies @ chance, max(np.sqrt(sizes.variance), 1e-300)
    # A few giants may make most of the variance. The body is then as wide as the others make it.
    claim_square, width = square / np.maximum(chance, 1e-300), deviation
    for _ in range(3):
        width = min(np.sqrt(copies @ (square / (1 + claim_square / (9 * width**2))) / min(claims, 1)), deviation)
    damping = 1 / (1 + claim_square / (9 * width**2))
    # The chances matter while there is a point mass at 0 that is not too small to be held to rtol.
    visible = min(1.0, 30 * np.exp(-claims / 2)) * (claims < 20) / np.sqrt(min(10 * claims, 1))
    first = mean * np.maximum(np.sqrt(damping) / width, 1 / deviation)
    return np.nan_to_num([first, square * damping / width**2 / 2, chance * visible])


def pools_of(sizes: Sizes, tolerance: float) -> Pools:
    copies, size = sizes.copies, len(sizes.copies)
    if size <= _FEW_ENTRIES:
        return Pools(np.arange(size), 0.0)
    features = _features(sizes)
    # Even bands of the mean, eight times as wide as would do, save the first halvings.
    first, labels = repeats([np.floor(features[0] / (8 * np.sqrt(12 * tolerance / copies.sum())) + 0.5)], size)
    labels, count = (labels, len(first)) if len(first) < _MOST_POOLS / 4 else (0 * labels, 1)
    while True:
        members = np.bincount(labels, copies, count)
        offsets = np.array([own - (np.bincount(labels, copies * own, count) / members)[labels] for own in features])
        scatter = np.array([np.bincount(labels, copies * own * own, count) for own in offsets])
        each = scatter.sum(axis=0)
        if each.sum() <= tolerance or count >= _MOST_POOLS:
            return Pools(labels, float(each.sum()))
        # Halving the pools that hold most of the scatter keeps their number near the least.
        halved = each >= min(each.mean(), each.max() / 2)
        moves = halved[labels] & (offsets[scatter.argmax(axis=0)[labels], np.arange(size)] > 0)
        labels = 2 * labels + moves
        taken = np.bincount(labels) > 0
        if taken.sum() == count:
            return Pools(labels // 2, float(each.sum()))
        labels, count = (taken.cumsum() - 1)[labels], int(taken.sum())
