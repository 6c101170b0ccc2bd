"""A queried node as a function of one smooth step, which is what lines interpolate.

A comparison, a layer or a margin with a point mass jumps or kinks, but its argument does not. So lines are cut where
the argument passes the places at which the node changes its cell, and no interpolation blurs those.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyddbp._engines.sampler.lines.posterior import ScorePosterior, is_truth, margin
from pyddbp._errors import Unsuited
from pyddbp._kernels.tally import add_lines
from pyddbp._program.program import Program
from pyddbp._types import Array

#: The search for a change of cell splits each stretch this many ways at a time, down to neighbouring floats.
_SPLITS = 32
#: Every line pays for each bound that it crosses, and a point for none.
_MOST_BOUNDS = 20_000


class Counted(NamedTuple):
    """The weight in each cell, the sum of its parts' squares, and the weight in all, with what is left out."""

    masses: Array
    squares: Array
    total: float


class Target:
    """`smooth` is that step. If the evidence too is a function of it alone, the target `cuts` it itself."""

    def __init__(self, posterior: ScorePosterior, name: str, may_cut: bool) -> None:
        graph, step = posterior.graph, posterior.nodes[name]
        if is_truth(graph, funnel := graph.funnel(step)):
            (step,) = graph.replaced([step], {funnel: graph.step("lt", graph.constant(0), margin(graph, funnel))})
        self.smooth = graph.funnel(step)
        tests = posterior.conditions if may_cut and posterior.equation is None else []
        self.cuts = bool(tests) and all(graph.funnel(test) == self.smooth for test in tests)
        outputs = [step, *tests] if self.cuts else [step]
        self._finish = Program(graph, [self.smooth], outputs)
        self._is_itself = outputs == [self.smooth]

    def finish(self, smooth: Array) -> tuple[Array, Array | bool]:
        """The node's values, and whether the evidence that is cut here allows them."""
        values, *tests = self._finish(smooth)
        return values, np.logical_and.reduce([test > 0 for test in tests]) if tests else True

    def counter(self, bounds: Array, seen: Array, knee: float) -> Counter:
        """For the cells between `bounds`. `seen` are many values of the smooth step, lest a cell hide between two."""
        if len(bounds) > _MOST_BOUNDS:
            raise Unsuited
        if self._is_itself:
            return Counter(bounds, np.arange(len(bounds) + 1), bounds, knee)

        def cells(keys: Array) -> Array:
            values, is_allowed = self.finish(_from_keys(keys))
            return np.where(is_allowed & ~np.isnan(values), bounds.searchsorted(values), len(bounds) + 1)

        seen = np.unique(seen)
        further = np.ptp(seen) * np.geomspace(1e-3, 1e12, 60)
        keys = _to_keys(np.concatenate((seen[0] - further[::-1], seen, seen[-1] + further)))[None]
        changes = []
        while keys.size:
            rows, columns = np.nonzero(np.diff(cells(keys), axis=1))
            lows, highs = keys[rows, columns], keys[rows, columns + 1]
            changes.append(lows[highs == lows + 1])
            lows, highs = lows[highs > lows + 1, None], highs[highs > lows + 1, None]
            if len(lows) + sum(map(len, changes)) > _MOST_BOUNDS:
                raise Unsuited
            strides = ((highs - lows - 1).view(np.uint64) // _SPLITS + 1).view(np.int64)
            keys = np.minimum(lows + strides * np.arange(_SPLITS + 1), highs)
        found = np.sort(np.concatenate(changes))
        last = found[-1] + 1 if len(found) else _to_keys(seen[:1])
        return Counter(_from_keys(found), cells(np.append(found, last)), bounds, knee)


class Counter:
    """Weighs the stretches between `changes` of the smooth step, each for the cell between `bounds` that owns it.

    An owner past the last cell means that the stretch is left out. Beyond a finite `knee`, the step's log is
    interpolated, which suits a heavy tail.
    """

    def __init__(self, changes: Array, owners: Array, bounds: Array, knee: float) -> None:
        self._changes, self._owners, self._bounds, self._knee = changes, owners, bounds, knee
        self._bent_changes = bent = self._bent(changes)
        # The two sides of a point mass must stay apart.
        np.copyto(bent[:-1], np.nextafter(bent[:-1], -np.inf), where=bent[:-1] == bent[1:])
        self.size, self.cells = len(changes), len(bounds) + 1

    def within(self, ends: tuple[float, float], apart: tuple[float, float]) -> Counter:
        """For the cells between the `ends`. Those beyond either bound of `apart` are counted as one."""
        (first, last), (low, high) = (
            (self._bounds.searchsorted(own[0], "right"), self._bounds.searchsorted(own[1])) for own in (ends, apart)
        )
        is_kept = (self._owners >= first) & (self._owners <= last)
        owners = np.where(is_kept, np.clip(self._owners, low - 1, high + 1), self.cells)
        differs = np.diff(owners) != 0
        return Counter(self._changes[differs], owners[np.append(differs, True)], self._bounds, self._knee)

    def count(self, smooth: Array, logs: Array) -> Counted:
        sums = np.zeros((2, len(self._owners)))
        add_lines(self._bent(smooth), logs, self._bent_changes, *sums)
        masses, squares = (np.bincount(self._owners, own, self.cells)[: self.cells] for own in sums)
        return Counted(masses, squares, sums[0].sum())

    def _bent(self, values: Array) -> Array:
        return np.arcsinh(values / self._knee) if self._knee < np.inf else values


def _to_keys(values: Array) -> Array:
    """Whole numbers in the order of the floats, in which neighbours differ by 1."""
    return _mirrored(np.ascontiguousarray(values, dtype=float).view(np.int64))


def _from_keys(keys: Array) -> Array:
    return _mirrored(keys).view(float)


def _mirrored(bits: Array) -> Array:
    return bits ^ ((bits >> 63) & np.iinfo(np.int64).max)
