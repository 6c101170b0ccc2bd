"""A sum of unlike terms, whose transform is the product of its factors'.

It is read from lattices just as a compound sum is. They are planned for the sum of as many like draws from the mixture
of all terms, whose generating function is no smaller, since a geometric mean is at most the arithmetic one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyddbp._aggregate.atoms import Atoms
from pyddbp._aggregate.claim_counts import PanjerCounts
from pyddbp._aggregate.fields import GridWeights
from pyddbp._aggregate.memo import Memo
from pyddbp._aggregate.pieces import Piece
from pyddbp._aggregate.piecewise_law import NOTHING, PiecewiseLaw
from pyddbp._aggregate.portfolio.point_masses import PointMasses
from pyddbp._aggregate.portfolio.pooled_terms import PooledTerms
from pyddbp._aggregate.portfolio.shapes import Scales
from pyddbp._aggregate.severity import Outline, Severity, Transforms, transforms_apart
from pyddbp._aggregate.sketch import Sketch, binned
from pyddbp._aggregate.totals import CompoundTotals, Jobs, Spectra
from pyddbp._kernels import generating, sketch
from pyddbp._kernels.planner import BASE_SIZE
from pyddbp._lazy import lazy
from pyddbp._rounding import merge
from pyddbp._types import Array

#: The lattice points of all factors together, which take half a second; and of all scales, which are held at once.
_MOST_POINTS, _MOST_HELD = 2**24, 2**22
#: The points of the factors that are transformed at once, which are few enough to stay in the cache.
_AT_ONCE = 2**16
#: Those that are spent on holding every multiple of a step where fewer might do: a few milliseconds.
_EXACT_POINTS = 2**17
#: A lone continuous claim passes on every jump of its density. The heaviest scales are kept off the lattices, where
#: they have at least this mass; the jumps of the others are small and many.
_MOST_LONE, _NOTABLE_LONE = 48, 1e-9


def _pieces(factors: PooledTerms, weights: Array) -> tuple[tuple[float, Piece], ...]:
    """The shapes, with a weight for each of their scales."""
    found: list[tuple[float, Piece]] = []
    ends = np.cumsum([len(shape.scales) for shape in factors.shapes], dtype=np.intp)
    for shape, own in zip(factors.shapes, np.split(weights, ends), strict=False):
        if (kept := own > 0).any():
            pieces = shape.law.distribution.pieces
            found += [(share * own.sum(), Scales(piece, shape.scales[kept], own[kept])) for share, piece in pieces]
    return tuple(found)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Mixed(PiecewiseLaw):
    """A distribution that is given its sketch, since its pieces are too dear to tabulate. Values may repeat."""

    places: Array
    shares: Array

    @lazy
    def sketch(self) -> Sketch:
        return Sketch.of([binned(*merge(*own)) for own in ((self.values, self.masses), (self.places, self.shares))])


class _AnyClaim(Severity):
    """One of the terms, given that it is not 0."""

    def __init__(self, factors: PooledTerms) -> None:
        weights, places, chances = factors.copies @ factors.weights / factors.claims, [NOTHING], [NOTHING]
        self._laws, first = [shape.law for shape in factors.shapes], 0
        for law, scales in factors.shapes:
            few, own = binned(scales, weights[first : (first := first + len(scales))], 24)
            places.append(np.outer(few, law.sketch.places).ravel())
            chances.append(np.outer(own, law.sketch.masses).ravel())
        pieces = _pieces(factors, weights)
        mixture = _Mixed(
            factors.values, factors.shares, pieces, places=np.concatenate(places), shares=np.concatenate(chances)
        )
        super().__init__(mixture, movable=False)

    @lazy
    def outline(self) -> Outline:
        # Grids are cut by the median. A round one lets rows of causes share their grids.
        exact = Outline(*sketch.outline(self.sketch.table))
        return exact._replace(median=math.copysign(2.0 ** np.ceil(np.log2(abs(exact.median))), exact.median))

    @lazy
    def misfit(self) -> float:
        return max((law.misfit for law in self._laws), default=0.0)


class _ExactTerms:
    """The heavy point masses, and the heavy terms in which one continuous claim is the only one."""

    def __init__(self, factors: PooledTerms, only_zero: bool) -> None:
        self.points, logs = PointMasses(factors, only_zero), factors.log_zero
        log_idle, values, masses = float(factors.copies @ logs), self.points.values, self.points.masses
        #: For each scale of each shape, the mass of the term in which it is the only claim.
        self.lone = (factors.copies * np.exp(log_idle - logs)) @ factors.weights
        self.lone[np.argsort(-self.lone)[_MOST_LONE:]] = 0.0
        self.lone[self.lone < _NOTABLE_LONE * -math.expm1(log_idle)] = 0.0
        self._lone = PiecewiseLaw(NOTHING, NOTHING, _pieces(factors, self.lone))
        self.atoms, self.most_on_atoms = Atoms(values, masses[None], np.ones((1, 1))), float(masses.sum())
        self.idle, self.active = np.exp([log_idle]), -np.expm1([log_idle])
        listed = masses[values != 0].sum() + max(masses[values == 0].sum() - self.idle.item(), 0.0)
        self.rest = np.maximum(self.active - listed - self.lone.sum(), 1e-300)
        # Where all is listed, what is left is only the rounding of the sum.
        self.rest_share = share if (share := (self.rest / self.active).item()) > 1e-13 else 0.0

    def diffuse(self, row: Array, x: Array, with_density: bool) -> Array:
        return self._lone.diffuse(x, with_density)

    def breaks(self) -> Array:
        return self._lone.breaks()


class Product(CompoundTotals):
    """The sum of the factors, without their offset."""

    # Lattices are dear here, and finer ones gain little on light point masses. Pooling takes a like share of rtol.
    leniency = 10.0

    def __init__(self, factors: PooledTerms, tolerance: float, deep: bool, memo: Memo) -> None:
        terms = factors.copies.sum(keepdims=True)
        counts = PanjerCounts(terms, np.minimum(factors.claims / terms, 1.0) if factors.zero.any() else np.ones(1))
        super().__init__(_AnyClaim(factors), counts, tolerance, deep)
        self._factors, self._memo = factors, memo
        most = min(_MOST_POINTS / len(factors.copies), _MOST_HELD / max(factors.weights.shape[1], 1), self.most_points)
        self.most_points = max(2 ** int(math.log2(most)), BASE_SIZE)
        self.exact_points = min(max(_EXACT_POINTS // len(factors.copies), BASE_SIZE), self.exact_points)

    @lazy
    def terms(self) -> _ExactTerms:  # type: ignore[override]
        return _ExactTerms(self._factors, self.fits_lattice)

    @lazy
    def fits_lattice(self) -> bool:
        return super().fits_lattice and 2 * (self.extent.fields.high - self.extent.fields.low).max() < self.most_points

    @lazy
    def support(self) -> tuple[Array, Array]:
        low, high = self._factors.support
        return np.array([low]), np.array([high])

    def moments(self) -> tuple[Array, Array]:
        mean, variance = self._factors.moments
        return np.array([mean]), np.array([variance])

    def _longest_steps(self) -> Array:
        # The search for combs would need the transform of the mixture's pieces, which blur all but the widest teeth.
        return np.full(1, np.inf) if self._factors.shapes else super()._longest_steps()

    def _spectra(self, jobs: Jobs, grids: Array, size: int) -> Spectra:
        claims = self._factors.atoms(self.severity.inside(self._factors.values))
        values, log_scale, lost, weights = map(
            np.array, zip(*(self._on(grid, size, claims) for grid in grids), strict=True)
        )
        return Spectra(values[jobs.grid], log_scale[jobs.grid], lost[jobs.grid], weights)

    def _on(self, grid: Array, size: int, claims: list[tuple[Array, Array]]) -> tuple[Array, float, float, Array]:
        """The fields of `Spectra` for one grid. `claims` are each factor's point masses."""
        factors, points, lone = self._factors, self.terms.points, self.terms.lone
        each = [shape.transforms(grid, size, self._memo) for shape in factors.shapes]
        scaled = Transforms(*map(np.concatenate, zip(*each, strict=True))) if each else transforms_apart([], grid, size)
        of_scaled, weights, log_scale = GridWeights(*scaled.weights.T), factors.weights @ scaled.weights, 0.0
        spectrum, listed, uncut = np.ones(size // 2 + 1, dtype=complex), points.levels(size // 2 + 1), points.levels(1)
        for first in range(0, len(factors.copies), width := max(_AT_ONCE // size, 1)):
            some = slice(first, first + width)
            atoms, on_atoms, copies = (
                transforms_apart(claims[some], grid, size),
                factors.on_atoms[some],
                factors.copies[some],
            )
            weights[some] += atoms.weights * on_atoms[:, None]
            of_atoms, own = GridWeights(*atoms.weights.T), GridWeights(*weights[some].T)
            total = np.maximum(factors.zero[some] + own.total, 1e-300)
            changes = atoms.values.view(float) * (on_atoms * of_atoms.total / total)[:, None]
            if each:
                changes += (factors.weights[some] * of_scaled.total / total[:, None]) @ scaled.values.view(float)
            generating.product(changes, copies, spectrum.view(float))
            log_scales = copies * np.where(own.excess > -0.5, np.log1p(own.excess), np.log(total))
            log_scale += log_scales.sum()
            points.multiply(listed, some, 1 + atoms.values, np.log(of_atoms.total).clip(-1e3), log_scales)
            kept = np.maximum(1 - of_atoms.under - of_atoms.over, 0)[:, None]
            points.multiply(uncut, some, kept.astype(complex), 0 * copies, 0 * copies)
        spectrum -= listed.sum(axis=0) + np.exp(np.log(lone * of_scaled.total) - log_scale)[lone > 0] @ (
            1 + scaled.values[lone > 0]
        )
        own = GridWeights(*weights.T)
        lost = -np.expm1(factors.copies @ np.log1p(-np.minimum(own.under + own.over, 1.0)))
        if lost:
            lost -= self.terms.most_on_atoms - uncut.sum().real + lone @ (of_scaled.under + of_scaled.over)
        return spectrum, log_scale, max(lost, 0.0), factors.copies @ weights
