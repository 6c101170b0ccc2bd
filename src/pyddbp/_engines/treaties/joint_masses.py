"""From the joint masses of the quantities to those of the target, weighed by the evidence."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyddbp._discretize.cells.points import along
from pyddbp._engines.treaties.axes import Slots, lesser_slope
from pyddbp._engines.treaties.claim import Segments
from pyddbp._engines.treaties.treaty import Overlap, TotalsFormula, places_of, turning_points
from pyddbp._errors import Unsuited
from pyddbp._language.core import Form, Ref, names_in
from pyddbp._language.evaluation import evaluate
from pyddbp._language.question import Exactly, Finding, weights_at
from pyddbp._laws.quadrature import TWO_NODES
from pyddbp._program.kinks import at, between
from pyddbp._rounding import less, merge
from pyddbp._types import Array

#: A mass below this may be nothing but the rounding of the transforms.
NOISE = 2e-12
#: Each jump in the target's density takes an edge, so only those of the heaviest point masses are kept.
_MOST_BREAKS = 64


class JointMasses:
    """The masses of all combinations of the axes' slots. Evidence multiplies them by its likelihood."""

    def __init__(self, masses: Array, slots: Sequence[Slots]) -> None:
        self.masses, self._slots = masses, list(slots)

    def cut_at(self, axis: int, knots: Array) -> None:
        """Split the cells that hold these places, so that every formula is smooth within a slot."""
        lows, highs = self._slots[axis]
        holds = less(lows[:-1, None], knots) & less(knots, highs[:-1, None])
        if holds.any():
            slot, knot = holds.nonzero()
            owners, starts = np.append(np.arange(len(lows)), slot), np.append(lows, knots[knot])
            order = np.lexsort((starts, owners))
            owners, starts = owners[order], starts[order]
            ends = np.where(np.append(owners[1:] == owners[:-1], False), np.roll(starts, -1), highs[owners])
            shares = np.divide(ends - starts, (highs - lows)[owners], out=np.ones(len(owners)), where=ends > starts)
            self.masses = self.masses.take(owners, axis) * self._along(shares, axis)
            self._slots[axis] = Slots(starts, ends)

    def observe(self, formula: TotalsFormula, finding: Finding | None) -> None:
        self.masses = self.masses * self._weights(formula, finding)

    def chance_of(self, formula: TotalsFormula, finding: Finding) -> float:
        return float((self.masses * self._weights(formula, finding)).sum())

    def _weights(self, formula: TotalsFormula, finding: Finding | None) -> Array:
        centre, wide, narrow = self._spread_of(formula.inner)
        if finding is None:
            return np.mean([at(formula.outer, centre + side * np.hypot(wide, narrow)) for side in TWO_NODES], axis=0)
        turns = turning_points(formula.outer, finding)
        levels = weights_at(at(formula.outer, between(turns)), finding)
        weights = np.full(centre.shape, levels[-1])
        for turn, change in zip(turns, np.diff(levels), strict=True):
            if change:
                weights -= change * _share_below(turn - centre, wide, narrow)
        weights[wide == 0] = weights_at(at(formula.outer, centre[wide == 0]), finding)
        return weights

    def pin(self, formula: TotalsFormula, finding: Exactly) -> None:
        """Keep only the values of an axis that give the finding, each with its density."""
        if not isinstance(formula.inner, Ref):
            raise Unsuited
        axis = int(formula.inner.name)
        lows, highs = self._slots[axis]
        (cells,) = (lows < highs)[:-1].nonzero()
        places = places_of(formula.outer, finding)
        places = places[(places > lows[cells[0]]) & (places < highs[cells[-1]])] if cells.size else places[:0]
        found = np.zeros((len(places), *np.delete(self.masses.shape, axis)))
        for number, place in enumerate(places):
            cell = int(np.clip(lows[cells].searchsorted(place, "right") - 1, 0, len(cells) - 1))
            near = cells[np.clip([cell - 1, cell, cell + 1], 0, len(cells) - 1)]
            width = highs[near[1]] - lows[near[1]]
            before, here, after = np.moveaxis(self.masses.take(near, axis), axis, 0) / width
            slope = lesser_slope(here - before, after - here)
            sides = at(formula.outer, place + width * np.array([-1e-4, 1e-4]))
            stretch = abs(sides[1] - sides[0]) / (2e-4 * width)
            found[number] = (here + slope * ((place - lows[near[1]]) / width - 0.5)) / stretch
        self.masses, self._slots[axis] = np.moveaxis(found, 0, axis), Slots(places, places)

    def breaks_of(self, overlap: Overlap) -> Array:
        """Where evidence makes the target's density jump: at its bounds, moved by the difference's point masses."""
        lows, highs = self._range_of(overlap.rest)
        masses = self.masses.sum(axis=tuple(k for k, size in enumerate(lows.shape) if size == 1), keepdims=True)
        offsets, masses = merge(lows[lows == highs], masses[lows == highs])
        offsets = offsets[masses > NOISE][np.argsort(-masses[masses > NOISE])[:_MOST_BREAKS], None]
        breaks = (
            (overlap.turns - offsets) / overlap.share if overlap.is_greater else overlap.share * overlap.turns + offsets
        )
        return breaks.ravel()

    def segments(self, inner: Form, axes: Sequence[int]) -> Segments:
        masses = self.masses.sum(axis=tuple(set(range(self.masses.ndim)) - set(axes)), keepdims=True)
        found = Segments(*(part.ravel() for part in np.broadcast_arrays(*self._range_of(inner), masses)))
        is_finite = np.isfinite(found.ends - found.starts)
        if np.abs(found.masses[~is_finite]).sum() > NOISE:
            raise Unsuited
        return found.chosen(is_finite & (found.masses != 0))

    def _range_of(self, form: Form) -> tuple[Array, Array]:
        """A formula's values over each combination of slots, as a box with their mean and their variance."""
        if isinstance(form, Ref):
            lows, highs = self._slots[axis := int(form.name)]
            return self._along(lows, axis), self._along(highs, axis)
        centre, wide, narrow = self._spread_of(form)
        half = np.hypot(wide, narrow)
        return centre - half, centre + half

    def _spread_of(self, form: Form) -> tuple[Array, Array, Array]:
        """Its value in the middle, and how far the axis that moves it most does so, and the others together."""

        def value(moved: int, share: float) -> Array:
            def place(name: str) -> Array:
                lows, highs = self._slots[axis := int(name)]
                return self._along(lows + (highs - lows) * (share if axis == moved else 0.5), axis)

            return np.asarray(evaluate(form, place))

        centre = value(-1, 0.5)
        wide, narrow = np.zeros((2, *centre.shape))
        for axis in set(map(int, names_in(form))):
            change = 2 * np.abs(value(axis, 0.75) - centre)
            wide, narrow = np.maximum(wide, change), np.hypot(narrow, np.minimum(wide, change))
        return centre, wide, narrow

    def _along(self, values: Array, axis: int) -> Array:
        return along(values, axis, self.masses.ndim)


def _share_below(offsets: Array, wide: Array, narrow: Array) -> Array:
    """The distribution function of the sum of two uniform variables about 0, which have these half widths."""
    shares = 1.0 * (offsets > 0)
    near = np.abs(offsets) < wide + narrow
    distance, wide, narrow = np.abs(offsets[near]), wide[near], narrow[near]
    in_corner = distance > wide - narrow
    beyond = np.where(in_corner, (wide + narrow - distance) ** 2 / (8 * wide * narrow), 0.5 - distance / (2 * wide))
    shares[near] = np.abs(shares[near] - beyond)
    return shares
