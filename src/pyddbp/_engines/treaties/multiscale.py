"""The target's marginal, from lattices at several scales, which each reach an eighth as far as the one before.

Each scale is solved at three steps. Two extrapolations result, and the gap between them is the error.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyddbp._engines.treaties.axes import Axis
from pyddbp._engines.treaties.claim import Segments, X
from pyddbp._engines.treaties.joint_masses import NOISE
from pyddbp._engines.treaties.lattice_solver import Chance, LatticeSolver, Reach, Resolution, extrapolated
from pyddbp._engines.treaties.marginals import Masses, Pair, marginal_of
from pyddbp._errors import Unsuited
from pyddbp._language.evaluation import evaluate
from pyddbp._program.kinks import kinks_of
from pyddbp._program.tails import domain_of
from pyddbp._results.marginal import Marginal
from pyddbp._rounding import at_most, distinct, less
from pyddbp._types import Array

#: Each scale reaches this many times as far as the next, so that all but an eighth of its cells are read.
_RATIO = 8
#: So many span 21 decades, more than a float resolves; and far ones 5, beyond which a tail is a plain power law.
_MOST_SCALES, _MOST_FAR_SCALES = 24, 6
#: A scale gets another below it at once, if this share of the probability is spread over its lowest eighth.
_CROWDED = 0.3
#: Far scales are added while the claims beyond them hold this share of the second moment, for each unit of rtol.
_NOTABLE_TAIL = 0.01
#: On a far scale the large claims are made this frequent: far above rounding, yet seldom two in a year.
_BOOSTED_RATE = 1e-4
#: Far tails are smooth, and get this share of the usual number of cells.
_FAR_SHARE = 0.25
#: Rounds without progress after which refinement stops.
_PATIENCE = 2
#: How far to look for whether a formula still rises.
_FAR = 1e9

#: The error of the rough one of two marginals, in the units of rtol.
Judge = Callable[[Marginal, Marginal], float]


class Histogram(NamedTuple):
    """The law of the target's inner formula. `cells` has one more mass before the edges, and one after."""

    edges: Array
    cells: Array
    atoms: Array
    atom_masses: Array

    def between(self, edges: Array) -> Array:
        found = Segments(self.edges[:-1], self.edges[1:], self.cells[1:-1]).between(edges)
        found[[0, -1]] += self.cells[[0, -1]]
        return found


class Scale:
    def __init__(self, solver: LatticeSolver, window: Reach, densities: Sequence[bool]) -> None:
        self._solver, self.window, self._densities = solver, window, densities
        self._known: dict[Resolution, Histogram] = {}
        self._grid: tuple[float, int, int, int] | None = None
        self.depth = -1

    def can_deepen(self) -> bool:
        return self._solver.affords(self.window, self.depth + 1)

    def deepen(self) -> None:
        self.depth += 1
        levels = self._solver.levels(self.window, self.depth)
        #: The greatest value that is read rightly.
        self.bound = self._bound_of(levels[0].axes)
        if levels[0] not in self._known:
            self._known, self._grid = {}, None
        self._known = {level: self._known.get(level) or self._histogram(level) for level in levels}
        coarse, middle, fine = self._known.values()
        self.best, self.rough = _extrapolated(fine, middle), _extrapolated(middle, coarse)

    def _histogram(self, level: Resolution) -> Histogram:
        target = self._solver.treaty.target
        assert target is not None
        joint, overlap = self._solver.joint(self.window, level), self._solver.treaty.overlap
        if self._grid is None:
            self.breaks = np.append(kinks_of(target.outer), joint.breaks_of(overlap) if overlap else ())
        joint = self._solver.weighed(joint, self._densities, self.breaks)
        segments = joint.segments(target.inner, target.axes)
        is_atom = segments.starts == segments.ends
        atoms, spread = segments.chosen(is_atom), segments.chosen(~is_atom)
        places, position = distinct(atoms.starts)
        if self._grid is None:
            self._grid = self._grid_for(spread, [level.axes[k] for k in target.axes], level.halvings)
        step, first, last, first_level = self._grid
        parts = 2 ** (level.halvings - first_level)
        edges = np.arange(first * parts, last * parts + 1) * (step / parts)
        edges = distinct(np.append(edges, self.breaks[(self.breaks > edges[0]) & (self.breaks < edges[-1])]))[0]
        return Histogram(edges, spread.between(edges), places, np.bincount(position, atoms.masses, len(places)))

    def _grid_for(self, spread: Segments, axes: Sequence[Axis], level: int) -> tuple[float, int, int, int]:
        """The step, and its first and last multiple, of edges that fall on the lattice's own where they can."""
        seen = spread.chosen(
            (np.abs(spread.masses) > NOISE / 1000 / self.window.boost) & less(spread.starts, self.bound)
        )
        if not seen.masses.size:
            return axes[0].step, axes[0].start, axes[0].start + 1, level
        low, high = float(seen.starts.min()), min(float(seen.ends.max()), self.bound)
        step = max(axis.step for axis in axes)
        if len(axes) > 1:
            # A formula in other units than the axes' needs a step of its own.
            doublings = round(math.log2((high - low) / step / max(axis.size for axis in axes)))
            step *= 1.0 if 0 <= doublings <= 2 else 2.0**doublings
        first = math.floor(low / step + 1e-6)
        last = math.floor(high / step + 1e-6) if high == self.bound else math.ceil(high / step - 1e-6)
        return step, first, max(last, first + 1), level

    def _bound_of(self, axes: Sequence[Axis]) -> float:
        """The least value that the target may have where some axis is beyond its window."""
        target = self._solver.treaty.target
        assert target is not None
        lows, highs = np.array([(a.start * a.step, (a.start + a.size) * a.step) for a in axes]).T
        bound = math.inf
        #: The least value of all.
        self.start = float(evaluate(target.inner, lambda name: lows[int(name)]))
        for k in target.axes if target.rises else ():
            if highs[k] >= self._solver.extents[k].top and not self._solver.extents[k].is_heavy:
                continue
            points = np.array([lows, lows, highs, highs])
            points[:, k] = [highs[k], highs[k] + _FAR * (highs[k] - lows[k])] * 2
            values = evaluate(target.inner, lambda name: points[:, int(name)])  # noqa: B023
            if values[1] > values[0] or values[3] > values[2]:
                bound = min(bound, float(values[0]))
        return bound


