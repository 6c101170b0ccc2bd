"""The joint transform of a year's totals.

Sizes are cut into zones: the bands of layers, and the stretches between them. Going down, the state is the number of
claims met so far. Given that number, which of them lie in the latest zone is binomial, whatever the law of the count.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from pyddbp._aggregate.atoms import lattice_step
from pyddbp._engines.treaties.axes import GUARD, Axis, Lattice
from pyddbp._engines.treaties.claim import Segments, lines_of
from pyddbp._engines.treaties.count_mixture import CountMixture
from pyddbp._engines.treaties.treaty import AnnualLayer, Band, Treaty
from pyddbp._errors import Unsuited
from pyddbp._laws.families import FAMILIES
from pyddbp._laws.piecewise import Piecewise
from pyddbp._rounding import add, at_most, less
from pyddbp._types import Array

#: Cells across a band, for each cell of a panel of the sizes.
_CELLS_IN_BAND = 16
#: The total of more claims is smoother, so from each of these numbers on its cells are merged in pairs.
_SMOOTHER_FROM = (2, 3, 6)
#: Nominal nanoseconds for each number of a transform: to transform it, to multiply and add, and for a row of counts.
_TRANSFORM_COST, _PRODUCT_COST, _COUNT_COST = 25.0, 2.5, 20.0
#: The same to put one segment on a lattice, and for the calls around one transform.
_SEGMENT_COST, _CALL_COST = 60.0, 3e5
#: The floats that a segment takes while a band is worked out.
_NUMBERS_PER_SEGMENT = 20


class BandTerms(NamedTuple):
    """What a band adds to the totals, for each number of claims above it and in it."""

    #: For 0, 1, 2... claims above: the segments, and how many claims in the band each stands for.
    given_above: list[tuple[Segments, Array]]
    #: What each claim above adds once the annual terms have no more kinks, which the last of those has reached.
    further: Array


class Zone(NamedTuple):
    #: The chance that a claim lies in the zone, and the law of one that does.
    share: float
    claim: Segments
    #: The chance of each number of claims in the zone or above it.
    reached: Array
    stage: BandTerms | None


class Year:
    """The claims of a treaty at one fineness, from the top zone down. Outcomes of `negligible` chance are left out."""

    def __init__(self, treaty: Treaty, counts: CountMixture, fineness: int, negligible: float) -> None:
        self._negligible = negligible
        self._treaty, self.counts, self.fineness = treaty, counts, fineness
        #: One claim, without what the annual terms of layers make of it.
        self.claim = claim = treaty.claim.segments([own.entry for own in treaty.quantities], fineness)
        self.zones: list[Zone] = []
        self._share_above = 0.0
        self.rest = claim
        if treaty.bands:
            (cells,) = treaty.claim.cells(fineness)
            middles = (cells.starts + cells.ends)[:, 0] / 2
            left = np.ones(len(middles), bool)
            for band in treaty.bands:
                self._add_zone(claim.chosen(above := left & at_most(band.high, middles)), None, None)
                inside = left & ~above & less(band.low, middles)
                self._add_zone(claim.chosen(inside), band, cells.chosen(inside))
                left &= ~(above | inside)
            self.rest = claim.chosen(left)

    def _add_zone(self, claim: Segments, band: Band | None, sizes: Segments | None) -> None:
        share = float(claim.masses.sum())
        if not share and band is None:
            return
        above = self.zones[-1].reached if self.zones else np.ones(1)
        self._share_above = min(self._share_above + share, 1.0)
        reached = self._chances(self._share_above)
        stage = None
        if band is not None and sizes is not None:
            stage = self._stage(band, sizes.normalised(), self._chances(share), above, len(reached))
        self.zones.append(Zone(share, claim.normalised(), reached, stage))

    def _chances(self, share: float) -> Array:
        """Of each number of claims of some kind, as far as it is not negligible."""
        chances = self.counts.chances(share).sum(axis=0)
        if not chances.sum() > 1 - 1e-9:
            raise Unsuited
        return chances[: max(np.count_nonzero(chances[::-1].cumsum() > self._negligible), 2)]

    def cost(self, lattice: Lattice, finer: float = 1.0) -> tuple[float, float]:
        """Nominal nanoseconds, and bytes, if the claims had so many times more cells."""
        transforms, products, segments, states = 2.0, 0.0, float(len(self.claim.masses)), 1
        for zone in self.zones:
            given_above = zone.stage.given_above if zone.stage else []
            transforms += 1 + sum(numbers.max(initial=0) + 1 for _, numbers in given_above)
            segments += sum(len(numbers) for _, numbers in given_above)
            products += states * len(zone.reached) / 2
            states = len(zone.reached)
        rows = len(self.counts.a) * (_COUNT_COST + _PRODUCT_COST * states)
        work = lattice.size * (_TRANSFORM_COST * transforms + _PRODUCT_COST * products + rows)
        memory = 8 * (lattice.size * (10 + 5 * states) + _NUMBERS_PER_SEGMENT * finer * segments)
        return work + _SEGMENT_COST * finer * segments + _CALL_COST * (1 + 3 * len(self.zones)), memory

    def spectrum(self, lattice: Lattice, boosted: Array | None = None, boost: float = 1.0) -> Array:
        """The masses of claims that add more than `boosted` to some total are multiplied by `boost`."""

        def of_claim(claim: Segments) -> Array:
            if not claim.masses.size:
                claim = Segments(nothing := np.zeros((1, len(lattice.axes))), nothing, np.ones(1))
            elif boosted is not None:
                claim = claim._replace(masses=np.where((claim.starts > boosted).any(axis=1), boost, 1.0) * claim.masses)
            return lattice.spectra(claim, np.zeros(len(claim.masses), np.intp), 1)[0]

        rest = of_claim(self.rest.normalised())
        above, share_above = np.ones((1, *rest.shape), rest.dtype), 0.0
        for zone in self.zones:
            split = zone.share / (share_above + zone.share) if zone.share else 0.0
            below = np.zeros((len(zone.reached), *rest.shape), rest.dtype)
            if zone.stage:
                further = of_claim(Segments(zone.stage.further[None], zone.stage.further[None], np.ones(1)))
            else:
                added = np.ones_like(below)
                added[1:] = of_claim(zone.claim)
                np.cumprod(added, axis=0, out=added)
            for number, state in enumerate(above[: len(below)]):
                if zone.stage and number < len(zone.stage.given_above):
                    segments, inside = zone.stage.given_above[number]
                    added, shift = lattice.spectra(segments, inside, inside.max(initial=0) + 1), None
                elif zone.stage:
                    shift = further if shift is None else shift * further
                    state = state * shift
                inside = np.arange(min(len(added), len(below) - number))
                weights = np.exp(FAMILIES["Binomial"].logpdf(inside, inside + number, split))
                for count in (weights * zone.reached[inside + number] > self._negligible / 10).nonzero()[0]:
                    below[number + count] += (weights[count] * state) * added[count]
            above, share_above = below, min(share_above + zone.share, 1.0)
        return self.counts.spectrum(above, share_above, rest)[None]

    def _stage(self, band: Band, sizes: Segments, chances: Array, chances_above: Array, most: int) -> BandTerms:
        quantities = self._treaty.quantities
        layers = [(k, layer) for k, own in enumerate(quantities) for layer in own.layers if layer.band == band]
        lines = np.array([_line(lines_of(own.entry[0]), band) for own in quantities])
        further = np.zeros(len(quantities))
        for k, layer in layers:
            further[k] += layer.terms.slopes[-1] * layer.full
        kinked = max(math.floor(layer.terms.knots[-1] / layer.full) + 1 if layer.full else 0 for _, layer in layers)
        sums, numbers = _sums_in_band(band, sizes, chances, _CELLS_IN_BAND * self.fineness, self._negligible)
        given_above = []
        for above in range(min(max(kinked, 0) + 1, len(chances_above))):
            is_notable = numbers + above < most
            own, inside = sums.chosen(is_notable), numbers[is_notable]
            for _, layer in layers:
                slope, start = _line(layer.each, band)
                for knot in layer.terms.knots:
                    own, inside = _split(own, inside, (knot - above * layer.full - start * inside) / slope)
            middle, width = (own.starts + own.ends) / 2, own.ends - own.starts
            centres, changes = middle * lines[:, 0] + inside[:, None] * lines[:, 1], width * lines[:, 0]
            for k, layer in layers:
                value, slopes = _annual(layer, band, above, inside, middle[:, 0])
                centres[:, k], changes[:, k] = add(centres[:, k], value), add(changes[:, k], slopes * width[:, 0])
            given_above.append((Segments(centres - changes / 2, centres + changes / 2, own.masses), inside))
        return BandTerms(given_above, further)


def _line(lines: Piecewise | None, band: Band) -> tuple[float, float]:
    """The slope within a band, and the value at its start."""
    assert lines is not None
    line = lines.regime((band.low + band.high) / 2)
    return float(lines.slopes[line]), float(add(lines.intercepts[line], lines.slopes[line] * band.low))


def _annual(layer: AnnualLayer, band: Band, above: int, inside: Array, excess: Array) -> tuple[Array, Array]:
    """What the annual terms give, and their slope in the claims' excess over the start of the band."""
    slope, start = _line(layer.each, band)
    total = slope * excess + start * inside + above * layer.full
    line = layer.terms.regime(total)
    # A level stretch must give one and the same number throughout, or its point mass would be lost.
    return layer.terms.value(total), slope * layer.terms.slopes[line]


