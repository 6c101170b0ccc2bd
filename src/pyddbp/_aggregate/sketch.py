"""A few hundred point masses that stand for a distribution in bounds and rough quantiles."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from pyddbp._kernels import sketch
from pyddbp._types import Array

#: As many as the panels of a density have edges, so that bounds cost the same for both.
_MAX_ATOMS = 200


def binned(values: Array, masses: Array, most: int = _MAX_ATOMS) -> tuple[Array, Array]:
    """Sorted point masses, with fewer of them if there are many. The mean is kept."""
    if len(values) <= most:
        return values, masses
    found = np.empty((2, most))
    count = sketch.thin(values, masses, found)
    return found[0, :count], found[1, :count]


class Sketch:
    """Each cell's mass goes to its two edges and keeps its mean, so no convex function's mean is understated."""

    def __init__(self, table: Array) -> None:
        #: In the form that the kernels take.
        self.table = table

    @property
    def places(self) -> Array:
        return self.table[:, 0]

    @property
    def masses(self) -> Array:
        return self.table[:, 1]

    @classmethod
    def of(cls, parts: Sequence[tuple[Array, Array]]) -> Sketch:
        """Each part is sorted places, and their masses."""
        places, masses = parts[0]
        if len(parts) > 1:
            places, masses = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
            order = places.argsort(kind="stable")
            places, masses = places[order], masses[order]
        table = np.empty((len(places), 4))
        return cls(table[: sketch.cumulate(places, masses, table)])

    def moved(self, origin: float, unit: float) -> Sketch:
        """The same masses, with places counted in `unit`s from `origin`."""
        table = self.table.copy()
        table[:, 0] = (self.places - origin) / unit
        return Sketch(table)

    def cuts(self, chance: float) -> tuple[float, float]:
        """The greatest place with no more than this chance below it, and the least with no more above it."""
        return sketch.cuts(self.table, chance)

    def lower(self, chance: float) -> float:
        return sketch.cuts(self.table, chance)[0]

    def at_tails(self, below: Array, above: Array) -> Array:
        """A continuous quantile function, read from the smaller of two complementary chances."""
        found = np.empty(below.size)
        sketch.quantiles(self.table, below.ravel(), above.ravel(), found)
        return found.reshape(below.shape)

    def at_score(self, scores: Array) -> Array:
        return self.at_tails(ndtr(scores), ndtr(-scores))