def _extrapolated(fine: Histogram, coarse: Histogram) -> Histogram:
    atoms, position = distinct(np.append(fine.atoms, coarse.atoms))
    own, other = np.split(position, [len(fine.atoms)])
    masses = np.bincount(own, fine.atom_masses, len(atoms)), np.bincount(other, coarse.atom_masses, len(atoms))
    return Histogram(coarse.edges, extrapolated(fine.between(coarse.edges), coarse.cells), atoms, extrapolated(*masses))


class Multiscale:
    def __init__(self, solver: LatticeSolver, chance: Chance, share: float) -> None:
        self._share = share
        assert solver.treaty.target is not None
        self._solver, self._chance, self._target = solver, chance, solver.treaty.target
        extents = solver.extents
        self._width = max(min(extents[k].top, extents[k].settled) - extents[k].low for k in self._target.axes)
        known = {str(k): extent.domain for k, extent in enumerate(extents)}
        self._domain = domain_of(self._target.outer, {X.name: domain_of(self._target.inner, known)})
        #: From the longest to the shortest.
        self._scales: list[Scale] = []
        self._next = 0
        if not self._descend():
            raise Unsuited
        self._add_far_scales()
        while self._is_crowded() and self._descend():
            pass

    def solve(self, judge: Judge, rtol: float) -> Pair:
        least, waited, scales = math.inf, 0, 0
        while True:
            best, rough = self._marginal(()), self._marginal(range(len(self._scales) + 1))
            gap = judge(best, rough)
            # Once halving has cut the gap by four, what is left of the error is a third of it at most.
            trust = 0.5 if scales == len(self._scales) and 4 * gap < least < math.inf else 1.0
            waited = 0 if gap < 0.8 * least else waited + (scales == len(self._scales))
            least, scales = min(least, gap), len(self._scales)
            if trust * gap <= rtol or waited > _PATIENCE or not self._refine(best, judge):
                return Pair(best, rough, trust)

    def _refine(self, best: Marginal, judge: Judge) -> bool:
        """Work on the parts that the error comes from. The last part is the lowest eighth of the shortest scale."""
        errors = np.array([judge(best, self._marginal([part])) for part in range(len(self._scales) + 1)])
        *wanted, wants_lower = errors >= min(max(0.3 * errors.max(), 0.3 * self._solver.settings.rtol), errors.max())
        chosen = [scale for scale, is_wanted in zip(self._scales, wanted, strict=True) if is_wanted]
        has_changed = wants_lower and self._descend()
        if wants_lower and not has_changed and self._scales[-1] not in chosen:
            chosen.append(self._scales[-1])
        for scale in chosen:
            if scale.can_deepen():
                scale.deepen()
                has_changed = True
        return bool(has_changed)

    def _highs(self, width: float) -> tuple[float, ...]:
        highs = []
        for k, extent in enumerate(self._solver.extents):
            high = -math.inf
            if k in self._target.axes:
                start = extent.low if len(self._target.axes) == 1 else max(extent.low, extent.knots[-1])
                top = extent.top if width <= self._width or not extent.is_heavy else math.inf
                high = min(start + width if self._target.rises else top, top, extent.settled)
            highs.append(max(high, extent.decided))
        return tuple(highs)

    def _descend(self) -> bool:
        window = Reach(self._highs(self._width / _RATIO**self._next), share=self._share)
        if self._scales and (len(self._scales) >= _MOST_SCALES or window.highs == self._scales[-1].window.highs):
            return False
        if not (scale := Scale(self._solver, window, self._chance.densities)).can_deepen():
            return False
        scale.deepen()
        self._next += 1
        self._scales.append(scale)
        return True

    def _add_far_scales(self) -> None:
        """So far out a year needs one large claim, so making those more frequent scales the tail and nothing else."""
        solver, width = self._solver, self._width
        masses = solver.year(0).claim.masses * solver.counts.mean
        amounts = np.max([solver.extents[k].highs for k in self._target.axes], axis=0)
        squares = masses * amounts**2
        for _ in range(
            _MOST_FAR_SCALES if self._target.rises and self._domain.high - self._domain.low == math.inf else 0
        ):
            notable = _NOTABLE_TAIL * solver.settings.rtol * squares[amounts <= width].sum()
            if not squares[amounts > width].sum() > notable:
                return
            boosted = np.array([width / 2 if k in self._target.axes else math.inf for k in range(len(solver.extents))])
            boost = max(_BOOSTED_RATE / masses[amounts > width / 2].sum(), 1.0)
            width *= _RATIO
            scale = Scale(
                solver, Reach(self._highs(width), boosted, boost, _FAR_SHARE * self._share), self._chance.densities
            )
            if not scale.can_deepen():
                return
            scale.deepen()
            self._scales.insert(0, scale)

    def _is_crowded(self) -> bool:
        scale = self._scales[-1]
        return bool(scale.best.between(np.array([self._eighth(scale)]))[0] > _CROWDED * self._chance.value)

    def _eighth(self, scale: Scale) -> float:
        end = scale.bound if scale.bound < math.inf else float(scale.rough.edges[-1])
        return scale.start + (end - scale.start) / _RATIO if self._target.rises else -math.inf

    def _marginal(self, rough_parts: Sequence[int]) -> Marginal:
        """Each scale gives what lies above the next one's bound, moved down to one of its own edges."""
        scales = self._scales
        tops = [scales[0].bound]
        for scale, lower in zip(scales, [*scales[1:], None], strict=True):
            edges = scale.rough.edges
            top = self._eighth(scale) if lower is None else lower.bound
            tops.append(
                min(float(edges[at_most(edges, top)].max(initial=top if edges[0] > top else -math.inf)), top, tops[-1])
            )
        spread, atoms = [], []
        for part, (top, bottom) in enumerate(zip(tops, [*tops[1:], -math.inf], strict=True)):
            scale = scales[min(part, len(scales) - 1)]
            histogram = scale.rough if part in rough_parts else scale.best
            start, end = max(bottom, histogram.edges[0]), min(top, histogram.edges[-1])
            if start < end:
                inside = histogram.edges[less(start, histogram.edges) & less(histogram.edges, end)]
                masses = histogram.between(edges := np.concatenate(([start], inside, [end])))
                spread.append(Segments(edges[:-1], edges[1:], masses[1:-1]))
            # A shorter scale would not mend a point mass, so those of the lowest eighth go with the rest of its scale.
            histogram = scale.rough if min(part, len(scales) - 1) in rough_parts else scale.best
            owned = (
                less(bottom, histogram.atoms) & at_most(histogram.atoms, top) if part else less(bottom, histogram.atoms)
            )
            owned &= histogram.atom_masses > NOISE / scale.window.boost
            atoms.append(Segments(histogram.atoms[owned], histogram.atoms[owned], histogram.atom_masses[owned]))
        first = scales[0].rough if 0 in rough_parts else scales[0].best
        noise = NOISE / scales[0].window.boost
        end = np.maximum(first.edges[-1:], scales[0].bound if scales[0].bound < math.inf else -math.inf)
        beyond = Segments(end, 2 * end - first.edges[0], first.cells[-1:])
        breaks = np.concatenate([scale.breaks for scale in scales])
        return marginal_of(Masses(spread[::-1], atoms, beyond, breaks), self._target.outer, self._domain, noise)
