"""Point masses: finding their lattice, and holding them for many rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyddbp._kernels.grouping import common_divisor
from pyddbp._lazy import lazy
from pyddbp._rounding import count_below, count_up_to
from pyddbp._types import Array

#: Fractions are a lattice only up to this many steps. Data with many decimals are better taken as real numbers.
_MAX_FRACTIONAL_STEPS = 1e7
#: Up to here a float has bits to spare, so that a remainder of 0 means a multiple.
_LARGEST_WHOLE = 2.0**50


def lattice_step(values: Array) -> float:
    """The greatest step of which all values are multiples, or 0. It is 1 if they are all 0."""
    if not np.count_nonzero(values):
        return 1.0
    sizes = np.abs(values)
    largest = float(np.maximum.reduce(sizes))
    if largest < _LARGEST_WHOLE and (step := common_divisor(values, 1.0, 0.0, np.inf)):
        return step
    for unit, parts in ((1.0, 1e6), (float(np.minimum.reduce(sizes[sizes > 0])), 2520.0)):
        if largest * (parts / unit) < _LARGEST_WHOLE and (
            step := common_divisor(values, parts / unit, 1e-14, _MAX_FRACTIONAL_STEPS)
        ):
            return step * unit / parts
    return 0.0


@dataclass(frozen=True)
class Atoms:
    """Point masses at shared sorted `values`. Row r has the masses `weights[r] @ shapes`."""

    values: Array
    shapes: Array
    weights: Array

    @lazy
    def _sums(self) -> Array:
        sums = np.zeros((2, len(self.values) + 1, len(self.shapes)))
        np.add.accumulate(self.shapes.T, out=sums[0, 1:])
        np.add.accumulate(self.shapes.T[::-1], out=sums[1, -2::-1])
        return sums

    def without(self, positions: Array) -> Atoms:
        kept = np.ones(len(self.values), dtype=bool)
        kept[positions] = False
        return Atoms(self.values[kept], self.shapes[:, kept], self.weights)

    def tails(self, x: Array) -> Array:
        """The mass up to each x and above it, with shape [2, rows, points]."""
        return self.weights @ self._sums[:, count_up_to(self.values, x)].transpose(0, 2, 1)

    def paired_tails(self, row: Array, x: Array) -> Array:
        """The same for pairs of a row and a point, with shape [2, pairs]."""
        position = count_up_to(self.values, x)
        if len(self.weights) * len(self.values) <= len(x):
            return (self._sums @ self.weights.T)[:, position, row]
        return np.einsum("spk,pk->sp", self._sums[:, position], self.weights[row])

    def at(self, x: Array) -> Array:
        """The mass at each x, with shape [rows, points]."""
        masses = np.zeros((len(self.weights), len(x)))
        position = count_below(self.values, x)
        hit = count_up_to(self.values, x) > position
        masses[:, hit] = self.weights @ self.shapes[:, position[hit]]
        return masses
