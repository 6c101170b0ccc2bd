"""The target's marginal, from a ladder of lattices that each reach an eighth as far as the one before.

Each rung is solved at three steps. Two extrapolations result, and the gap between them is the error.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyddbp._engines.treaties.axes import Axis
from pyddbp._engines.treaties.claim import X
from pyddbp._engines.treaties.readout import Masses, Pair, marginal_of
from pyddbp._engines.treaties.solver import Chance, Level, Solver, Window, extrapolated
from pyddbp._engines.treaties.tallies import NOISE, Boxes
from pyddbp._errors import Unsuited
from pyddbp._language.evaluation import evaluate
from pyddbp._program.kinks import kinks_of
from pyddbp._program.tails import domain_of
from pyddbp._results.marginal import Marginal
from pyddbp._rounding import at_most, distinct, less
from pyddbp._types import Array

_RATIO = 8
_MOST_RUNGS, _MOST_FAR_RUNGS = 24, 6
#: A rung gets another below it at once, if this share of the probability is spread over its lowest eighth.
_CROWDED = 0.3
#: Far rungs are added while the claims beyond them hold this share of the second moment, for each unit of rtol.
_NOTABLE_TAIL = 0.01
#: On a far rung the large claims are made this frequent: far above rounding, yet seldom two in a year.
_BOOSTED_RATE = 1e-4
#: Far tails are smooth, and get this share of the usual number of cells.
_FAR_SHARE = 0.25
#: Rounds without progress after which refinement stops.
_PATIENCE = 2
#: How far to look for whether a formula still rises.
_FAR = 1e9

#: The error of the rough one of two marginals, in the units of rtol.
Judge = Callable[[Marginal, Marginal], float]


class Tally(NamedTuple):
    """The law of the target's inner formula. `cells` has one more mass before the edges, and one after."""

    edges: Array
    cells: Array
    atoms: Array
    atom_masses: Array

    def between(self, edges: Array) -> Array:
        found = Boxes(self.edges[:-1], self.edges[1:], self.cells[1:-1]).between(edges)
        found[[0, -1]] += self.cells[[0, -1]]
        return found


class Rung:
    def __init__(self, solver: Solver, window: Window, densities: Sequence[bool]) -> None:
        self._solver, self.window, self._densities = solver, window, densities
        self._known: dict[Level, Tally] = {}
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
        self._known = {level: self._known.get(level) or self._tally(level) for level in levels}
        coarse, middle, fine = self._known.values()
        self.best, self.rough = _extrapolated(fine, middle), _extrapolated(middle, coarse)

    def _tally(self, level: Level) -> Tally:
        target = self._solver.treaty.target
        assert target is not None
        joint, overlap = self._solver.joint(self.window, level), self._solver.treaty.overlap
        if self._grid is None:
            self.marks = np.append(kinks_of(target.outer), joint.marks_of(overlap) if overlap else ())
        joint = self._solver.weighed(joint, self._densities, self.marks)
        boxes = joint.boxes(target.inner, target.axes)
        is_atom = boxes.lows == boxes.highs
        atoms, spread = boxes.chosen(is_atom), boxes.chosen(~is_atom)
        places, position = distinct(atoms.lows)
        if self._grid is None:
            self._grid = self._grid_for(spread, [level.axes[k] for k in target.axes], level.halvings)
        step, first, last, first_level = self._grid
        parts = 2 ** (level.halvings - first_level)
        edges = np.arange(first * parts, last * parts + 1) * (step / parts)
        edges = distinct(np.append(edges, self.marks[(self.marks > edges[0]) & (self.marks < edges[-1])]))[0]
        return Tally(edges, spread.between(edges), places, np.bincount(position, atoms.masses, len(places)))

    def _grid_for(self, spread: Boxes, axes: Sequence[Axis], level: int) -> tuple[float, int, int, int]:
        """The step, and its first and last multiple, of edges that fall on the lattice's own where they can."""
        seen = spread.chosen((np.abs(spread.masses) > NOISE / 1000 / self.window.boost) & less(spread.lows, self.bound))
        if not seen.masses.size:
            return axes[0].step, axes[0].start, axes[0].start + 1, level
        low, high = float(seen.lows.min()), min(float(seen.highs.max()), self.bound)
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


def _extrapolated(fine: Tally, coarse: Tally) -> Tally:
    atoms, position = distinct(np.append(fine.atoms, coarse.atoms))
    own, other = np.split(position, [len(fine.atoms)])
    masses = np.bincount(own, fine.atom_masses, len(atoms)), np.bincount(other, coarse.atom_masses, len(atoms))
    return Tally(coarse.edges, extrapolated(fine.between(coarse.edges), coarse.cells), atoms, extrapolated(*masses))


