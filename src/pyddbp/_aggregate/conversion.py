"""Turn families, solved forms and aggregates into distributions that further operations can work on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyddbp._aggregate.batch import Accuracy, Batch
from pyddbp._aggregate.pieces import FamilyPiece, Piece, Smeared, TruncatedPiece
from pyddbp._aggregate.piecewise_law import InvalidError, PiecewiseLaw
from pyddbp._laws.families.smoothed import SmoothedFamily
from pyddbp._laws.family import Family
from pyddbp._laws.inversion import quantiles, spanning_grid
from pyddbp._laws.masses import masses_between
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

#: The most lattice points to list one by one.
MAX_LISTED = 2**20
#: Of a distribution on more points than that, this many are listed.
LISTED_HEAD = 2**14
#: The normal scores between which lattice points are listed: the first that is affordable.
_REACHES = (14.5, 8.0)


def _listed(piece: Piece, step: float) -> PiecewiseLaw:
    """A distribution on the multiples of `step`. What is too wide to list gets a density."""
    for reach in _REACHES:
        first, last = np.rint(piece.at_score(np.array([-reach, reach])) / step)
        if last - first < MAX_LISTED / 8:
            break
    rest = PiecewiseLaw.mixture([])
    if not last - first < MAX_LISTED:
        first = np.rint(piece.at_score(np.array([-5.0]))[0] / step)
        last = first + LISTED_HEAD
        smeared = Smeared(piece, step)
        parts = (
            TruncatedPiece(smeared, -np.inf, (first - 0.5) * step),
            TruncatedPiece(smeared, (last + 0.5) * step, np.inf),
        )
        rest = replace(rest, pieces=tuple((part.mass, part) for part in parts if part.mass > 0))
    below, above = piece.tails((np.arange(first, last + 2) - 0.5) * step)
    masses = masses_between(below, above)
    return replace(PiecewiseLaw.discrete(np.arange(first, last + 1) * step, masses), pieces=rest.pieces)


def from_family(family: Family, parameters: Sequence[float]) -> PiecewiseLaw:
    given = [np.float64(value) for value in parameters]
    if not family.valid(*given):
        raise InvalidError
    if family.points is not None:
        return PiecewiseLaw.discrete(family.points, family.point_masses(*given))
    piece = FamilyPiece(family, parameters)
    return _listed(piece, 1.0) if family.discrete else PiecewiseLaw.continuous(piece)


def from_marginal(marginal: Marginal) -> PiecewiseLaw:
    values, masses, weight, rest = marginal._parts()
    atoms = PiecewiseLaw.discrete(values, masses)
    if rest is None:
        return atoms
    curve = rest._numeric("parts")
    piece, step = FamilyPiece(SmoothedFamily(curve), ()), curve.step
    return PiecewiseLaw.mixture(
        [(1.0, atoms), (weight, _listed(piece, step) if step else PiecewiseLaw.continuous(piece))]
    )


class _DiffusePiece(Piece):
    """The diffuse part of a batch with one row. `mass` is its probability."""

    def __init__(self, batch: Batch, accuracy: Accuracy) -> None:
        self._batch, self._accuracy = batch, accuracy
        self.low, self.high = (float(end[0]) for end in batch.support())
        self.kinks = tuple(float(place) for place in np.unique(batch.breaks()) if self.low < place < self.high)
        self.mass = float(self._read(np.array([np.inf]), accuracy)[0, 0])

    def _read(self, x: Array, accuracy: Accuracy) -> Array:
        return self._batch.diffuse(np.zeros(x.size, dtype=np.int64), x.ravel(), accuracy).reshape(3, *x.shape)

    def tails(self, x: Array) -> tuple[Array, Array]:
        below, above, _ = np.minimum(self._read(x, self._accuracy) / self.mass, 1)
        return below, above

    def cdf(self, x: Array) -> Array:
        return self.tails(x)[0]

    def sf(self, x: Array) -> Array:
        return self.tails(x)[1]

    def pdf(self, x: Array) -> Array:
        # Densities here are integrated again, so the tolerance for one read alone would be wasted on them.
        return self._read(x, self._accuracy._replace(with_density=True))[2] / self.mass

    def at_score(self, scores: Array) -> Array:
        step = self._batch.step
        grid = spanning_grid(self._batch.guide, *self._batch.support(), 65)
        grid = np.rint(grid / step) * step if step else grid
        row = np.zeros(scores.size, dtype=np.int64)
        return quantiles(lambda x, _: np.array(self.tails(x)), grid, row, scores.ravel(), step).reshape(scores.shape)

    def moments(self) -> tuple[float, float] | None:
        whole, atoms = self._batch.moments(), self._batch.atoms
        if whole is None or self.mass < 1e-6:
            return None
        mean, variance, masses = whole[0][0], whole[1][0], atoms.weights[0] @ atoms.shapes
        if not np.isfinite(mean):
            return float(mean), float(variance)
        shift = -(masses @ (atoms.values - mean)) / self.mass
        return float(mean + shift), float((variance - masses @ (atoms.values - mean) ** 2) / self.mass - shift * shift)


def from_batch(batch: Batch, accuracy: Accuracy) -> PiecewiseLaw:
    """The distribution of a batch with one row."""
    atoms = PiecewiseLaw.discrete(batch.atoms.values, batch.atoms.weights[0] @ batch.atoms.shapes)
    piece = _DiffusePiece(batch, accuracy)
    if not piece.mass > 1e-15 * (len(atoms.values) > 1):
        return atoms
    rest = _listed(piece, batch.step) if batch.step else PiecewiseLaw.continuous(piece)
    return PiecewiseLaw.mixture([(1.0, atoms), (piece.mass, rest)])
