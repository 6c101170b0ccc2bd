"""What every kind of law offers: a batch of distributions, one for each row, that share their work."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from pyddbp._aggregate.atoms import Atoms, lattice_step
from pyddbp._aggregate.fields import DENSITY
from pyddbp._aggregate.piecewise_law import PiecewiseLaw
from pyddbp._laws.masses import mixed_moments
from pyddbp._lazy import lazy
from pyddbp._rounding import add
from pyddbp._types import Array


class Accuracy(NamedTuple):
    #: The relative error to aim for in a tail probability.
    tolerance: float
    #: Keep relative accuracy in tails far below rounding.
    deep: bool = False
    with_density: bool = False
    #: The tolerance is for the density, and the tails are not wanted.
    pointwise: bool = False
    #: The most lattice points that a batch may keep for later calls.
    kept_points: int = 2**22
    threads: int = 1
    #: The factor by which all tolerances are raised, for a law that is a small part of a mixture.
    leniency: float = 1.0


class Batch(ABC):
    """Each distribution is its `atoms` and a diffuse rest."""

    size: int
    #: Positive if all values are multiples of it.
    step = 0.0
    #: The greatest estimate, so far, of the relative error in anything returned.
    error = 0.0
    #: The lattice points computed so far.
    lattice_points = 0

    @property
    @abstractmethod
    def atoms(self) -> Atoms: ...

    @property
    def core(self) -> Batch:
        """The batch that keeps its lattices, which only one thread may read at a time."""
        return self

    def most_on_atoms(self) -> float:
        """A bound on the mass that any row has on its atoms."""
        return 1.0

    def short_lattice(self) -> Array | None:
        """Every value that any row may take, if those are few multiples of the step that `atoms` leave out."""
        return None

    @abstractmethod
    def diffuse(self, row: Array, x: Array, accuracy: Accuracy) -> Array:
        """For pairs of a row and a point: the diffuse mass up to the point, that above it, and the density.

        With a `step`, the mass at the point stands for the density. Either may be left 0 unless it is asked for.
        """

    @abstractmethod
    def guide(self, scores: Array) -> Array:
        """Rough quantiles at normal scores, with shape [rows, scores]."""

    @abstractmethod
    def support(self) -> tuple[Array, Array]:
        """Bounds on each row's values."""

    def moments(self) -> tuple[Array, Array] | None:
        return None

    @abstractmethod
    def breaks(self) -> Array:
        """Places where a density jumps or bends."""


class SingleBatch(Batch):
    """One distribution with formulas."""

    size = 1

    def __init__(self, distribution: PiecewiseLaw) -> None:
        self.distribution = distribution
        self.step = distribution.step

    @lazy
    def atoms(self) -> Atoms:
        return Atoms(self.distribution.values, self.distribution.masses[None], np.ones((1, 1)))

    def diffuse(self, row: Array, x: Array, accuracy: Accuracy) -> Array:
        return self.distribution.diffuse(x, accuracy.with_density)

    def guide(self, scores: Array) -> Array:
        if len(self.distribution.pieces) == 1 and not self.distribution.values.size:
            return self.distribution.pieces[0][1].at_score(scores)[None]
        return self.distribution.sketch.at_score(scores)[None]

    def support(self) -> tuple[Array, Array]:
        low, high = self.distribution.support
        return np.array([low]), np.array([high])

    def moments(self) -> tuple[Array, Array]:
        mean, variance = self.distribution.moments
        return np.array([mean]), np.array([variance])

    def breaks(self) -> Array:
        return self.distribution.breaks()


