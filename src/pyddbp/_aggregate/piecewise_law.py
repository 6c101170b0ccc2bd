"""One distribution, as point masses and weighted continuous pieces, with the operations that keep that shape."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from pyddbp._aggregate.atoms import lattice_step
from pyddbp._aggregate.panels import Panels, tabulate
from pyddbp._aggregate.pieces import Affine, Piece, TruncatedPiece
from pyddbp._aggregate.sketch import Sketch, binned
from pyddbp._lazy import lazy
from pyddbp._rounding import add, count_below, count_up_to, merge
from pyddbp._types import Array

NOTHING = np.empty(0)


class InvalidError(Exception):
    """The form has no distribution at these parameters. It never leaves this package."""


@dataclass(frozen=True, eq=False)
class PiecewiseLaw:
    """Positive `masses` at sorted `values`, and `pieces` with positive weights. A part of one may total under 1."""

    values: Array
    masses: Array
    pieces: tuple[tuple[float, Piece], ...] = ()

    @classmethod
    def certain(cls, value: float) -> PiecewiseLaw:
        if math.isnan(value):
            raise InvalidError
        return cls(np.array([value + 0.0]), np.array([1.0]))

    @classmethod
    def continuous(cls, piece: Piece) -> PiecewiseLaw:
        return cls(NOTHING, NOTHING, ((1.0, piece),))

    @classmethod
    def discrete(cls, values: Array, masses: Array) -> PiecewiseLaw:
        if np.count_nonzero(np.isnan(values) & (masses > 0)):
            raise InvalidError
        return cls(*merge(values + 0.0, masses))

    @classmethod
    def mixture(cls, parts: Iterable[tuple[float, PiecewiseLaw]]) -> PiecewiseLaw:
        parts = list(parts)
        values = np.concatenate([NOTHING, *(part.values for _, part in parts)])
        masses = np.concatenate([NOTHING, *(weight * part.masses for weight, part in parts)])
        pieces = [(float(weight * share), piece) for weight, part in parts for share, piece in part.pieces]
        return cls(*merge(values, masses), tuple(entry for entry in pieces if entry[0] > 0))

    @property
    def is_certain(self) -> bool:
        return len(self.values) == 1 and not self.pieces

    @property
    def continuous_mass(self) -> float:
        return sum(weight for weight, _ in self.pieces)

    @property
    def mass(self) -> float:
        return float(self.masses.sum()) + self.continuous_mass

    @lazy
    def support(self) -> tuple[float, float]:
        ends = [end for _, piece in self.pieces for end in (piece.low, piece.high)]
        ends += [self.values.item(0), self.values.item(-1)] if self.values.size else []
        return float(min(ends)), float(max(ends))

    @lazy
    def step(self) -> float:
        return 0.0 if self.pieces else lattice_step(self.values)

    @lazy
    def panels(self) -> tuple[Panels, ...]:
        return tuple(tabulate(piece) for _, piece in self.pieces)

    @lazy
    def sketch(self) -> Sketch:
        parts = [binned(self.values, self.masses)] if self.values.size else []
        parts += [(own.edges, weight * own.shares) for (weight, _), own in zip(self.pieces, self.panels, strict=True)]
        return Sketch.of(parts)

    @lazy
    def moments(self) -> tuple[float, float]:
        """The mean and the variance: inf where they diverge, and nan where they are undefined."""
        own = [
            (weight, *(piece.moments() or self.panels[k].moments())) for k, (weight, piece) in enumerate(self.pieces)
        ]
        mean = float(self.masses.dot(self.values)) + sum(weight * centre for weight, centre, _ in own)
        if not math.isfinite(mean):
            return mean, np.nan if any(math.isnan(variance) for _, _, variance in own) else np.inf
        spread = sum(weight * (variance + (centre - mean) * (centre - mean)) for weight, centre, variance in own)
        return mean, float(self.masses.dot(np.square(self.values - mean))) + spread

    def breaks(self) -> Array:
        """Places where the density may jump or bend."""
        places = (place for _, piece in self.pieces for place in (piece.low, piece.high, *piece.kinks))
        return np.array([place for place in places if math.isfinite(place)])

    def diffuse(self, x: Array, with_density: bool = True) -> Array:
        """The pieces' mass up to each x, their mass above it, and their density."""
        found = np.zeros((3, *x.shape))
        for weight, piece in self.pieces:
            below, above = piece.tails(x)
            found[0] += weight * below
            found[1] += weight * above
            if with_density:
                found[2] += weight * piece.pdf(x)
        return found

    def between(self, low: float, high: float) -> PiecewiseLaw:
        """The part from low to high, both included, and not normalised."""
        kept = slice(int(count_below(self.values, np.array(low))), int(count_up_to(self.values, np.array(high))))
        pieces = []
        for weight, piece in self.pieces:
            if low <= piece.low and piece.high <= high:
                pieces.append((weight, piece))
            elif (
                low < piece.high and piece.low < high and (window := TruncatedPiece(piece, low, high)).mass * weight > 0
            ):
                pieces.append((weight * window.mass, window))
        return PiecewiseLaw(self.values[kept], self.masses[kept], tuple(pieces))

    def without_atoms(self) -> PiecewiseLaw:
        return PiecewiseLaw(NOTHING, NOTHING, self.pieces)

    def with_pieces(self, change: Callable[[Piece], Piece]) -> PiecewiseLaw:
        return PiecewiseLaw(self.values, self.masses, tuple((weight, change(piece)) for weight, piece in self.pieces))

    def affine(self, scale: float, shift: float = 0.0) -> PiecewiseLaw:
        if not np.isfinite([scale, shift]).all():
            raise InvalidError
        if scale == 0:
            return PiecewiseLaw(np.array([shift]), np.array([self.mass]))
        if scale == 1 and shift == 0:
            return self
        moved = PiecewiseLaw(*merge(add(shift, scale * self.values), self.masses), self.pieces)
        return moved.with_pieces(lambda piece: Affine(piece, scale, shift))
