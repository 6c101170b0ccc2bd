"""The weight that each scramble gives to each of a node's values, and the marginal and error bars that follow."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyddbp._engines.sampler.bins import LARGEST, Bins
from pyddbp._engines.sampler.ends import is_linear, stops_short, with_linear_end
from pyddbp._kernels.tally import add_points
from pyddbp._program.domain import Domain
from pyddbp._program.tails import slope_between
from pyddbp._results.accuracy import LEVELS, figures
from pyddbp._results.build import from_cells, from_labels, from_points
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

#: More would steady the error bars, and fewer would leave each scramble more of Sobol's evenness.
SCRAMBLES = 16
#: Student's t for 15 degrees of freedom leaves 0.2% beyond this, both tails together.
STANDARD_ERRORS = 3.7
#: Cells stop where fewer effective draws than this lie beyond them, and a model of the tail takes over.
_TAIL_DRAWS = 15
#: A stretch that should hold this many draws is empty less than once in a hundred.
_UNSEEN_DRAWS = 5
#: A measured slope above this is clear of 2, at which the variance diverges.
_STEEP = 2.5


@dataclass(frozen=True, slots=True)
class Estimate:
    """A marginal with its `figures`, their allowed errors at rtol 1, and their error bars."""

    marginal: Marginal
    values: Array
    allowed: Array
    bars: Array
    #: False if the sample cannot tell which moments exist.
    is_settled: bool = True
    #: The part of the error that finer cells would remove, and more draws would not.
    cell_error: float = 0.0

    @property
    def error(self) -> float:
        worst = float((self.bars / self.allowed).max())
        return worst if self.is_settled and not math.isnan(worst) else math.inf


class _End(NamedTuple):
    bound: float
    is_linear: bool


class LabelTally:
    """Threads may add to different scrambles at once."""

    def __init__(self, labels: tuple[str, ...]) -> None:
        self._labels = labels
        self.bounds = np.arange(len(labels) - 1) + 0.5
        self._masses = np.zeros((SCRAMBLES, len(labels)))

    def add(self, scramble: int, values: Array, weights: Array) -> None:
        self._masses[scramble] += np.bincount(values.astype(np.intp), weights, len(self._labels))

    def watch(self, scramble: int, values: Array) -> None:
        pass

    def load(self, masses: Array, squares: Array) -> None:
        self._masses = masses

    def estimate(self, smallest: float, known_noise: float = 0.0) -> Estimate:
        marginal, *others = (from_labels(self._labels, masses) for masses in _jackknife(self._masses))
        values, allowed = figures(marginal, marginal, smallest)
        return Estimate(
            marginal, values, allowed, known_noise * allowed if known_noise else _bars(marginal, others, smallest)
        )

    def figures_of(self, masses: Array, at: Marginal, smallest: float) -> Array:
        return figures(from_labels(self._labels, masses), at, smallest)[0]


class NumberTally:
    """`is_informed` says whether evidence may have made the tails lighter. `cuts` are the bounds that it has set.

    Threads may add to different scrambles at once.
    """

    def __init__(self, bins: Bins, domain: Domain, is_informed: bool, cuts: set[float]) -> None:
        self._domain, self._is_informed, self._cuts = domain, is_informed, cuts
        self._bins, self.bounds, self._is_loaded = bins, bins.bounds, False
        # Two more columns hold the first two moments about the centre.
        self._sums = np.zeros((SCRAMBLES, bins.size + 2))
        self._squares_of = np.zeros((SCRAMBLES, bins.size))
        # The extremes of all values, and of those that are on no point mass.
        self._outermost, self._extremes = np.zeros(SCRAMBLES), np.tile([math.inf, -math.inf], (SCRAMBLES, 1))

    def add(self, scramble: int, values: Array, weights: Array) -> None:
        if not len(values):
            return
        self.watch(scramble, values)
        values = np.clip(values, -LARGEST, LARGEST)
        (masses, squares), offsets = np.zeros((2, len(self.bounds) + 1)), values - self._bins.centre
        add_points(values, weights, self.bounds, masses, squares)
        self._sums[scramble, :-2] += self._by_slot(masses)
        self._sums[scramble, -2:] += weights @ offsets, (weights * offsets) @ offsets
        self._squares_of[scramble] += self._by_slot(squares)

    def load(self, masses: Array, squares: Array) -> None:
        """Take each scramble's sums between the `bounds` instead of all so far. The cells then say all."""
        self._sums[:, :-2], self._squares_of[:] = (list(map(self._by_slot, own)) for own in (masses, squares))
        self._is_loaded = True

    def watch(self, scramble: int, values: Array) -> None:
        """Note how far the values reach."""
        bins, (low, high) = self._bins, np.clip([values.min(), values.max()], -LARGEST, LARGEST)
        self._outermost[scramble] = max(self._outermost[scramble], -low, high)
        least, most = self._extremes[scramble]
        if len(bins.atoms):
            beyond = np.clip(values[(values < least) | (values > most)], -LARGEST, LARGEST)
            beyond = beyond[bins.slots(beyond) >= len(bins.atoms)]
            low, high = beyond.min(initial=least), beyond.max(initial=most)
        self._extremes[scramble] = min(least, low), max(most, high)

    def estimate(self, smallest: float, known_noise: float = 0.0) -> Estimate:
        """A `known_noise`, in the units of rtol, saves the jackknife."""
        self._squares = self._squares_of.sum(axis=0)
        self._least, self._most = self._extremes[:, 0].min(), self._extremes[:, 1].max()
        whole, *rest = _jackknife(self._sums)
        self._kept = kept = self._trusted_edges(whole)
        self._found_ends = ends = self._ends(whole, kept)
        modelled = self._marginal(whole, kept, ends, own_moments=False)
        is_light = not self._is_loaded and math.isfinite(modelled.var())
        marginal = self._marginal(whole, kept, ends, is_light) if is_light else modelled
        values, allowed = figures(marginal, marginal, smallest)
        others = (self._marginal(sums, kept, ends, is_light) for sums in rest)
        noise = known_noise * allowed if known_noise else _bars(marginal, others, smallest)
        # The cells and their tail model must agree with the draws' own moments, and with cells twice as wide.
        fixed = np.append(kept[np.isin(self._bins.edges[kept], self._bins.breaks)], kept[-1:])
        coarse = self._marginal(whole, np.union1d(kept[::2], fixed), ends, is_light)
        of_cells = np.abs(figures(coarse, marginal, smallest)[0] - values) / 3
        bias = of_cells + np.abs(figures(modelled, marginal, smallest)[0] - values)
        unseen = self._unseen_mass(whole, kept, ends) / (10 * smallest)
        strays = self._stray_error(whole, kept, marginal) if self._is_loaded else 0.0
        bars = np.maximum(np.hypot(noise, bias), max(modelled.error, unseen, strays) * allowed)
        return Estimate(marginal, values, allowed, bars, self._is_settled(marginal), float((of_cells / allowed).max()))

    def figures_of(self, masses: Array, at: Marginal, smallest: float) -> Array:
        """The figures that other masses between the `bounds` would give, on the cells of the last estimate."""
        sums = np.append(self._by_slot(masses), (0.0, 0.0))
        return figures(self._marginal(sums, self._kept, self._found_ends, own_moments=False), at, smallest)[0]

    def _by_slot(self, sums: Array) -> Array:
        return np.bincount(self._bins.owners, sums, self._bins.size)

    def _unseen_mass(self, sums: Array, kept: Array, ends: tuple[_End, _End]) -> float:
        """What may lie beyond the outermost draws: a few times the weight of one of them."""
        bins, total, unseen = self._bins, sums[:-2].sum(), 0.0
        start = len(bins.atoms)
        if len(kept) < 2:
            # With no cells, the shape of the whole spread is unseen.
            return sums[start:-2].sum() / total if self._least < self._most else 0.0
        sides = (
            (slice(start, start + kept[0] + 1), bins.atoms <= bins.edges[kept[0]]),
            (slice(start + kept[-1] + 1, bins.size), bins.atoms >= bins.edges[kept[-1]]),
        )
        for end, (slots, outer_atoms) in zip(ends, sides, strict=True):
            is_known = (end.is_linear and end.bound in self._cuts) or sums[:start][outer_atoms].sum() > 1e-3 * total
            if not is_known:
                unseen = max(unseen, _UNSEEN_DRAWS * self._squares[slots].sum() / sums[slots].sum() / total)
        return unseen

    def _stray_error(self, sums: Array, kept: Array, marginal: Marginal) -> float:
        """How far the moments would move if the few draws beyond the trusted edges stayed where they were seen."""
        if len(kept) < 2 or not 0 < (variance := marginal.var()) < math.inf:
            return 0.0
        cells, edges, mean, error = sums[len(self._bins.atoms) : -2], self._bins.edges, marginal.mean(), 0.0
        sides = (
            (marginal.ppf, cells[: kept[0]][::-1], edges[: kept[0]][::-1]),
            (marginal.isf, cells[kept[-1] + 2 :], edges[kept[-1] + 1 :]),
        )
        for invert, masses, inner_edges in sides:
            masses, seen = masses[masses > 0] / sums[:-2].sum(), np.abs(inner_edges[masses > 0] - mean)
            modelled = np.minimum(np.abs(invert(masses[::-1].cumsum()[::-1] - masses / 2) - mean), seen)
            of_tail_mean = masses @ (seen - modelled) / (LEVELS[0] * abs(invert(LEVELS[0]) - mean) or math.inf)
            error += max(masses @ (seen**2 - modelled**2) / (2 * variance), of_tail_mean)
        return float(error)

    def _is_settled(self, marginal: Marginal) -> bool:
        """Whether the moments that came out finite are those that the model gives reason to expect."""
        index = min(self._domain.tails)
        found = (math.isfinite(marginal.mean()), math.isfinite(marginal.var()))
        if self._outermost.max() >= LARGEST and found[1]:
            return False
        if index > 0 and found == (index > 1, index > 2):
            return True
        return all(found) and (index == 0 or self._is_informed) and self._falls_fast(marginal)

    def _falls_fast(self, marginal: Marginal) -> bool:
        """Whether the deepest stretch of each tail that was seen is clearly too steep for the variance to diverge."""
        masses, kept = self._sums.sum(axis=0)[:-2], self._trusted_edges(self._sums.sum(axis=0))
        if len(kept) < 2:
            return self._least > self._most
        cells = masses[len(self._bins.atoms) :] / masses.sum()
        depths = cells[: kept[0] + 1].sum(), cells[kept[-1] + 1 :].sum()
        for index, depth, invert in zip(self._domain.tails, depths, (marginal.ppf, marginal.isf), strict=True):
            levels = np.array([depth, 100 * depth])
            distances = np.abs(invert(np.minimum(levels, 0.25)) - self._bins.centre)
            if index <= 2 and distances[0] > distances[1] and slope_between(levels, distances) < _STEEP:
                return False
        return True

    def _trusted_edges(self, sums: Array) -> Array:
        """The positions of the edges that have enough draws on each side."""
        start = len(self._bins.atoms)
        masses, squares = sums[start:-2], self._squares[start:]
        # A power law is measured from its last cells, so they must be steadier.
        needed = [_TAIL_DRAWS * (1 if index == math.inf else 4) for index in self._domain.tails]
        enough = [
            np.square(masses[::side].cumsum()[:-1]) > count * squares[::side].cumsum()[:-1]
            for side, count in zip((1, -1), needed, strict=True)
        ]
        inside = np.logical_or.accumulate(enough[0]) & np.logical_or.accumulate(enough[1])[::-1]
        return np.flatnonzero(inside)

    def _ends(self, sums: Array, kept: Array) -> tuple[_End, _End]:
        if len(kept) <= 8 or self._domain.step or self._is_loaded:
            return _End(self._domain.low, False), _End(self._domain.high, False)
        start, found = len(self._bins.atoms), []
        cells, squares = (np.add.reduceat(part[start:], np.append(0, kept + 1)) for part in (sums[:-2], self._squares))
        for side, bound, extreme in ((1, self._domain.low, self._least), (-1, self._domain.high, self._most)):
            edges, bound, extreme = side * self._bins.edges[kept][::side], side * bound, side * extreme
            is_cut = side * bound in self._cuts
            # The model may have a bound that its domain does not show.
            if stops_short(edges, cells[::side], extreme) and edges[0] - bound > 2 * (edges[0] - extreme):
                bound, is_cut = extreme - (edges[0] - extreme) / 1000, True
            found.append(_End(side * bound, is_cut and is_linear(edges, cells[::side], squares[::side], bound)))
        return found[0], found[1]

    def _marginal(self, sums: Array, kept: Array, ends: tuple[_End, _End], own_moments: bool) -> Marginal:
        bins, domain = self._bins, self._domain
        atom_masses, masses = sums[: len(bins.atoms)], sums[len(bins.atoms) : -2]
        if not masses.sum() > 0:
            return from_points(bins.atoms, atom_masses)
        if self._least == self._most:
            return from_points(np.append(bins.atoms, self._least), np.append(atom_masses, masses.sum()))
        shift, square = sums[-2:] / sums[:-2].sum()
        if len(kept) < 2:
            edges = np.array([self._least - domain.step / 2, self._most + domain.step / 2])
            cells, support = np.array([0.0, masses.sum(), 0.0]), (self._least, self._most)
        else:
            edges, cells = bins.edges[kept], np.add.reduceat(masses, np.append(0, kept + 1))
            support = ends[0].bound, ends[1].bound
            for side, end in zip((1, -1), ends, strict=True):
                if end.is_linear:
                    edges, cells = with_linear_end(side * edges[::side], cells[::side], side * end.bound)
                    edges, cells = side * edges[::side], cells[::side]
        return from_cells(
            edges,
            cells[1:-1],
            atoms=bins.atoms,
            atom_masses=atom_masses,
            breaks=np.intersect1d(bins.breaks, edges) if len(bins.breaks) else None,
            support=support,
            step=domain.step,
            tail_index=domain.tails,
            beyond=(cells[0], cells[-1]),
            moments=(bins.centre + shift, max(square - shift * shift, 0.0)) if own_moments else None,
        )


def _jackknife(sums: Array) -> list[Array]:
    """The sum over all scrambles, then over all but each one."""
    whole = sums.sum(axis=0)
    rest = (1 - np.eye(SCRAMBLES)) @ sums
    return [whole, *(row if row.any() else whole for row in rest)]


def _bars(marginal: Marginal, others: Iterable[Marginal], smallest: float) -> Array:
    spread = np.std([figures(other, marginal, smallest)[0] for other in others], axis=0)
    return STANDARD_ERRORS * math.sqrt(SCRAMBLES - 1) * spread