class MixedBatch(Batch):
    """One distribution: the mixture of another batch's rows."""

    size = 1

    def __init__(self, parts: Batch, weights: Array) -> None:
        self._parts, self._weights = parts, weights
        self.step = parts.step

    @lazy
    def atoms(self) -> Atoms:
        atoms = self._parts.atoms
        return Atoms(atoms.values, (self._weights @ atoms.weights @ atoms.shapes)[None], np.ones((1, 1)))

    def short_lattice(self) -> Array | None:
        return self._parts.short_lattice()

    def diffuse(self, row: Array, x: Array, accuracy: Accuracy) -> Array:
        size = self._parts.size
        found = self._parts.diffuse(np.repeat(np.arange(size), len(x)), np.tile(x, size), accuracy)
        self.error = self._parts.error
        return self._weights @ found.reshape(3, size, len(x))

    def guide(self, scores: Array) -> Array:
        edges = np.linspace(-15, 15, 121)
        places = self._parts.guide(0.5 * (edges[1:] + edges[:-1]))
        masses = np.outer(self._weights, np.exp(-0.125 * (edges[1:] + edges[:-1]) ** 2))
        return PiecewiseLaw.discrete(places.ravel(), masses.ravel() / masses.sum()).sketch.at_score(scores)[None]

    def support(self) -> tuple[Array, Array]:
        low, high = self._parts.support()
        return low.min(keepdims=True), high.max(keepdims=True)

    def moments(self) -> tuple[Array, Array] | None:
        moments = self._parts.moments()
        if moments is None:
            return None
        mean, variance = mixed_moments(self._weights, *moments)
        return np.array([mean]), np.array([variance])

    def breaks(self) -> Array:
        return self._parts.breaks()


class ScaledBatch(Batch):
    """Rows of another batch, each times a positive factor. That batch has no step, and no atom but at 0."""

    def __init__(self, base: Batch, rows: Array, factors: Array) -> None:
        self._base, self._rows, self._factors = base, rows, factors
        self.size, self.lattice_points = len(rows), base.lattice_points

    @lazy
    def atoms(self) -> Atoms:
        atoms = self._base.atoms
        return Atoms(atoms.values, atoms.shapes, atoms.weights[self._rows])

    @property
    def core(self) -> Batch:
        return self._base

    def most_on_atoms(self) -> float:
        return self._base.most_on_atoms()

    def diffuse(self, row: Array, x: Array, accuracy: Accuracy) -> Array:
        factors = self._factors[row]
        found = self._base.diffuse(self._rows[row], x / factors, accuracy)
        found[2] /= factors
        self.error, self.lattice_points = self._base.error, self._base.lattice_points
        return found

    def guide(self, scores: Array) -> Array:
        return self._base.guide(scores)[self._rows] * self._factors[:, None]

    def support(self) -> tuple[Array, Array]:
        low, high = self._base.support()
        return low[self._rows] * self._factors, high[self._rows] * self._factors

    def moments(self) -> tuple[Array, Array] | None:
        moments = self._base.moments()
        return moments and (moments[0][self._rows] * self._factors, moments[1][self._rows] * self._factors**2)

    def breaks(self) -> Array:
        return np.outer(self._base.breaks(), np.unique(self._factors)).ravel()


class ShiftedBatch(Batch):
    """Rows of another batch, each plus a number. With several rows its atoms count as diffuse, and must be light."""

    def __init__(self, base: Batch, rows: Array, shifts: Array) -> None:
        self._base, self._rows, self._shifts = base, rows, shifts
        self.size, self.error = len(rows), base.error
        self.step = lattice_step(np.append(shifts, base.step)) if base.step and self.size == 1 else 0.0

    @lazy
    def atoms(self) -> Atoms:
        atoms = self._base.atoms
        return Atoms(add(atoms.values, self._shifts[0]), atoms.shapes, atoms.weights[self._rows] * (self.size == 1))

    @property
    def core(self) -> Batch:
        return self._base.core

    def most_on_atoms(self) -> float:
        return self._base.most_on_atoms() * (self.size == 1)

    def short_lattice(self) -> Array | None:
        return None if (places := self._base.short_lattice()) is None else add(places, self._shifts[0])

    def diffuse(self, row: Array, x: Array, accuracy: Accuracy) -> Array:
        row, x = self._rows[row], add(x, -self._shifts[0]) if self.size == 1 else x - self._shifts[row]
        found = self._base.diffuse(row, x, accuracy)
        if self.size > 1:
            found[:DENSITY] += self._base.atoms.paired_tails(row, x)
        self.error, self.lattice_points = self._base.error, self._base.lattice_points
        return found

    def guide(self, scores: Array) -> Array:
        return self._base.guide(scores)[self._rows] + self._shifts[:, None]

    def support(self) -> tuple[Array, Array]:
        low, high = self._base.support()
        return add(low[self._rows], self._shifts), add(high[self._rows], self._shifts)

    def moments(self) -> tuple[Array, Array] | None:
        moments = self._base.moments()
        return moments and (moments[0][self._rows] + self._shifts, moments[1][self._rows])

    def breaks(self) -> Array:
        return self._base.breaks() + self._shifts[0] if self.size == 1 else np.empty(0)