class Ladder:
    def __init__(self, solver: Solver, chance: Chance, share: float) -> None:
        self._share = share
        assert solver.treaty.target is not None
        self._solver, self._chance, self._target = solver, chance, solver.treaty.target
        extents = solver.extents
        self._width = max(min(extents[k].top, extents[k].settled) - extents[k].low for k in self._target.axes)
        known = {str(k): extent.domain for k, extent in enumerate(extents)}
        self._domain = domain_of(self._target.outer, {X.name: domain_of(self._target.inner, known)})
        #: From the longest to the shortest.
        self._rungs: list[Rung] = []
        self._next = 0
        if not self._descend():
            raise Unsuited
        self._add_far_rungs()
        while self._is_crowded() and self._descend():
            pass

    def solve(self, judge: Judge, rtol: float) -> Pair:
        least, waited, rungs = math.inf, 0, 0
        while True:
            best, rough = self._marginal(()), self._marginal(range(len(self._rungs) + 1))
            gap = judge(best, rough)
            # Once halving has cut the gap by four, what is left of the error is a third of it at most.
            trust = 0.5 if rungs == len(self._rungs) and 4 * gap < least < math.inf else 1.0
            waited = 0 if gap < 0.8 * least else waited + (rungs == len(self._rungs))
            least, rungs = min(least, gap), len(self._rungs)
            if trust * gap <= rtol or waited > _PATIENCE or not self._refine(best, judge):
                return Pair(best, rough, trust)

    def _refine(self, best: Marginal, judge: Judge) -> bool:
        """Work on the parts that the error comes from. The last part is the lowest eighth of the shortest rung."""
        errors = np.array([judge(best, self._marginal([part])) for part in range(len(self._rungs) + 1)])
        *wanted, wants_lower = errors >= min(max(0.3 * errors.max(), 0.3 * self._solver.settings.rtol), errors.max())
        chosen = [rung for rung, is_wanted in zip(self._rungs, wanted, strict=True) if is_wanted]
        has_changed = wants_lower and self._descend()
        if wants_lower and not has_changed and self._rungs[-1] not in chosen:
            chosen.append(self._rungs[-1])
        for rung in chosen:
            if rung.can_deepen():
                rung.deepen()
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
        window = Window(self._highs(self._width / _RATIO**self._next), share=self._share)
        if self._rungs and (len(self._rungs) >= _MOST_RUNGS or window.highs == self._rungs[-1].window.highs):
            return False
        if not (rung := Rung(self._solver, window, self._chance.densities)).can_deepen():
            return False
        rung.deepen()
        self._next += 1
        self._rungs.append(rung)
        return True

    def _add_far_rungs(self) -> None:
        """So far out a year needs one large claim, so making those more frequent scales the tail and nothing else."""
        solver, width = self._solver, self._width
        masses = solver.year(0).claim.masses * solver.counts.mean
        amounts = np.max([solver.extents[k].highs for k in self._target.axes], axis=0)
        squares = masses * amounts**2
        for _ in range(
            _MOST_FAR_RUNGS if self._target.rises and self._domain.high - self._domain.low == math.inf else 0
        ):
            notable = _NOTABLE_TAIL * solver.settings.rtol * squares[amounts <= width].sum()
            if not squares[amounts > width].sum() > notable:
                return
            boosted = np.array([width / 2 if k in self._target.axes else math.inf for k in range(len(solver.extents))])
            boost = max(_BOOSTED_RATE / masses[amounts > width / 2].sum(), 1.0)
            width *= _RATIO
            rung = Rung(
                solver, Window(self._highs(width), boosted, boost, _FAR_SHARE * self._share), self._chance.densities
            )
            if not rung.can_deepen():
                return
            rung.deepen()
            self._rungs.insert(0, rung)

    def _is_crowded(self) -> bool:
        rung = self._rungs[-1]
        return bool(rung.best.between(np.array([self._eighth(rung)]))[0] > _CROWDED * self._chance.value)

    def _eighth(self, rung: Rung) -> float:
        end = rung.bound if rung.bound < math.inf else float(rung.rough.edges[-1])
        return rung.start + (end - rung.start) / _RATIO if self._target.rises else -math.inf

    def _marginal(self, rough_parts: Sequence[int]) -> Marginal:
        """Each rung gives what lies above the next one's bound, moved down to one of its own edges."""
        rungs = self._rungs
        tops = [rungs[0].bound]
        for rung, lower in zip(rungs, [*rungs[1:], None], strict=True):
            edges = rung.rough.edges
            top = self._eighth(rung) if lower is None else lower.bound
            tops.append(
                min(float(edges[at_most(edges, top)].max(initial=top if edges[0] > top else -math.inf)), top, tops[-1])
            )
        spread, atoms = [], []
        for part, (top, bottom) in enumerate(zip(tops, [*tops[1:], -math.inf], strict=True)):
            rung = rungs[min(part, len(rungs) - 1)]
            tally = rung.rough if part in rough_parts else rung.best
            start, end = max(bottom, tally.edges[0]), min(top, tally.edges[-1])
            if start < end:
                inside = tally.edges[less(start, tally.edges) & less(tally.edges, end)]
                masses = tally.between(edges := np.concatenate(([start], inside, [end])))
                spread.append(Boxes(edges[:-1], edges[1:], masses[1:-1]))
            # A shorter rung would not mend a point mass, so those of the lowest eighth go with the rest of its rung.
            tally = rung.rough if min(part, len(rungs) - 1) in rough_parts else rung.best
            owned = less(bottom, tally.atoms) & at_most(tally.atoms, top) if part else less(bottom, tally.atoms)
            owned &= tally.atom_masses > NOISE / rung.window.boost
            atoms.append(Boxes(tally.atoms[owned], tally.atoms[owned], tally.atom_masses[owned]))
        first = rungs[0].rough if 0 in rough_parts else rungs[0].best
        noise = NOISE / rungs[0].window.boost
        end = np.maximum(first.edges[-1:], rungs[0].bound if rungs[0].bound < math.inf else -math.inf)
        beyond = Boxes(end, 2 * end - first.edges[0], first.cells[-1:])
        marks = np.concatenate([rung.marks for rung in rungs])
        return marginal_of(Masses(spread[::-1], atoms, beyond, marks), self._target.outer, self._domain, noise)