def _sums_in_band(band: Band, sizes: Segments, chances: Array, cells: int, negligible: float) -> tuple[Segments, Array]:
    """The law of the total excess over the band's start, for each number of claims in it."""
    width, most = band.high - band.low, len(chances) - 1
    excess = Segments(sizes.starts - band.low, sizes.ends - band.low, sizes.masses)
    unit = lattice_step(np.append(excess.starts[excess.starts == excess.ends], width))
    atoms = round(width / unit) if unit and width / unit < 8 * cells else 1
    stride = 2 ** max(math.ceil(math.log2(cells / atoms)), 0)
    size = max(most, 1) * atoms * stride
    period = stride * fft.next_fast_len(size // stride + GUARD + 1, real=True)
    axis = Axis(True, width / (atoms * stride), stride, 0, size, 0, (atoms + GUARD) * stride, period, 1.0, True)
    lattice = Lattice([axis])
    claim = lattice.spectra(excess, np.zeros(len(sizes.masses), np.intp), 1)
    masses = lattice.masses(claim ** np.arange(most + 1)[:, None])[:, :-1]
    lows, highs = (ends[:-1] for ends in axis.slots())
    first_cell, halvings = size // stride + 1, np.searchsorted(_SMOOTHER_FROM, np.arange(most + 1), "right")
    parts = []
    for merged in np.unique(halvings):
        (numbers,) = (halvings == merged).nonzero()
        firsts = np.append(np.arange(first_cell), np.arange(first_cell, len(lows), min(2**merged, stride)))
        own = np.add.reduceat(masses[numbers], firsts, axis=1)
        row, slot = (own * chances[numbers, None] > negligible / 1000).nonzero()
        parts.append(
            (lows[firsts[slot]], highs[np.append(firsts[1:], len(lows))[slot] - 1], own[row, slot], numbers[row])
        )
    starts, ends, kept, inside = map(np.concatenate, zip(*parts, strict=True))
    return Segments(starts[:, None], ends[:, None], kept), inside


def _split(segments: Segments, numbers: Array, cuts: Array) -> tuple[Segments, Array]:
    """Cut in two each segment that holds its own place among `cuts`."""
    starts, ends, masses = segments.starts[:, 0], segments.ends[:, 0].copy(), segments.masses.copy()
    (held,) = (less(starts, cuts) & less(cuts, ends)).nonzero()
    if not held.size:
        return segments, numbers
    upper, tops = masses[held] * (ends[held] - cuts[held]) / (ends[held] - starts[held]), ends[held]
    masses[held] -= upper
    ends[held] = cuts[held]
    parts = np.append(starts, cuts[held])[:, None], np.append(ends, tops)[:, None], np.append(masses, upper)
    return Segments(*parts), np.append(numbers, numbers[held])
